// The dual-tree walk with self-connected nodes (Feng & Modi 2017).
#pragma once

#include <sstream>
#include <stdexcept>

#include "core/union_find.h"
#include "finder/kd_tree.h"
#include "finder/problem.h"

namespace torchfof {

template <class T, int D>
struct DualWalk {
  using Tree = KdTree<T, D>;
  using Extent = NodeBox<T, D>;

  Tree tree;
  Metric<T, D> metric;
  Forest forest;
  Box folded;  // the periods by which boxes, but not points, were wrapped
  T inner;     // the metric's thresholds, widened by the error of that wrapping
  T outer;
  uint8_t* clique;  // per node: its points are all friends, or on a device at least in one group

  TORCHFOF_HD TORCHFOF_INLINE Separation<T> from_point(const Point<T, D>& point, Index node) const {
    // Only float64 trees are ever wrapped.
    const Point<T, D> placed = std::is_same_v<T, double> ? fold(point, folded) : point;
    return separation(metric, Extent::around(placed.x), tree.boxes[node]);
  }

  TORCHFOF_HD Index first_id(Index node) const { return tree.points[tree.begin(node)].id; }

  // Joins a leaf's points to the largest clique that holds the leaf.
  void join_clique(Index leaf) const {
    if (clique[leaf] == 0) {
      return;
    }
    Index top = leaf;
    while (top > 1 && clique[top / 2] != 0) {
      top /= 2;
    }
    Index root = first_id(top);
    for (int64_t i = tree.begin(leaf), last = tree.end(leaf); i < last; ++i) {
      root = forest.unite(root, tree.points[i].id);
    }
  }

  void link_leaves(Index a, Index b) const {
    const int64_t b_begin = tree.begin(b);
    const int64_t b_end = tree.end(b);
    const Point<T, D>* own = tree.points + tree.begin(a);
    const auto size = static_cast<int>(tree.end(a) - tree.begin(a));
    uint32_t near = a == b ? (1U << size) - 1 : 0;
    for (int k = 0; a != b && k < size; ++k) {
      near |= static_cast<uint32_t>(from_point(own[k], b).nearest <= outer) << k;
    }
    for (; near != 0; near &= near - 1) {
      const int64_t i = tree.begin(a) + lowest_bit(near);
      const Point<T, D> point = tree.points[i];
      const int64_t from = a == b ? i + 1 : b_begin;
      uint32_t friends = 0;
      for (int64_t j = from; j < b_end; ++j) {
        friends |= static_cast<uint32_t>(metric.linked(point.x, tree.points[j].x)) << (j - from);
      }
      if (friends == 0) {
        continue;
      }
      Index root = forest.find(point.id);
      for (; friends != 0; friends &= friends - 1) {
        const Index other = tree.points[from + lowest_bit(friends)].id;
        if (atomic_load(forest.parent[other]) != root) {
          root = forest.unite(root, other);
        }
      }
    }
  }

  // Settles a leaf against a clique point by point, if no point needs a look inside the clique.
  bool settle_against_clique(Index leaf, Index node) const {
    const Index member = first_id(node);
    for (int64_t i = tree.begin(leaf), last = tree.end(leaf); i < last; ++i) {
      const Point<T, D> point = tree.points[i];
      const Separation<T> apart = from_point(point, node);
      if (apart.farthest <= inner) {
        forest.unite(point.id, member);
      } else if (apart.nearest <= outer && forest.find(point.id) != forest.find(member)) {
        return false;
      }
    }
    return true;
  }

  // True if two different nodes need no further look.
  bool settle(Index a, Index b) const {
    const Separation<T> apart = separation(metric, tree.boxes[a], tree.boxes[b]);
    if (apart.nearest > outer) {
      return true;
    }
    if (clique[a] != 0 && clique[b] != 0) {
      if (apart.farthest <= inner) {
        forest.unite(first_id(a), first_id(b));
      }
      return forest.find(first_id(a)) == forest.find(first_id(b));
    }
    if (clique[a] != 0 && tree.is_leaf(b)) {
      return settle_against_clique(b, a);
    }
    return clique[b] != 0 && tree.is_leaf(a) && settle_against_clique(a, b);
  }

  void link_nodes(Index first, Index second) const {
    struct Pair {
      Index a;
      Index b;
    };
    // A step down adds one pair per node that it splits, and a tree has at most 27 levels.
    Pair stack[56];
    int size = 0;
    stack[size++] = {first, second};
    while (size > 0) {
      const Pair pair = stack[--size];
      const Index a = pair.a;
      const Index b = pair.b;
      if (a == b ? clique[a] != 0 : settle(a, b)) {
        continue;
      }
      if (tree.is_leaf(a) && tree.is_leaf(b)) {
        link_leaves(a, b);
      } else if (a == b) {
        stack[size++] = {2 * a, 2 * a + 1};
        stack[size++] = {2 * a + 1, 2 * a + 1};
        stack[size++] = {2 * a, 2 * a};
      } else {
        // The smaller number is never the deeper node. A clique stays whole as long as it can.
        const Index upper = lesser(a, b);
        const Index lower = greater(a, b);
        const bool spare_upper = clique[upper] > clique[lower] && !tree.is_leaf(lower);
        const Index split = spare_upper ? lower : upper;
        const Index kept = spare_upper ? upper : lower;
        stack[size++] = Pair{kept, 2 * split + 1};
        stack[size++] = Pair{kept, 2 * split};
      }
    }
  }

  // A node with itself and with everything to its left: over one level, that is each pair once.
  void link_leftward(Index node) const {
    link_nodes(node, node);
    for (Index above = node; above > 1; above /= 2) {
      if (above % 2 == 1) {
        link_nodes(node, above - 1);
      }
    }
  }

  // A point with the few before it, which joins all of a clique and most of a halo's core.
  TORCHFOF_HD void glance(int64_t i) const {
    const Point<T, D> point = tree.points[i];
    for (int64_t j = greater<int64_t>(i - 8, 0); j < i; ++j) {
      if (const Point<T, D> other = tree.points[j]; metric.linked(point.x, other.x)) {
        forest.unite(point.id, other.id);
      }
    }
  }

  // A point with all to its left. For a device, where a leaf would be too much for one thread.
  TORCHFOF_HD void link_point(int64_t i) const {
    const Point<T, D> point = tree.points[i];
    Index root = point.id;
    for (Index node = 1; node != 0 && tree.begin(node) < i;) {
      const Separation<T> apart = from_point(point, node);
      bool open = apart.nearest <= outer;
      if (open && clique[node] != 0) {
        root = apart.farthest <= inner ? forest.unite(root, first_id(node)) : forest.find(root);
        open = forest.find(first_id(node)) != root;
      }
      if (open && tree.is_leaf(node)) {
        for (int64_t j = tree.begin(node), end = lesser(tree.end(node), i); j < end; ++j) {
          const Point<T, D> other = tree.points[j];
          if (!metric.linked(point.x, other.x)) {
            continue;
          }
          if (const Index joined = forest.find(other.id); joined != root) {
            root = forest.unite(root, joined);
          }
          if (clique[node] != 0) {
            break;
          }
        }
      }
      node = open && !tree.is_leaf(node) ? 2 * node : Tree::after(node);
    }
  }
};

template <class T, int D, class Backend>
void link_by_subtrees(Backend& backend, const DualWalk<T, D>& walk) {
  const int64_t leaves = walk.tree.first_leaf();
  backend.for_each(2 * leaves - 1, [=](int64_t k) {
    const NodeBox<T, D> box = walk.tree.boxes[k + 1];
    walk.clique[k + 1] = separation(walk.metric, box, box).farthest <= walk.inner;
  });
  backend.for_each(leaves, [=](int64_t k) { walk.join_clique(static_cast<Index>(leaves + k)); });
  const int64_t tasks = divide_up(leaves, 256);  // subtrees that fit in a thread's cache
  backend.for_each(tasks, [=](int64_t k) { walk.link_leftward(static_cast<Index>(tasks + k)); }, 1);
}

template <class T, int D, class Backend>
void link_by_points(Backend& backend, const DualWalk<T, D>& walk) {
  const KdTree<T, D> tree = walk.tree;
  backend.for_each(tree.count, [=] TORCHFOF_HD(int64_t i) { walk.glance(i); });
  // A node is in one group if the group changes nowhere along it.
  const auto counts = backend.template allocate<Index>(tree.count);
  Index* changes = counts.data();
  backend.for_each(tree.count, [=] TORCHFOF_HD(int64_t i) {
    changes[i] =
        i > 0 && walk.forest.find(tree.points[i].id) != walk.forest.find(tree.points[i - 1].id);
  });
  backend.inclusive_scan(changes, tree.count);
  backend.for_each(2 * int64_t{tree.first_leaf()} - 1, [=] TORCHFOF_HD(int64_t k) {
    const auto node = static_cast<Index>(k + 1);
    walk.clique[node] = changes[tree.begin(node)] == changes[tree.end(node) - 1];
  });
  backend.for_each(tree.count, [=] TORCHFOF_HD(int64_t i) { walk.link_point(i); });
}

template <class T, int D, class Backend>
void walk_tree(Backend& backend, const Problem& problem, const Box& folded, double slack,
               Forest forest) {
  const Particles particles = problem.particles;
  DualWalk<T, D> setup{{},
                       Metric<T, D>(problem.box, problem.length),
                       forest,
                       folded,
                       Metric<T, D>(problem.box, problem.length - slack).inner,
                       Metric<T, D>(problem.box, problem.length + slack).outer,
                       nullptr};
  Buffer<Point<T, D>> points;
  Buffer<NodeBox<T, D>> boxes;
  setup.tree = build_kd_tree(backend, particles, folded, points, boxes);
  auto cliques = backend.template allocate<uint8_t>(boxes.size());
  setup.clique = cliques.data();
  const DualWalk<T, D> walk = setup;

  if (slack > 0) {
    // The link test is defined on the coordinates as given.
    backend.for_each(particles.count, [=] TORCHFOF_HD(int64_t i) {
      walk.tree.points[i] = particles.template point<T, D>(walk.tree.points[i].id);
    });
  }
  if constexpr (Backend::kDevice) {
    link_by_points(backend, walk);
  } else {
    link_by_subtrees(backend, walk);
  }
}

template <class Backend>
void link_by_tree(Backend& backend, const Problem& problem, Forest forest) {
  // Coordinates that spread over many images of the box would give boxes that all overlap.
  Box folded;
  double slack = 0;
  for (int axis = 0; axis < problem.particles.dims; ++axis) {
    if (problem.periodic(axis) && problem.span(axis) > 2 * problem.box.length[axis]) {
      folded.length[axis] = problem.box.length[axis];
      slack += problem.slack(axis) + 1e-12 * problem.length;
    }
  }
  if (slack > 0.5 * problem.length) {
    std::ostringstream message;
    message << "positions lie so far outside the periodic box that float64 cannot resolve a "
            << "linking_length of " << problem.length << " there; wrap them into the box first";
    throw std::invalid_argument(message.str());
  }
  const bool in_double = problem.needs_double() || slack > 0;
  const auto walk =
      problem.particles.dims <= 3
          ? (in_double ? walk_tree<double, 3, Backend> : walk_tree<float, 3, Backend>)
          : (in_double ? walk_tree<double, 6, Backend> : walk_tree<float, 6, Backend>);
  walk(backend, problem, folded, slack, forest);
}

}  // namespace torchfof
