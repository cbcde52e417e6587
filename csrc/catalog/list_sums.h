// Sums over lists, in an order that is the same on every backend.
#pragma once

#include "catalog/ragged_lists.h"

namespace torchfof {

// Lists are summed in chunks, so that no thread is left with a whole large halo. The chunks of list
// h take the slots from first_slot(lists, h) on, and a few slots stay unused.
inline constexpr int64_t kChunkEntries = 256;

TORCHFOF_HD inline int64_t first_slot(const RaggedLists& lists, int64_t h) {
  return h + lists.offsets[h] / kChunkEntries;
}

// Adds `part` to `total` field by field. `Sums` must hold only doubles, or overload this.
template <class Sums>
TORCHFOF_HD void add_to(Sums& total, const Sums& part) {
  constexpr int kCount = sizeof(Sums) / sizeof(double);
  double terms[2][kCount];
  memcpy(terms[0], &total, sizeof total);
  memcpy(terms[1], &part, sizeof part);
  for (int k = 0; k < kCount; ++k) {
    terms[0][k] += terms[1][k];
  }
  memcpy(&total, terms[0], sizeof total);
}

struct AllLists {
  TORCHFOF_HD bool operator()(int64_t /*h*/) const { return true; }
};

// Calls finish(h, sums) for each list with wanted(h). sum(h, first, last) must return the Sums of
// the entries in [first, last).
template <class Sums, class Backend, class Wanted, class Sum, class Finish>
void sum_over_lists(Backend& backend, const RaggedLists& lists, Wanted wanted, Sum sum,
                    Finish finish) {
  const int64_t slots = lists.count + lists.member_count / kChunkEntries;
  const auto buffer = backend.template allocate<Sums>(slots);
  Sums* partial = buffer.data();
  const auto sum_chunks = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    const auto ends_before = [&](int64_t list) { return first_slot(lists, list + 1) <= begin; };
    int64_t h = partition_point(0, lists.count, ends_before);
    for (int64_t slot = begin; slot < end; ++slot) {
      h += static_cast<int64_t>(first_slot(lists, h + 1) <= slot);
      if (wanted(h)) {
        const int64_t first = lists.offsets[h] + (slot - first_slot(lists, h)) * kChunkEntries;
        partial[slot] = sum(h, first, min_of(first + kChunkEntries, lists.offsets[h + 1]));
      }
    }
  };
  backend.for_ranges(slots, sum_chunks, 128);
  const auto sum_list = [=] TORCHFOF_HD(int64_t h) {
    if (wanted(h)) {
      Sums total = partial[first_slot(lists, h)];
      for (int64_t slot = first_slot(lists, h) + 1; slot < first_slot(lists, h + 1); ++slot) {
        add_to(total, partial[slot]);
      }
      finish(h, total);
    }
  };
  backend.for_each(lists.count, sum_list, 512);
}

}  // namespace torchfof
