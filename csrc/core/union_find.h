// The lock-free union-find that every algorithm links into.
#pragma once

#include "core/atomics.h"

namespace torchfof {

// A forest over particle indices in which parent[i] <= i. A root only ever moves under a smaller
// one, so there is no cycle and each root is its group's smallest index, whatever the order of the
// links. A node that has stopped being a root never becomes one again, so the plain stores that
// shorten paths cannot undo a compare-and-swap, and each names a member of the same group.
struct UnionFind {
  Index* parent;

  TORCHFOF_HD Index find(Index node) const {
    Index up = atomic_load(parent[node]);
    while (true) {
      const Index grandparent = atomic_load(parent[up]);
      if (grandparent == up) {
        return up;
      }
      atomic_store(parent[node], grandparent);
      node = up;
      up = grandparent;
    }
  }

  // Joins two groups and returns a member of the union that was its root a moment ago.
  TORCHFOF_HD Index unite(Index a, Index b) const {
    while (true) {
      a = find(a);
      b = find(b);
      const Index low = min_of(a, b);
      const Index high = max_of(a, b);
      if (low == high || compare_and_swap(parent[high], high, low)) {
        return low;
      }
    }
  }
};

}  // namespace torchfof
