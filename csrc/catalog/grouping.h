// Groups particles by label into the member lists of a catalog's halos.
#pragma once

#include "core/backend.h"

namespace torchfof {

struct Grouping {
  Buffer<Index> members;  // halo by halo, each in ascending order
  Buffer<Index> ends;     // where each halo ends in `members`
};

// Groups of at least `min_members` become halos, the largest first and ties by label. Writes each
// particle's halo to `halo_ids`, or -1 if it has none or its label is outside [0, count).
template <class Backend>
Grouping group_by_label(Backend& backend, const int64_t* labels, int64_t count, int64_t min_members,
                        int64_t* halo_ids) {
  const auto label_of = [=] TORCHFOF_HD(int64_t i) { return labels[i] < count ? labels[i] : -1; };
  auto sizes = backend.histogram(count, count, label_of);
  Index* size = sizes.data();
  const auto min_size = static_cast<Index>(min_of(max_of<int64_t>(min_members, 1), count + 1));
  auto kept = backend.select(count, [=] TORCHFOF_HD(int64_t i) { return size[i] >= min_size; });

  Grouping result;
  const Index* unsorted = kept.data();
  const auto sort_key = [=] TORCHFOF_HD(int64_t h) { return count - size[unsorted[h]]; };
  result.ends = tabulate<Index>(backend, kept.size(), sort_key);
  backend.sort_pairs(result.ends, kept, bit_width(count));

  // The size of a kept group is replaced by its halo index, with the top bit as a flag.
  constexpr Index kIsHalo = Index{1} << 31;
  Index* ends = result.ends.data();
  const Index* label = kept.data();
  backend.for_each(kept.size(), [=] TORCHFOF_HD(int64_t h) {
    ends[h] = size[label[h]];
    size[label[h]] = kIsHalo | static_cast<Index>(h);
  });
  backend.inclusive_scan(ends, kept.size());
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const Index entry = label_of(i) >= 0 ? size[labels[i]] : 0;
    // Without a branch, this is the halo index if the flag is set, and otherwise -1.
    halo_ids[i] = static_cast<int64_t>(entry & ~kIsHalo) | (static_cast<int64_t>(entry >> 31) - 1);
  });
  sizes.release();

  result.members = backend.select(count, [=] TORCHFOF_HD(int64_t i) { return halo_ids[i] >= 0; });
  const Index* member = result.members.data();
  const auto halo_of = [=] TORCHFOF_HD(int64_t k) { return halo_ids[member[k]]; };
  auto keys = tabulate<Index>(backend, result.members.size(), halo_of);
  backend.sort_pairs(keys, result.members, bit_width(kept.size()));
  return result;
}

}  // namespace torchfof
