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

}  // namespace torchfof
