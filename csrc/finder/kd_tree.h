// A balanced tree of bounding boxes without pointers: node 1 is the root, and node n has children
// 2n and 2n + 1. The CPU splits nodes at medians, as a k-d tree; a GPU cuts up a Hilbert curve.
#pragma once

#include "finder/hilbert_order.h"

namespace torchfof {

template <class T, int D>
struct BoundingBox {
  T low[D];
  T high[D];

  TORCHFOF_HD static BoundingBox around(const T* x) {
    BoundingBox box{};
    for (int axis = 0; axis < D; ++axis) {
      box.low[axis] = x[axis];
      box.high[axis] = x[axis];
    }
    return box;
  }

  TORCHFOF_HD void include(const BoundingBox& other) {
    for (int axis = 0; axis < D; ++axis) {
      low[axis] = min_of(low[axis], other.low[axis]);
      high[axis] = max_of(high[axis], other.high[axis]);
    }
  }
};

// The smallest and the largest squared distance between two boxes.
template <class T>
struct Separation {
  T nearest;
  T farthest;
};

// Rounding is monotonic, and these are the link test's own steps applied to the ends of an
// interval. In float64 they therefore bound every pair's result with no margin at all; in float32
// the metric's band covers them.
template <class T, int D>
TORCHFOF_HD TORCHFOF_NOINLINE Separation<T> periodic_separation(const Box& box,
                                                                const BoundingBox<T, D>& a,
                                                                const BoundingBox<T, D>& b) {
  Separation<T> sum{0, 0};
  for (int axis = 0; axis < D; ++axis) {
    const double period = box.length[axis];
    const double from = static_cast<double>(a.low[axis]) - static_cast<double>(b.high[axis]);
    const double to = static_cast<double>(a.high[axis]) - static_cast<double>(b.low[axis]);
    const double faces = period > 0 ? std::rint(to / period) - std::rint(from / period) : 0.0;
    const double from_image = minimum_image(from, period);
    const double to_image = minimum_image(to, period);
    const double apart = faces == 0 ? max_of(from_image, -to_image) : min_of(from_image, -to_image);
    const auto gap = static_cast<T>(faces <= 1 ? max_of(apart, 0.0) : 0.0);
    const auto reach =
        static_cast<T>(faces == 0 ? max_of(-from_image, to_image) : 0.5000001 * period);
    sum.nearest += gap * gap;
    sum.farthest += reach * reach;
  }
  return sum;
}

// Handles boxes that are more than half a period apart on some axis. Unless they nearly meet across
// a face, a slightly low bound in T is enough, which saves a GPU nearly all float64 work.
template <class T, int D>
TORCHFOF_HD Separation<T> distant_separation(const Metric<T, D>& metric, const BoundingBox<T, D>& a,
                                             const BoundingBox<T, D>& b, T farthest) {
  T nearest = 0;
  bool needs_exact = false;
  for (int axis = 0; axis < D; ++axis) {
    const T gap = max_of(max_of(a.low[axis] - b.high[axis], b.low[axis] - a.high[axis]), T{0});
    const T reach = max_of(a.high[axis] - b.low[axis], b.high[axis] - a.low[axis]);
    const T across = max_of(metric.period_lower_bound[axis] - reach, T{0});
    needs_exact |= across < gap && across < metric.period_lower_bound[axis] / 1024;
    nearest += min_of(gap, across) * min_of(gap, across);
  }
  return needs_exact ? periodic_separation(metric.box, a, b) : Separation<T>{nearest, farthest};
}

template <class T, int D>
TORCHFOF_HD TORCHFOF_INLINE Separation<T> separation(const Metric<T, D>& metric,
                                                     const BoundingBox<T, D>& a,
                                                     const BoundingBox<T, D>& b) {
  Separation<T> sum{0, 0};
  bool wraps = false;
  for (int axis = 0; axis < D; ++axis) {
    // Each is zero where the boxes overlap, with no comparison that could become a branch.
    const T above = max_of(a.low[axis], b.high[axis]) - b.high[axis];
    const T below = max_of(b.low[axis], a.high[axis]) - a.high[axis];
    const T reach = max_of(a.high[axis] - b.low[axis], b.high[axis] - a.low[axis]);
    wraps |= reach > metric.no_wrap[axis];
    sum.nearest += (above + below) * (above + below);
    sum.farthest += reach * reach;
  }
  return wraps ? distant_separation(metric, a, b, sum.farthest) : sum;
}

// Whether a pair of points from the two boxes may be nearer through a periodic face.
template <class T, int D>
TORCHFOF_HD bool may_wrap(const Metric<T, D>& metric, const BoundingBox<T, D>& a,
                          const BoundingBox<T, D>& b) {
  bool wraps = false;
  for (int axis = 0; axis < D; ++axis) {
    wraps |= max_of(a.high[axis] - b.low[axis], b.high[axis] - a.low[axis]) > metric.no_wrap[axis];
  }
  return wraps;
}

template <class T, int D>
struct KdTree {
  static constexpr int kLeafSize = 16;

  Point<T, D>* points;
  BoundingBox<T, D>* boxes;
  int64_t count;
  int leaf_level;

  TORCHFOF_HD static int level(Index node) { return bit_width(node) - 1; }
  TORCHFOF_HD Index first_leaf() const { return Index{1} << leaf_level; }
  TORCHFOF_HD bool is_leaf(Index node) const { return node >= first_leaf(); }

  // Returns the next node of a depth-first walk that skips this node's subtree, or 0 at the end.
  TORCHFOF_HD static Index skip_subtree(Index node) {
    const Index next = (node + 1) >> lowest_bit(node + 1);
    return next == 1 ? 0 : next;
  }

  TORCHFOF_HD int64_t begin(Index node) const {
    const int shift = level(node);
    return ((node - (int64_t{1} << shift)) * count) >> shift;
  }

  TORCHFOF_HD int64_t end(Index node) const {
    const int shift = level(node);
    return ((node + 1 - (int64_t{1} << shift)) * count) >> shift;
  }

  // Returns the widest axis of a sample of 16 of the node's points. Any axis would be correct.
  int split_axis(Index node) const {
    const int64_t first = begin(node);
    const int64_t size = end(node) - first;
    auto box = BoundingBox<T, D>::around(points[first].x);
    for (uint64_t random = 0; random < 16; ++random) {
      const uint64_t fraction = ((2 * random + 1) << 27) + (mix_bits(random) >> 38);
      box.include(BoundingBox<T, D>::around(points[first + ((fraction * size) >> 32)].x));
    }
    int widest = 0;
    for (int axis = 1; axis < D; ++axis) {
      const bool wider = box.high[axis] - box.low[axis] > box.high[widest] - box.low[widest];
      widest = wider ? axis : widest;
    }
    return widest;
  }

  // Moves the points of [from, to) that pass `goes_left` to the front. Every point is exchanged,
  // which costs less than a branch that cannot be predicted.
  template <class Test>
  int64_t partition(int64_t from, int64_t to, int axis, Test goes_left) const {
    Point<T, D>* border = points + from;
    for (Point<T, D>*point = border, *last = points + to; point != last; ++point) {
      const bool left = goes_left(point->x[axis]);
      // Points are swapped as bytes, since a copy by fields would stall a later load of the whole.
      alignas(Point<T, D>) char bytes[2][sizeof(Point<T, D>)];
      memcpy(bytes[0], point, sizeof bytes[0]);
      memcpy(bytes[1], border, sizeof bytes[1]);
      memcpy(point, bytes[1], sizeof bytes[1]);
      memcpy(border, bytes[0], sizeof bytes[0]);
      border += static_cast<int>(left);
    }
    return border - points;
  }

  // Estimates from a random sample the value that sorting [from, to) would put at `middle`.
  template <int Size>
  T estimate_pivot(int64_t from, int64_t middle, int64_t to, int axis, uint64_t& random) const {
    T sample[Size];
    for (T& value : sample) {
      random = random * 6364136223846793005ULL + 1442695040888963407ULL;  // Knuth's MMIX generator
      value = points[from + (((random >> 32) * (to - from)) >> 32)].x[axis];
    }
    // This insertion sort uses only min and max, so it takes no branch.
    for (int i = 1; i < Size; ++i) {
      for (int j = i; j > 0; --j) {
        const T low = min_of(sample[j - 1], sample[j]);
        sample[j] = max_of(sample[j], sample[j - 1]);
        sample[j - 1] = low;
      }
    }
    return sample[(middle - from) * Size / (to - from)];
  }

  // Partitions the node's points between its two children by quickselect.
  void split(Index node) const {
    const int axis = split_axis(node);
    const int64_t middle = end(2 * node);
    int64_t from = begin(node);
    int64_t to = end(node);
    for (uint64_t random = node; from < middle && middle < to;) {
      const T pivot = to - from > 400 ? estimate_pivot<15>(from, middle, to, axis, random)
                                      : estimate_pivot<3>(from, middle, to, axis, random);
      int64_t border = partition(from, to, axis, [=](T x) { return x < pivot; });
      if (border == from) {
        // The pivot is the minimum. All its copies are set aside, or the range would never shrink.
        border = partition(from, to, axis, [=](T x) { return x <= pivot; });
        if (border >= middle) {
          return;
        }
      }
      int64_t& moved_end = border <= middle ? from : to;
      moved_end = border;
    }
  }

  TORCHFOF_HD void fit_box(Index node) const {
    if (is_leaf(node)) {
      auto box = BoundingBox<T, D>::around(points[begin(node)].x);
      for (int64_t i = begin(node), last = end(node); i < last; ++i) {
        box.include(BoundingBox<T, D>::around(points[i].x));
      }
      boxes[node] = box;
    } else {
      boxes[node] = boxes[2 * int64_t{node}];
      boxes[node].include(boxes[2 * int64_t{node} + 1]);
    }
  }
};

// Moves a point to its image nearest the origin, on the axes that have a period.
template <class T, int D>
TORCHFOF_HD Point<T, D> wrap_point(Point<T, D> point, const Box& periods) {
  for (int axis = 0; axis < D; ++axis) {
    if (periods.length[axis] > 0) {
      point.x[axis] = static_cast<T>(minimum_image(point.x[axis], periods.length[axis]));
    }
  }
  return point;
}

template <class T, int D>
struct OwnedKdTree {
  Buffer<Point<T, D>> points;
  Buffer<BoundingBox<T, D>> boxes;
  KdTree<T, D> tree;
};

// Needs at least one particle, and wraps each by `periods`.
template <class T, int D, class Backend>
OwnedKdTree<T, D> build_kd_tree(Backend& backend, const Particles& particles, const Box& periods) {
  const int64_t count = particles.count;
  Particles ordered = particles;
  Buffer<Index> order;
  if constexpr (Backend::kIsGpu) {
    order = hilbert_order(backend, particles, periods);
    ordered.subset = order.data();
  }
  const auto points = tabulate<Point<T, D>>(backend, count, [=] TORCHFOF_HD(int64_t i) {
    return wrap_point(ordered.template point<T, D>(ordered.id_at(i)), periods);
  });
  KdTree<T, D> tree{points.data(), nullptr, count,
                    bit_width((count - 1) / KdTree<T, D>::kLeafSize)};
  order.release();
  if constexpr (!Backend::kIsGpu) {
    for (int level = 0; level < tree.leaf_level; ++level) {
      const int64_t nodes = int64_t{1} << level;
      const auto split = [=](int64_t k) { tree.split(static_cast<Index>(nodes + k)); };
      backend.for_each(nodes, split, ceil_div(4096, count >> level));
    }
  }
  const auto boxes = backend.template allocate<BoundingBox<T, D>>(int64_t{2} << tree.leaf_level);
  tree.boxes = boxes.data();
  for (int level = tree.leaf_level; level >= 0; --level) {
    const int64_t nodes = int64_t{1} << level;
    backend.for_each(nodes,
                     [=] TORCHFOF_HD(int64_t k) { tree.fit_box(static_cast<Index>(nodes + k)); });
  }
  return {points, boxes, tree};
}

}  // namespace torchfof
