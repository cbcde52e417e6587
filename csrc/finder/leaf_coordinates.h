// A leaf's coordinates by axis, so that the host tests all of its points at once. The compiler
// vectorizes these loops.
#pragma once

#include "finder/kd_tree.h"

namespace torchfof {

// In a result, bit k stands for the leaf's point k.
template <class T, int D>
class LeafColumns {
 public:
  LeafColumns(const KdTree<T, D>& tree, Index leaf)
      : points(tree.points + tree.begin(leaf)),
        size(static_cast<int>(tree.end(leaf) - tree.begin(leaf))) {
    for (int k = 0; k < size; ++k) {
      for (int axis = 0; axis < D; ++axis) {
        x_[axis][k] = points[k].x[axis];
      }
    }
  }

  uint32_t all() const { return (1U << size) - 1; }

  // Those within a squared distance of a box, in open space.
  uint32_t near(const NodeBox<T, D>& box, T reach) const {
    uint32_t found = 0;
#pragma GCC unroll 1
    for (int k = 0; k < kSize; ++k) {
      T sum = 0;
      for (int axis = 0; axis < D; ++axis) {
        const T gap = x_[axis][k] - lesser(greater(x_[axis][k], box.low[axis]), box.high[axis]);
        sum += gap * gap;
      }
      found |= kBits[k] & -static_cast<uint32_t>(sum <= reach);
    }
    return found & all();
  }

  // Those among `wanted` for which metric.linked holds.
  uint32_t friends(const Metric<T, D>& metric, const T* x, uint32_t wanted) const {
    uint32_t linked = 0;
    uint32_t in_doubt = 0;  // in the loop, its high half holds those that may be friends
#pragma GCC unroll 1
    for (int k = 0; k < kSize; ++k) {
      T sum = 0;
      for (int axis = 0; axis < D; ++axis) {
        sum += (x_[axis][k] - x[axis]) * (x_[axis][k] - x[axis]);
      }
      linked |= kBits[k] & -static_cast<uint32_t>(sum <= metric.inner);
      in_doubt |= kBits[k] & -static_cast<uint32_t>(sum >= metric.surely_unwrapped);
      in_doubt |= (kBits[k] << 16) & -static_cast<uint32_t>(sum <= metric.outer);
    }
    in_doubt = (in_doubt | ((in_doubt >> 16) ^ linked)) & wanted;
    for (linked &= wanted & ~in_doubt; in_doubt != 0; in_doubt &= in_doubt - 1) {
      const int k = lowest_bit(in_doubt);
      linked |= static_cast<uint32_t>(metric.linked(x, points[k].x)) << k;
    }
    return linked;
  }

  const Point<T, D>* const points;
  const int size;

 private:
  static constexpr int kSize = KdTree<T, D>::kLeafSize;
  static_assert(kSize == 16);
  static constexpr uint32_t kBits[kSize] = {1,   2,   4,    8,    16,   32,   64,    128,
                                            256, 512, 1024, 2048, 4096, 8192, 16384, 32768};

  T x_[D][kSize] = {};
};

}  // namespace torchfof
