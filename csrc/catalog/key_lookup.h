// Finds 64-bit keys, such as particle IDs, in an unsorted array with a hash table.
#pragma once

#include "core/atomics.h"
#include "core/backend.h"

namespace torchfof {

// A hash table with open addressing, at most half full. A slot holds the first index of its key in
// `keys`. The order of the threads affects which slot a key gets, but not that index.
struct KeyTable {
  static constexpr Index kEmpty = ~Index{0};

  const int64_t* keys;
  Index* slots;
  uint64_t mask;

  // Returns the slot that holds `key`, or else the empty one where it would go.
  TORCHFOF_HD Index& slot_of(int64_t key) const {
    for (uint64_t slot = mix_bits(static_cast<uint64_t>(key));; ++slot) {
      const Index seen = atomic_load(slots[slot & mask]);
      if (seen == kEmpty || keys[seen] == key) {
        return slots[slot & mask];
      }
    }
  }

  TORCHFOF_HD void insert(Index index) const {
    while (true) {
      Index& slot = slot_of(keys[index]);
      const Index seen = atomic_load(slot);
      // Another key may have taken an empty slot meanwhile.
      const bool same_key = seen == kEmpty || keys[seen] == keys[index];
      if (same_key && (seen < index || compare_and_swap(slot, seen, index))) {
        return;
      }
    }
  }
};

// Writes each query's first index in `keys`, or -1 if it is absent.
template <class Backend>
void find_indices(Backend& backend, const int64_t* keys, int64_t key_count, const int64_t* queries,
                  int64_t query_count, int64_t* indices) {
  const int64_t size = int64_t{2} << bit_width(key_count);
  const auto slots = full<Index>(backend, size, KeyTable::kEmpty);
  const KeyTable table{keys, slots.data(), static_cast<uint64_t>(size - 1)};
  backend.for_each(key_count, [=] TORCHFOF_HD(int64_t i) { table.insert(static_cast<Index>(i)); });
  backend.for_each(query_count, [=] TORCHFOF_HD(int64_t i) {
    const Index index = table.slot_of(queries[i]);
    indices[i] = index == KeyTable::kEmpty ? int64_t{-1} : int64_t{index};
  });
}

}  // namespace torchfof
