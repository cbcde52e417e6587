// Finds the nearest target particle to each query point.
#pragma once

#include "finder/kd_tree.h"

namespace torchfof {

// Calls visit(leaf) for every leaf whose squared distance from `box` is at most `cutoff`, the
// nearer child first. `visit` may lower `cutoff` as it goes.
template <class T, int D, class Visit>
TORCHFOF_HD void visit_near_leaves(const KdTree<T, D>& tree, const Metric<T, D>& metric,
                                   const BoundingBox<T, D>& box, const T& cutoff, Visit visit) {
  struct StackEntry {
    Index node;
    T squared_gap;
  };
  StackEntry stack[30];  // one entry a level, and a tree has at most 28
  int size = 0;
  stack[size++] = {1, 0};  // the root; node k has the children 2k and 2k + 1
  while (size > 0) {
    const StackEntry entry = stack[--size];
    if (entry.squared_gap > cutoff) {
      continue;
    }
    if (tree.is_leaf(entry.node)) {
      visit(entry.node);
      continue;
    }
    const Index child = 2 * entry.node;
    const StackEntry left{child, separation(metric, box, tree.boxes[child]).nearest};
    const StackEntry right{child + 1, separation(metric, box, tree.boxes[child + 1]).nearest};
    stack[size++] = left.squared_gap < right.squared_gap ? right : left;
    stack[size++] = left.squared_gap < right.squared_gap ? left : right;
  }
}

// Writes each query's nearest target, or -1 if none is within `max_distance`. Distances are in
// float64, to the nearest periodic image. Of equally near targets, the first in the input wins.
template <class T, int D, class Backend>
void find_nearest_as(Backend& backend, const Particles& targets, const Particles& queries,
                     const Box& box, double max_distance, int64_t* nearest) {
  const auto index = build_kd_tree<T, D>(backend, targets, Box{});
  const KdTree<T, D> tree = index.tree;
  const Metric<T, D> metric(box, 1);  // for a length of 1, `outer` is 1 + T's rounding error
  const auto search_query = [=] TORCHFOF_HD(int64_t i) {
    const auto query = queries.template point<T, D>(static_cast<Index>(i));
    const auto query_box = BoundingBox<T, D>::around(query.x);
    // A target beyond this squared distance in T cannot be nearer in float64.
    const auto cutoff_for = [&](double exact) {
      const double widened = sizeof(T) == 4 ? exact * metric.outer + FLT_MIN : exact;
      return sizeof(T) == 4 && widened > FLT_MAX ? HUGE_VALF : static_cast<T>(widened);
    };
    double best_squared = max_distance * max_distance;
    T cutoff = cutoff_for(best_squared);
    int64_t best = -1;
    visit_near_leaves(tree, metric, query_box, cutoff, [&](Index leaf) {
      for (int64_t j = tree.begin(leaf), end = tree.end(leaf); j < end; ++j) {
        const Point<T, D> target = tree.points[j];
        if (metric.squared_lower_bound(query.x, target.x) > cutoff) {
          continue;
        }
        const double squared = metric.distance_squared(query.x, target.x);
        if (squared < best_squared || (squared == best_squared && (best < 0 || target.id < best))) {
          best_squared = squared;
          best = target.id;
          cutoff = cutoff_for(best_squared);
        }
      }
    });
    nearest[i] = best;
  };
  backend.for_each(queries.count, search_query, /*grain=*/512);
}

template <class Backend>
void find_nearest(Backend& backend, const Particles& targets, const Particles& queries,
                  const Box& box, double max_distance, int64_t* nearest) {
  const bool in_double = targets.is_double || queries.is_double;
  const auto find = targets.dims > 3 ? find_nearest_as<double, 6, Backend>
                    : in_double      ? find_nearest_as<double, 3, Backend>
                                     : find_nearest_as<float, 3, Backend>;
  find(backend, targets, queries, box, max_distance, nearest);
}

}  // namespace torchfof
