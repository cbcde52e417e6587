// From labels to a catalog's rows and member lists.
#pragma once

#include <stdexcept>

#include "core/backend.h"

namespace torchfof {

// Member lists, one after another: list h is members[offsets[h] : offsets[h + 1]].
struct MemberLists {
  const int64_t* members;
  const int64_t* offsets;
  int64_t member_count;
  int64_t count;

  TORCHFOF_HD int64_t list_of(int64_t member) const {
    return partition_point(0, count, [&](int64_t h) { return offsets[h + 1] <= member; });
  }

  // f(list, place) for each place of [begin, end) in `members`.
  template <class F>
  TORCHFOF_HD void visit(int64_t begin, int64_t end, F f) const {
    for (int64_t list = list_of(begin); begin < end; ++list) {
      for (const int64_t last = lesser(offsets[list + 1], end); begin < last; ++begin) {
        f(list, begin);
      }
    }
  }
};

// Kernels index by these lists without a further look.
template <class Backend>
void check_lists(Backend& backend, const MemberLists& lists, int64_t particles) {
  const auto bad_offset = [=] TORCHFOF_HD(int64_t h) {
    return (h == 0 ? lists.offsets[0] != 0 : lists.offsets[h] <= lists.offsets[h - 1]) ||
           (h == lists.count && lists.offsets[h] != lists.member_count);
  };
  const auto bad_member = [=] TORCHFOF_HD(int64_t k) {
    return static_cast<uint64_t>(lists.members[k]) >= static_cast<uint64_t>(particles);
  };
  if (any_of(backend, lists.count + 1, bad_offset) ||
      any_of(backend, lists.member_count, bad_member)) {
    throw std::invalid_argument(
        "the catalog's members do not fit these particles; pass those that it was found in");
  }
}

struct Grouping {
  Buffer<Index> members;  // row by row, each ascending
  Buffer<Index> ends;     // of each row in `members`
};

// Groups of at least `min_members` become rows, the largest first and ties by label. Writes each
// particle's row, or -1, which is also what a label outside [0, count) gets.
template <class Backend>
Grouping group_by_label(Backend& backend, const int64_t* labels, int64_t count, int64_t min_members,
                        int64_t* rows) {
  const auto label_of = [=] TORCHFOF_HD(int64_t i) { return labels[i] < count ? labels[i] : -1; };
  auto sizes = backend.histogram(count, count, label_of);
  Index* size = sizes.data();
  const auto least = static_cast<Index>(lesser(greater<int64_t>(min_members, 1), count + 1));
  auto kept = backend.select(count, [=] TORCHFOF_HD(int64_t i) { return size[i] >= least; });

  Grouping result;
  result.ends = backend.template allocate<Index>(kept.size());
  Index* shortfall = result.ends.data();
  const Index* unsorted = kept.data();
  backend.for_each(kept.size(), [=] TORCHFOF_HD(int64_t h) {
    shortfall[h] = static_cast<Index>(count) - size[unsorted[h]];
  });
  backend.sort_pairs(result.ends, kept, bit_width(count));

  // The size of a kept group gives way to its row, with the top bit as a flag.
  constexpr Index kIsRow = Index{1} << 31;
  Index* ends = result.ends.data();
  const Index* label = kept.data();
  backend.for_each(kept.size(), [=] TORCHFOF_HD(int64_t h) {
    ends[h] = size[label[h]];
    size[label[h]] = kIsRow | static_cast<Index>(h);
  });
  backend.inclusive_scan(ends, kept.size());
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const Index entry = label_of(i) >= 0 ? size[labels[i]] : 0;
    rows[i] = static_cast<int64_t>(entry & ~kIsRow) | (static_cast<int64_t>(entry >> 31) - 1);
  });
  sizes.release();

  result.members = backend.select(count, [=] TORCHFOF_HD(int64_t i) { return rows[i] >= 0; });
  auto keys = backend.template allocate<Index>(result.members.size());
  Index* key = keys.data();
  const Index* member = result.members.data();
  backend.for_each(keys.size(),
                   [=] TORCHFOF_HD(int64_t k) { key[k] = static_cast<Index>(rows[member[k]]); });
  backend.sort_pairs(keys, result.members, bit_width(kept.size()));
  return result;
}

}  // namespace torchfof
