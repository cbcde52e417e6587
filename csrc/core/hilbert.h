// The Hilbert space-filling curve. Cells that are consecutive on it are also close in space.
#pragma once

#include "core/portable.h"

namespace torchfof {

// Returns a cell's index on the curve (Skilling 2004) and overwrites `cell`. The steps use masks
// instead of branches, because the bits of a cell cannot be predicted.
TORCHFOF_HD TORCHFOF_INLINE uint64_t hilbert_index(uint32_t (&cell)[kMaxDims], int dims, int bits) {
  uint64_t index = 0;
  for (int level = bits - 1; level >= 0; --level) {
    // The bits of this level are read first, because the steps below overwrite them.
    uint32_t set[kMaxDims] = {};
    for (int axis = 0; axis < kMaxDims; ++axis) {
      set[axis] = -((cell[axis] >> level) & 1);
    }
    for (int axis = 0; axis < kMaxDims; ++axis) {
      if (axis < dims) {
        const uint32_t exchanged = (cell[0] ^ cell[axis]) & ~set[axis];
        index = 2 * index - static_cast<int32_t>(set[axis]);
        cell[0] ^= set[axis] | exchanged;
        cell[axis] ^= exchanged;
      }
    }
  }
  for (int shift = 1; shift < 64; shift *= 2) {  // decodes the Gray code
    index ^= index >> shift;
  }
  return index;
}

}  // namespace torchfof
