// The Hilbert curve, on which any stretch of cells is compact.
#pragma once

#include "core/portable.h"

namespace torchfof {

// The place of a cell on the curve, by the reflections and exchanges of Skilling 2004, which use
// `cell` up. They take no branch, since its bits are as good as random.
TORCHFOF_HD TORCHFOF_INLINE uint64_t hilbert_index(uint32_t (&cell)[kMaxDims], int dims, int bits) {
  uint64_t index = 0;
  for (int level = bits - 1; level >= 0; --level) {
    // A level's bits are read first, so that the steps may spoil them and all above.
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
  for (int shift = 1; shift < 64; shift *= 2) {  // from a Gray code
    index ^= index >> shift;
  }
  return index;
}

}  // namespace torchfof
