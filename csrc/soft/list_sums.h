// Sums over lists, in an order that is the same on every backend.
#pragma once

#include "catalog/ragged_lists.h"

namespace torchfof {

// Adds `part` to `total` field by field. `Sums` must hold doubles and nothing else.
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
  const ListChunks chunks{lists};
  const auto buffer = backend.template allocate<Sums>(chunks.slots());
  Sums* partial = buffer.data();
  const auto sum_chunks = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    chunks.visit(begin, end, [&](int64_t h, int64_t slot, int64_t first, int64_t last) {
      if (wanted(h)) {
        partial[slot] = sum(h, first, last);
      }
    });
  };
  backend.for_ranges(chunks.slots(), sum_chunks, 128);
  const auto sum_list = [=] TORCHFOF_HD(int64_t h) {
    if (wanted(h)) {
      Sums total = partial[chunks.first_slot(h)];
      for (int64_t slot = chunks.first_slot(h) + 1; slot < chunks.first_slot(h + 1); ++slot) {
        add_to(total, partial[slot]);
      }
      finish(h, total);
    }
  };
  backend.for_each(lists.count, sum_list, 512);
}

}  // namespace torchfof
