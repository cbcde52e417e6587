// Friends-of-friends by a dual-tree walk that skips nodes already in one group (Feng & Modi 2017).
#pragma once

#include <sstream>
#include <stdexcept>

#include "core/union_find.h"
#include "finder/leaf_coordinates.h"
#include "finder/problem.h"

namespace torchfof {

template <class T, int D>
struct DualWalk {
  using Tree = KdTree<T, D>;
  using NodeBounds = BoundingBox<T, D>;

  Tree tree;
  Metric<T, D> metric;
  UnionFind forest;
  Box periods;  // the periods by which boxes, but not points, were wrapped
  T inner;      // the metric's thresholds, widened by the error of that wrapping
  T outer;
  bool is_wrapped;
  uint8_t* connected;  // per node: its points are known to be in one group

  TORCHFOF_HD TORCHFOF_INLINE Separation<T> from_point(const Point<T, D>& point, Index node) const {
    // Only float64 trees are ever wrapped.
    const Point<T, D> wrapped = std::is_same_v<T, double> ? wrap_point(point, periods) : point;
    return separation(metric, NodeBounds::around(wrapped.x), tree.boxes[node]);
  }

  TORCHFOF_HD Index first_id(Index node) const { return tree.points[tree.begin(node)].id; }

  // Another thread may not see the links behind the flag yet, but they are in the final forest.
  bool is_connected(Index node) const { return atomic_load(connected[node]) != 0; }

  // Grows each group within the leaf from its first point, so that no point is linked twice.
  void link_within_leaf(Index leaf) const {
    const LeafCoordinates<T, D> own(tree, leaf);
    for (uint32_t unassigned = own.all(); unassigned != 0;) {
      const int first = lowest_bit(unassigned);
      int members = 1;
      Index root = own.points[first].id;
      unassigned &= unassigned - 1;
      for (uint32_t frontier = 1U << first; frontier != 0 && unassigned != 0;) {
        uint32_t found = own.friends(metric, own.points[lowest_bit(frontier)].x, unassigned);
        frontier = (frontier & (frontier - 1)) | found;
        for (unassigned &= ~found; found != 0; found &= found - 1, ++members) {
          root = forest.unite(root, own.points[lowest_bit(found)].id);
        }
      }
      if (members == own.size) {
        set_flag(connected[leaf]);
      }
    }
  }

  void link_leaves(Index a, Index b) const {
    const LeafCoordinates<T, D> own(tree, a);
    uint32_t near = 0;
    if (!is_wrapped && !may_wrap(metric, tree.boxes[a], tree.boxes[b])) {
      near = own.near(tree.boxes[b], outer);
    } else {
      for (int k = 0; k < own.size; ++k) {
        near |= static_cast<uint32_t>(from_point(own.points[k], b).nearest <= outer) << k;
      }
    }
    if (near == 0) {
      return;
    }
    const LeafCoordinates<T, D> other(tree, b);
    const bool one_group = is_connected(b);
    for (; near != 0; near &= near - 1) {
      const Point<T, D>& point = own.points[lowest_bit(near)];
      uint32_t friends = other.friends(metric, point.x, other.all());
      if (friends == 0) {
        continue;
      }
      Index root = forest.find(point.id);
      for (; friends != 0; friends = one_group ? 0 : friends & (friends - 1)) {
        const Index id = other.points[lowest_bit(friends)].id;
        if (atomic_load(forest.parent[id]) != root) {
          root = forest.unite(root, id);
        }
      }
      if (one_group && is_connected(a)) {
        return;
      }
    }
  }

  // Links all pairs between two different nodes, neither of which is an ancestor of the other.
  void link_nodes(Index first, Index second) const {
    struct NodePair {
      Index a;
      Index b;
    };
    // A step down adds one pair, and a tree has at most 27 levels.
    NodePair stack[56];
    int size = 0;
    stack[size++] = {first, second};
    while (size > 0) {
      const auto [a, b] = stack[--size];
      const Separation<T> apart = separation(metric, tree.boxes[a], tree.boxes[b]);
      if (apart.nearest > outer) {
        continue;
      }
      if (is_connected(a) && is_connected(b)) {
        if (apart.farthest <= inner) {
          forest.unite(first_id(a), first_id(b));
        }
        if (forest.find(first_id(a)) == forest.find(first_id(b))) {
          continue;
        }
      }
      // The smaller number is never the deeper node.
      const Index upper = min_of(a, b);
      const Index lower = max_of(a, b);
      if (tree.is_leaf(upper)) {
        const bool swap = is_connected(a);  // one friend in a connected second leaf is enough
        link_leaves(swap ? b : a, swap ? a : b);
        continue;
      }
      stack[size++] = {lower, 2 * upper + 1};
      stack[size++] = {lower, 2 * upper};
    }
  }

  // Links a node's two children to each other, once each has been linked within itself.
  void link_children(Index node) const {
    link_nodes(2 * node, 2 * node + 1);
    if (is_connected(2 * node) && is_connected(2 * node + 1) &&
        forest.find(first_id(2 * node)) == forest.find(first_id(2 * node + 1))) {
      set_flag(connected[node]);
    }
  }

  // Links all pairs in a subtree from the leaves up, each node as soon as its children are done.
  void link_within(Index top) const {
    const int levels = tree.leaf_level - Tree::level(top);
    for (Index leaf = top << levels; leaf < (top + 1) << levels; ++leaf) {
      link_within_leaf(leaf);
      for (Index node = leaf; node != top && node % 2 == 1; node /= 2) {
        link_children(node / 2);
      }
    }
  }

  // Links a node within itself and to all on its left. Over a level, this covers each pair once.
  void link_leftward(Index node) const {
    link_within(node);
    for (Index ancestor = node; ancestor > 1; ancestor /= 2) {
      if (ancestor % 2 == 1) {
        link_nodes(node, ancestor - 1);
      }
    }
  }

  // Links a point to the eight before it, which joins most of a halo's core.
  TORCHFOF_HD void link_predecessors(int64_t i) const {
    const Point<T, D> point = tree.points[i];
    for (int64_t j = max_of<int64_t>(i - 8, 0); j < i; ++j) {
      if (const Point<T, D> other = tree.points[j]; metric.linked(point.x, other.x)) {
        forest.unite(point.id, other.id);
      }
    }
  }

  // Links a point to all on its left. A GPU uses this, as a leaf is too much work for one thread.
  TORCHFOF_HD void link_point(int64_t i) const {
    const Point<T, D> point = tree.points[i];
    Index root = point.id;
    for (Index node = 1; node != 0 && tree.begin(node) < i;) {
      const Separation<T> apart = from_point(point, node);
      bool open = apart.nearest <= outer;
      if (open && connected[node] != 0) {
        root = apart.farthest <= inner ? forest.unite(root, first_id(node)) : forest.find(root);
        open = forest.find(first_id(node)) != root;
      }
      if (open && tree.is_leaf(node)) {
        for (int64_t j = tree.begin(node), end = min_of(tree.end(node), i); j < end; ++j) {
          const Point<T, D> other = tree.points[j];
          if (!metric.linked(point.x, other.x)) {
            continue;
          }
          if (const Index joined = forest.find(other.id); joined != root) {
            root = forest.unite(root, joined);
          }
          if (connected[node] != 0) {
            break;
          }
        }
      }
      node = open && !tree.is_leaf(node) ? 2 * node : Tree::skip_subtree(node);
    }
  }
};

template <class T, int D, class Backend>
void link_by_subtrees(Backend& backend, const DualWalk<T, D>& walk) {
  const int64_t leaves = walk.tree.first_leaf();
  const int64_t tasks = ceil_div(leaves, 256);  // subtrees that fit in a thread's cache
  backend.for_each(tasks, [=](int64_t k) { walk.link_leftward(static_cast<Index>(tasks + k)); }, 1);
}

template <class T, int D, class Backend>
void link_by_points(Backend& backend, const DualWalk<T, D>& walk) {
  const KdTree<T, D> tree = walk.tree;
  backend.for_each(tree.count, [=] TORCHFOF_HD(int64_t i) { walk.link_predecessors(i); });
  // A node is in one group if the group changes nowhere along it.
  const auto counts = tabulate<Index>(backend, tree.count, [=] TORCHFOF_HD(int64_t i) {
    return i > 0 && walk.forest.find(tree.points[i].id) != walk.forest.find(tree.points[i - 1].id);
  });
  Index* changes = counts.data();
  backend.inclusive_scan(changes, tree.count);
  backend.for_each(2 * int64_t{tree.first_leaf()} - 1, [=] TORCHFOF_HD(int64_t k) {
    const auto node = static_cast<Index>(k + 1);
    walk.connected[node] = changes[tree.begin(node)] == changes[tree.end(node) - 1];
  });
  backend.for_each(tree.count, [=] TORCHFOF_HD(int64_t i) { walk.link_point(i); });
}

template <class T, int D, class Backend>
void walk_tree(Backend& backend, const FofProblem& problem, const Box& periods,
               double rounding_error, UnionFind forest) {
  const Particles particles = problem.particles;
  const auto index = build_kd_tree<T, D>(backend, particles, periods);
  const auto connected = full(backend, index.boxes.size(), uint8_t{0});
  const DualWalk<T, D> walk{index.tree,
                            Metric<T, D>(problem.box, problem.length),
                            forest,
                            periods,
                            Metric<T, D>(problem.box, problem.length - rounding_error).inner,
                            Metric<T, D>(problem.box, problem.length + rounding_error).outer,
                            rounding_error > 0,
                            connected.data()};
  if (rounding_error > 0) {
    // The link test is defined on the coordinates as given.
    backend.for_each(particles.count, [=] TORCHFOF_HD(int64_t i) {
      walk.tree.points[i] = particles.template point<T, D>(walk.tree.points[i].id);
    });
  }
  if constexpr (Backend::kIsGpu) {
    link_by_points(backend, walk);
  } else {
    link_by_subtrees(backend, walk);
  }
}

template <class Backend>
void link_by_tree(Backend& backend, const FofProblem& problem, UnionFind forest) {
  // Coordinates that spread over many images of the box would give boxes that all overlap.
  Box periods;
  double rounding_error = 0;
  for (int axis = 0; axis < problem.particles.dims; ++axis) {
    if (problem.periodic(axis) && problem.span(axis) > 2 * problem.box.length[axis]) {
      periods.length[axis] = problem.box.length[axis];
      rounding_error += problem.rounding_error(axis) + 1e-12 * problem.length;
    }
  }
  if (rounding_error > 0.5 * problem.length) {
    std::ostringstream message;
    message << "positions lie so far outside the periodic box that float64 cannot resolve a "
            << "linking_length of " << problem.length << " there; wrap them into the box first";
    throw std::invalid_argument(message.str());
  }
  const bool in_double = problem.needs_double() || rounding_error > 0;
  const auto walk =
      problem.particles.dims <= 3
          ? (in_double ? walk_tree<double, 3, Backend> : walk_tree<float, 3, Backend>)
          : (in_double ? walk_tree<double, 6, Backend> : walk_tree<float, 6, Backend>);
  walk(backend, problem, periods, rounding_error, forest);
}

}  // namespace torchfof
