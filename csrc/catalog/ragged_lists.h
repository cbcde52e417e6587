// Ragged lists of particle indices, such as the members of each halo. Throughout csrc, the loop
// variable h numbers the lists.
#pragma once

#include <stdexcept>

#include "core/backend.h"

namespace torchfof {

// List h is members[offsets[h] : offsets[h + 1]]. An entry is an index into `members`.
struct RaggedLists {
  const int64_t* members;
  const int64_t* offsets;
  int64_t member_count;
  int64_t count;

  TORCHFOF_HD int64_t segment_id(int64_t entry) const {
    return partition_point(0, count, [&](int64_t h) { return offsets[h + 1] <= entry; });
  }

  // Calls f(list, entry) for each entry in [begin, end).
  template <class F>
  TORCHFOF_HD void visit(int64_t begin, int64_t end, F f) const {
    for (int64_t list = segment_id(begin); begin < end; ++list) {
      for (const int64_t last = min_of(offsets[list + 1], end); begin < last; ++begin) {
        f(list, begin);
      }
    }
  }
};

// Throws unless the lists are valid, because kernels index with them unchecked.
template <class Backend>
void check_lists(Backend& backend, const RaggedLists& lists, int64_t particles) {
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

// Lists are summed in chunks, so that no thread is left with a whole large halo. The chunks of list
// h take the slots from first_slot(h) on, and a few slots stay unused.
struct ListChunks {
  static constexpr int64_t kSize = 256;
  RaggedLists lists;

  TORCHFOF_HD int64_t first_slot(int64_t h) const { return h + lists.offsets[h] / kSize; }
  int64_t slots() const { return lists.count + lists.member_count / kSize; }

  // Calls f(list, slot, first entry, end entry) for the chunks in the slots [begin, end).
  template <class F>
  TORCHFOF_HD void visit(int64_t begin, int64_t end, F f) const {
    int64_t h =
        partition_point(0, lists.count, [&](int64_t k) { return first_slot(k + 1) <= begin; });
    for (int64_t slot = begin; slot < end; ++slot) {
      h += static_cast<int64_t>(first_slot(h + 1) <= slot);
      const int64_t first = lists.offsets[h] + (slot - first_slot(h)) * kSize;
      f(h, slot, first, min_of(first + kSize, lists.offsets[h + 1]));
    }
  }
};

}  // namespace torchfof
