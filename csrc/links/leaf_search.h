// The steps of a search for all pairs within a distance, leaf by leaf of a k-d tree.
#pragma once

#include "finder/kd_tree.h"

namespace torchfof {

// The coordinates of a leaf's points, one per SIMD lane. Unused lanes repeat the last point.
template <class T>
struct LeafLanes {
  static constexpr int kCount = KdTree<T, 3>::kLeafSize;
  T x[3][kCount];

  // Sets bit k if squared(k) <= metric.inner, and bit kCount + k if squared(k) <= metric.outer.
  template <class Squared>
  TORCHFOF_HD static uint32_t within(const Metric<T, 3>& metric, Squared squared) {
    // The bits come from a table, since portable SIMD cannot shift each lane by its own count.
    constexpr uint32_t kBit[kCount] = {1,   2,   4,    8,    16,   32,   64,    128,
                                       256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
    uint32_t bits = 0;
    for (int lane = 0; lane < kCount; ++lane) {
      const T sum = squared(lane);
      bits |= (kBit[lane] & -static_cast<uint32_t>(sum <= metric.inner)) |
              (kBit[lane] << kCount & -static_cast<uint32_t>(sum <= metric.outer));
    }
    return bits;
  }

  TORCHFOF_HD uint32_t near(const Metric<T, 3>& metric, const T* point) const {
    return within(metric, [&](int lane) {
      const T u[3] = {x[0][lane] - point[0], x[1][lane] - point[1], x[2][lane] - point[2]};
      return u[0] * u[0] + u[1] * u[1] + u[2] * u[2];
    });
  }

  TORCHFOF_HD uint32_t near(const Metric<T, 3>& metric, const BoundingBox<T, 3>& box) const {
    return within(metric, [&](int lane) {
      const auto gap = [&](int axis) {
        return x[axis][lane] - min_of(max_of(x[axis][lane], box.low[axis]), box.high[axis]);
      };
      return gap(0) * gap(0) + gap(1) * gap(1) + gap(2) * gap(2);
    });
  }
};

// The partners (points within the cutoff) that the points of one leaf have in another leaf.
struct LeafPartners {
  uint32_t points;                          // a bit for each point that may have a partner
  uint32_t near[LeafLanes<float>::kCount];  // for each such point, a bit for each partner
};

template <class T>
struct LeafSearch {
  KdTree<T, 3> tree;
  Metric<T, 3> metric;
  const LeafLanes<T>* lanes = nullptr;  // of each leaf, on the host only

  // Returns the first leaf from `node` on that is near node `own` (point i if `own` is 0), or 0.
  TORCHFOF_HD TORCHFOF_NOINLINE Index next_leaf(Index own, int64_t i, Index node) const {
    const auto box = own != 0 ? tree.boxes[own] : BoundingBox<T, 3>::around(tree.points[i].x);
    while (node != 0) {
      const bool near = separation(metric, box, tree.boxes[node]).nearest <= metric.outer;
      if (near && tree.is_leaf(node)) {
        break;
      }
      node = near ? 2 * node : tree.skip_subtree(node);
    }
    return node;
  }

  // Returns a bit for each point of the leaf that is a partner of point i.
  TORCHFOF_HD TORCHFOF_NOINLINE uint32_t partners(int64_t i, Index leaf) const {
    const Point<T, 3> a = tree.points[i];
    uint32_t near = 0;
    if (separation(metric, BoundingBox<T, 3>::around(a.x), tree.boxes[leaf]).nearest <=
        metric.outer) {
      for (int64_t first = tree.begin(leaf), j = tree.end(leaf) - 1; j >= first; --j) {
        near = 2 * near + static_cast<uint32_t>(metric.linked(a.x, tree.points[j].x) & (i != j));
      }
    }
    return near;
  }

  // Finds the partners of all points of leaf `own`. Borderline pairs get the exact link test.
  TORCHFOF_HD TORCHFOF_NOINLINE void partners(Index own, Index leaf, LeafPartners& found) const {
    constexpr int kLanes = LeafLanes<T>::kCount;
    const BoundingBox<T, 3> box = tree.boxes[leaf];
    found.points = 0;
    if (separation(metric, tree.boxes[own], box).nearest > metric.outer) {
      return;
    }
    const bool wraps = may_wrap(metric, tree.boxes[own], box);
    const auto in_use = [&](Index node) { return (1U << (tree.end(node) - tree.begin(node))) - 1; };
    const uint32_t others = in_use(leaf);
    const int64_t begin = tree.begin(own);
    found.points = in_use(own);
    found.points &= wraps ? ~0U : lanes[own - tree.first_leaf()].near(metric, box) >> kLanes;
    for (uint32_t remaining = found.points; remaining != 0; remaining &= remaining - 1) {
      const int lane = lowest_bit(remaining);
      const uint32_t bits =
          lanes[leaf - tree.first_leaf()].near(metric, tree.points[begin + lane].x);
      found.near[lane] = wraps || ((bits ^ (bits >> kLanes)) & others) != 0
                             ? partners(begin + lane, leaf)
                             : bits & others & ~(static_cast<uint32_t>(own == leaf) << lane);
    }
  }
};

// A search in float32 if the particles are, and otherwise in float64. Its steps are not inlined,
// so that every pass shares one copy of each.
struct PairSearch {
  LeafSearch<float> in_float;
  LeafSearch<double> in_double;

  TORCHFOF_HD bool is_double() const { return in_double.tree.points != nullptr; }

  // Calls f with the search that is in use.
  template <class F>
  TORCHFOF_HD auto dispatch(F f) const {
    return is_double() ? f(in_double) : f(in_float);
  }

  TORCHFOF_HD KdTree<double, 3> shape() const {
    return dispatch([](const auto& typed) {
      return KdTree<double, 3>{nullptr, nullptr, typed.tree.count, typed.tree.leaf_level};
    });
  }

  TORCHFOF_HD Index id(int64_t i) const {
    return dispatch([=](const auto& typed) { return typed.tree.points[i].id; });
  }
};

}  // namespace torchfof
