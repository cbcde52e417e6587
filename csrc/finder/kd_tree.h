// A balanced tree of boxes without pointers: node 1 is the root, and node n has children 2n and
// 2n + 1. The host splits nodes at medians, as a k-d tree; a device cuts up a Hilbert curve.
#pragma once

#include <cstring>

#include "finder/hilbert_order.h"

namespace torchfof {

template <class T, int D>
struct NodeBox {
  T low[D];
  T high[D];

  TORCHFOF_HD static NodeBox around(const T* x) {
    NodeBox box{};
    for (int axis = 0; axis < D; ++axis) {
      box.low[axis] = x[axis];
      box.high[axis] = x[axis];
    }
    return box;
  }

  TORCHFOF_HD void include(const NodeBox& other) {
    for (int axis = 0; axis < D; ++axis) {
      low[axis] = lesser(low[axis], other.low[axis]);
      high[axis] = greater(high[axis], other.high[axis]);
    }
  }
};

// The least and the greatest squared distance between two boxes.
template <class T>
struct Separation {
  T nearest;
  T farthest;
};

// Rounding is monotonic, and these are the link test's own steps applied to the ends of an
// interval. In float64 they therefore bound every pair's result with no margin at all; in float32
// the metric's band covers them.
template <class T, int D>
TORCHFOF_HD TORCHFOF_COLD Separation<T> separation_across_faces(const Box& box,
                                                                const NodeBox<T, D>& a,
                                                                const NodeBox<T, D>& b) {
  Separation<T> sum{0, 0};
  for (int axis = 0; axis < D; ++axis) {
    const double period = box.length[axis];
    const double from = static_cast<double>(a.low[axis]) - static_cast<double>(b.high[axis]);
    const double to = static_cast<double>(a.high[axis]) - static_cast<double>(b.low[axis]);
    const double faces = period > 0 ? std::rint(to / period) - std::rint(from / period) : 0.0;
    const double least = minimum_image(from, period);
    const double most = minimum_image(to, period);
    const double apart = faces == 0 ? greater(least, -most) : lesser(least, -most);
    const auto gap = static_cast<T>(faces <= 1 ? greater(apart, 0.0) : 0.0);
    const auto reach = static_cast<T>(faces == 0 ? greater(-least, most) : 0.5000001 * period);
    sum.nearest += gap * gap;
    sum.farthest += reach * reach;
  }
  return sum;
}

// For boxes more than half a period apart somewhere. Unless they nearly meet across a face, a
// slightly low bound in T will do, which spares a device nearly all work in float64.
template <class T, int D>
TORCHFOF_HD Separation<T> separation_far_apart(const Metric<T, D>& metric, const NodeBox<T, D>& a,
                                               const NodeBox<T, D>& b, T farthest) {
  T nearest = 0;
  bool in_doubt = false;
  for (int axis = 0; axis < D; ++axis) {
    const T gap = greater(greater(a.low[axis] - b.high[axis], b.low[axis] - a.high[axis]), T{0});
    const T reach = greater(a.high[axis] - b.low[axis], b.high[axis] - a.low[axis]);
    const T across = greater(metric.short_period[axis] - reach, T{0});
    in_doubt |= across < gap && across < metric.short_period[axis] / 1024;
    nearest += lesser(gap, across) * lesser(gap, across);
  }
  return in_doubt ? separation_across_faces(metric.box, a, b) : Separation<T>{nearest, farthest};
}

template <class T, int D>
TORCHFOF_HD TORCHFOF_INLINE Separation<T> separation(const Metric<T, D>& metric,
                                                     const NodeBox<T, D>& a,
                                                     const NodeBox<T, D>& b) {
  Separation<T> sum{0, 0};
  bool wraps = false;
  for (int axis = 0; axis < D; ++axis) {
    // Each is zero where the boxes overlap, with no comparison that could become a branch.
    const T above = greater(a.low[axis], b.high[axis]) - b.high[axis];
    const T below = greater(b.low[axis], a.high[axis]) - a.high[axis];
    const T reach = greater(a.high[axis] - b.low[axis], b.high[axis] - a.low[axis]);
    wraps |= reach > metric.no_wrap[axis];
    sum.nearest += (above + below) * (above + below);
    sum.farthest += reach * reach;
  }
  return wraps ? separation_far_apart(metric, a, b, sum.farthest) : sum;
}

template <class T, int D>
struct KdTree {
  static constexpr int kLeafSize = 16;

  Point<T, D>* points;
  NodeBox<T, D>* boxes;
  int64_t count;
  int depth;  // the level of the leaves

  TORCHFOF_HD static int level(Index node) { return bit_width(node) - 1; }
  TORCHFOF_HD Index first_leaf() const { return Index{1} << depth; }
  TORCHFOF_HD bool is_leaf(Index node) const { return node >= first_leaf(); }

  // The next node of a walk from left to right that leaves out all below this one; 0 at the end.
  TORCHFOF_HD static Index after(Index node) {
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

  // The widest axis of a sample of the node. Any axis would be correct.
  int split_axis(Index node) const {
    const int64_t first = begin(node);
    const int64_t size = end(node) - first;
    auto box = NodeBox<T, D>::around(points[first].x);
    for (uint64_t draw = 0; draw < 16; ++draw) {
      const uint64_t fraction = ((2 * draw + 1) << 27) + (mix_bits(draw) >> 38);
      box.include(NodeBox<T, D>::around(points[first + ((fraction * size) >> 32)].x));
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
      // As bytes: copied field by field, a point would stall a later load of the whole.
      alignas(Point<T, D>) char held[2][sizeof(Point<T, D>)];
      memcpy(held[0], point, sizeof held[0]);
      memcpy(held[1], border, sizeof held[1]);
      memcpy(point, held[1], sizeof held[1]);
      memcpy(border, held[0], sizeof held[0]);
      border += static_cast<int>(left);
    }
    return border - points;
  }

  // The value that sorting [from, to) would put at `middle`, judging by a random sample.
  template <int Size>
  T estimate(int64_t from, int64_t middle, int64_t to, int axis, uint64_t& draw) const {
    T sample[Size];
    for (T& value : sample) {
      draw = draw * 6364136223846793005ULL + 1442695040888963407ULL;
      value = points[from + (((draw >> 32) * (to - from)) >> 32)].x[axis];
    }
    // Insertion by exchanges, which take no branch.
    for (int i = 1; i < Size; ++i) {
      for (int j = i; j > 0; --j) {
        const T low = lesser(sample[j - 1], sample[j]);
        sample[j] = greater(sample[j], sample[j - 1]);
        sample[j - 1] = low;
      }
    }
    return sample[(middle - from) * Size / (to - from)];
  }

  // Quickselect about the border between the node's children.
  void split(Index node) const {
    const int axis = split_axis(node);
    const int64_t middle = end(2 * node);
    int64_t from = begin(node);
    int64_t to = end(node);
    for (uint64_t draw = node; from < middle && middle < to;) {
      const T pivot = to - from > 400 ? estimate<15>(from, middle, to, axis, draw)
                                      : estimate<3>(from, middle, to, axis, draw);
      int64_t border = partition(from, to, axis, [=](T x) { return x < pivot; });
      if (border == from) {
        // The pivot is the least value: set all its copies aside, or they would never shrink.
        border = partition(from, to, axis, [=](T x) { return x <= pivot; });
        if (border >= middle) {
          return;
        }
      }
      (border <= middle ? from : to) = border;
    }
  }

  TORCHFOF_HD void fit_box(Index node) const {
    if (is_leaf(node)) {
      auto box = NodeBox<T, D>::around(points[begin(node)].x);
      for (int64_t i = begin(node), last = end(node); i < last; ++i) {
        box.include(NodeBox<T, D>::around(points[i].x));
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
TORCHFOF_HD Point<T, D> fold(Point<T, D> point, const Box& periods) {
  for (int axis = 0; axis < D; ++axis) {
    if (periods.length[axis] > 0) {
      point.x[axis] = static_cast<T>(minimum_image(point.x[axis], periods.length[axis]));
    }
  }
  return point;
}

// Over at least one particle, each folded. `points` and `boxes` will own the tree's memory.
template <class T, int D, class Backend>
KdTree<T, D> build_kd_tree(Backend& backend, const Particles& particles, const Box& folded,
                           Buffer<Point<T, D>>& points, Buffer<NodeBox<T, D>>& boxes) {
  const int64_t count = particles.count;
  Particles ordered = particles;
  Buffer<Index> order;
  if constexpr (Backend::kDevice) {
    order = curve_order(backend, particles, folded);
    ordered.subset = order.data();
  }
  points = backend.template allocate<Point<T, D>>(count);
  KdTree<T, D> tree{points.data(), nullptr, count,
                    bit_width((count - 1) / KdTree<T, D>::kLeafSize)};
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    tree.points[i] = fold(ordered.template point<T, D>(ordered.id_at(i)), folded);
  });
  order.release();
  if constexpr (!Backend::kDevice) {
    for (int level = 0; level < tree.depth; ++level) {
      const int64_t nodes = int64_t{1} << level;
      const auto split = [=](int64_t k) { tree.split(static_cast<Index>(nodes + k)); };
      backend.for_each(nodes, split, divide_up(4096, count >> level));
    }
  }
  boxes = backend.template allocate<NodeBox<T, D>>(int64_t{2} << tree.depth);
  tree.boxes = boxes.data();
  for (int level = tree.depth; level >= 0; --level) {
    const int64_t nodes = int64_t{1} << level;
    backend.for_each(nodes,
                     [=] TORCHFOF_HD(int64_t k) { tree.fit_box(static_cast<Index>(nodes + k)); });
  }
  return tree;
}

}  // namespace torchfof
