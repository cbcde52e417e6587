// A leaf's coordinates as one array per axis, so that the compiler vectorizes tests of its points.
#pragma once

#include "finder/kd_tree.h"

namespace torchfof {

// Each function returns a mask, in which bit k stands for point k of the leaf.
template <class T, int D>
class LeafCoordinates {
 public:
  LeafCoordinates(const KdTree<T, D>& tree, Index leaf)
      : points(tree.points + tree.begin(leaf)),
        size(static_cast<int>(tree.end(leaf) - tree.begin(leaf))) {
    for (int k = 0; k < size; ++k) {
      for (int axis = 0; axis < D; ++axis) {
        x_[axis][k] = points[k].x[axis];
      }
    }
  }

  uint32_t all() const { return (1U << size) - 1; }

  // Returns the points within a squared distance of a box, ignoring periodic images.
  uint32_t near(const BoundingBox<T, D>& box, T max_squared) const {
    uint32_t found = 0;
#pragma GCC unroll 1
    for (int k = 0; k < kSize; ++k) {
      T sum = 0;
      for (int axis = 0; axis < D; ++axis) {
        const T gap = x_[axis][k] - min_of(max_of(x_[axis][k], box.low[axis]), box.high[axis]);
        sum += gap * gap;
      }
      found |= kBits[k] & -static_cast<uint32_t>(sum <= max_squared);
    }
    return found & all();
  }

  // Returns the points among `candidates` that are linked to the position x.
  uint32_t friends(const Metric<T, D>& metric, const T* x, uint32_t candidates) const {
    uint32_t linked = 0;
    uint32_t undecided = 0;  // in the loop, its high half holds those that may be friends
#pragma GCC unroll 1
    for (int k = 0; k < kSize; ++k) {
      T sum = 0;
      for (int axis = 0; axis < D; ++axis) {
        sum += (x_[axis][k] - x[axis]) * (x_[axis][k] - x[axis]);
      }
      linked |= kBits[k] & -static_cast<uint32_t>(sum <= metric.inner);
      undecided |= kBits[k] & -static_cast<uint32_t>(sum >= metric.no_wrap_squared);
      undecided |= (kBits[k] << 16) & -static_cast<uint32_t>(sum <= metric.outer);
    }
    undecided = (undecided | ((undecided >> 16) ^ linked)) & candidates;
    for (linked &= candidates & ~undecided; undecided != 0; undecided &= undecided - 1) {
      const int k = lowest_bit(undecided);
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
