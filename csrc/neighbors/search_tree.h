// A k-d tree over particles, and the walk that finds what lies near a point.
#pragma once

#include "finder/kd_tree.h"

namespace torchfof {

template <class T, int D>
struct SearchTree {
  KdTree<T, D> tree;
  Metric<T, D> metric;

  // Calls visit(leaf) for every leaf whose squared distance from `box` is at most `cutoff`, the
  // nearer child first. `visit` may lower `cutoff` as it goes.
  template <class Visit>
  TORCHFOF_HD void walk(const BoundingBox<T, D>& box, const T& cutoff, Visit visit) const {
    struct StackEntry {
      Index node;
      T distance;
    };
    StackEntry stack[30];  // one entry a level, and a tree has at most 28
    int size = 0;
    stack[size++] = {1, 0};
    while (size > 0) {
      const StackEntry entry = stack[--size];
      if (entry.distance > cutoff) {
        continue;
      }
      if (tree.is_leaf(entry.node)) {
        visit(entry.node);
        continue;
      }
      const StackEntry left{2 * entry.node,
                            separation(metric, box, tree.boxes[2 * entry.node]).nearest};
      const StackEntry right{left.node + 1,
                             separation(metric, box, tree.boxes[left.node + 1]).nearest};
      stack[size++] = left.distance < right.distance ? right : left;
      stack[size++] = left.distance < right.distance ? left : right;
    }
  }
};

// Owns the memory of a SearchTree over at least one particle.
template <class T, int D>
struct OwnedSearchTree {
  Buffer<Point<T, D>> points;
  Buffer<BoundingBox<T, D>> boxes;
  SearchTree<T, D> search;

  template <class Backend>
  OwnedSearchTree(Backend& backend, const Particles& particles, const Box& box, double length)
      : search{build_kd_tree(backend, particles, Box{}, points, boxes), Metric<T, D>(box, length)} {
  }
};

}  // namespace torchfof
