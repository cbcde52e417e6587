// A binary tree for each of many lists of bodies, which bound/hilbert_sort.h has sorted.
//
// A list is cut into leaves of up to 16 bodies. A node of level l covers 2^l leaves, counted from
// the list's first. Leaf j is node 2j, and the node whose right child begins at leaf j is 2j - 1.
#pragma once

#include "core/backend.h"

namespace torchfof {

// A particle's offset from its list's center, in units of the radius at which softening ends, and
// its mass, in the mass unit that the caller chose.
struct Body {
  float x[3];
  float mass;
};

inline constexpr int kLeafSlots = 16;

// The slots beyond a leaf's count repeat its last body, with zero mass.
struct BodyLeaf {
  float x[3][kLeafSlots];
  float mass[kLeafSlots];
};

struct LeafRange {
  Index first_leaf;  // the leaves of this leaf's list are [first_leaf, end_leaf)
  Index end_leaf;
  Index first_entry;  // this leaf holds `count` entries from here on
  int32_t count;
};

struct MassNode {
  float low[3];
  float high[3];
  Body center;
  float size_squared;  // from the center of mass to the farthest corner

  TORCHFOF_HD static MassNode of(const Body& body) {
    return {{body.x[0], body.x[1], body.x[2]}, {body.x[0], body.x[1], body.x[2]}, body, 0};
  }

  TORCHFOF_HD void include(const MassNode& other) {
    center.mass += other.center.mass;
    const float mass_fraction = center.mass > 0 ? other.center.mass / center.mass : 0;
    for (int axis = 0; axis < 3; ++axis) {
      low[axis] = min_of(low[axis], other.low[axis]);
      high[axis] = max_of(high[axis], other.high[axis]);
      center.x[axis] += mass_fraction * (other.center.x[axis] - center.x[axis]);
    }
  }

  TORCHFOF_HD MassNode with_size() const {
    MassNode node = *this;
    node.size_squared = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const float side = max_of(high[axis] - center.x[axis], center.x[axis] - low[axis]);
      node.size_squared += side * side;
    }
    return node;
  }
};

struct ListTrees {
  BodyLeaf* leaves;
  LeafRange* ranges;
  MassNode* nodes;
  int64_t leaf_count;
  int64_t max_leaves;  // in one list

  // Returns the node that begins at `leaf`, lowering `level` while it has no right child.
  TORCHFOF_HD const MassNode& node(int64_t leaf, int& level, int64_t end) const {
    while (level > 0 && leaf + (int64_t{1} << (level - 1)) >= end) {
      --level;
    }
    return nodes[2 * leaf + (int64_t{1} << level) - 1];
  }
};

// Owns the memory of ListTrees. List h has the entries [offsets[h], offsets[h + 1]), at least one,
// and entry k is body chosen[k], or body k if `body_ids` is null.
struct OwnedListTrees {
  Buffer<BodyLeaf> leaves;
  Buffer<LeafRange> ranges;
  Buffer<MassNode> nodes;
  ListTrees trees;
};

struct Maximum {
  TORCHFOF_HD int64_t operator()(int64_t a, int64_t b) const { return max_of(a, b); }
};

template <class Backend>
OwnedListTrees build_list_trees(Backend& backend, const Body* bodies, const Index* body_ids,
                                const int64_t* offsets, int64_t lists) {
  const auto leaves_of = [=] TORCHFOF_HD(int64_t h) {
    return ceil_div(offsets[h + 1] - offsets[h], kLeafSlots);
  };
  const auto starts = backend.template allocate<int64_t>(lists + 1);
  int64_t* start = starts.data();
  backend.for_each(lists + 1,
                   [=] TORCHFOF_HD(int64_t h) { start[h] = h > 0 ? leaves_of(h - 1) : 0; });
  backend.inclusive_scan(start, lists + 1);
  const int64_t count = backend.read(start + lists);
  OwnedListTrees memory{backend.template allocate<BodyLeaf>(count),
                        backend.template allocate<LeafRange>(count),
                        backend.template allocate<MassNode>(2 * count),
                        {}};
  const ListTrees trees{memory.leaves.data(), memory.ranges.data(), memory.nodes.data(), count,
                        backend.reduce(lists, int64_t{0}, leaves_of, Maximum{})};
  memory.trees = trees;

  const auto fill = [=] TORCHFOF_HD(int64_t j) {
    const int64_t h = partition_point(0, lists, [&](int64_t k) { return start[k + 1] <= j; });
    const int64_t size = offsets[h + 1] - offsets[h];
    const int64_t leaves = start[h + 1] - start[h];
    const int64_t begin = offsets[h] + size * (j - start[h]) / leaves;
    const int64_t end = offsets[h] + size * (j + 1 - start[h]) / leaves;
    trees.ranges[j] = {static_cast<Index>(start[h]), static_cast<Index>(start[h + 1]),
                       static_cast<Index>(begin), static_cast<int32_t>(end - begin)};
    MassNode node{};
    for (int slot = 0; slot < kLeafSlots; ++slot) {
      const int64_t entry = min_of(begin + slot, end - 1);
      const Body body = bodies[body_ids != nullptr ? body_ids[entry] : entry];
      for (int axis = 0; axis < 3; ++axis) {
        trees.leaves[j].x[axis][slot] = body.x[axis];
      }
      trees.leaves[j].mass[slot] = begin + slot < end ? body.mass : 0;
      if (slot == 0) {
        node = MassNode::of(body);
      } else if (begin + slot < end) {
        node.include(MassNode::of(body));
      }
    }
    trees.nodes[2 * j] = node.with_size();
  };
  backend.for_each(count, fill, 256);

  for (int child_level = 0; (int64_t{1} << child_level) < trees.max_leaves; ++child_level) {
    backend.for_each(count, [=] TORCHFOF_HD(int64_t j) {
      const LeafRange range = trees.ranges[j];
      if (j > range.first_leaf && lowest_bit(j - range.first_leaf) == child_level) {
        int level = child_level;
        MassNode node = trees.node(j - (int64_t{1} << child_level), level, j);
        node.include(trees.node(j, level, range.end_leaf));
        trees.nodes[2 * j - 1] = node.with_size();
      }
    });
  }
  return memory;
}

// What bound/tree_walks.h computes for every slot of every leaf.
struct TreeWalk {
  enum Kind : uint8_t { kPotential, kSmoothing, kDenserNeighbors };

  Kind kind;
  ListTrees trees;
  float* values;   // per slot: minus the potential, or the smoothing length squared
  int32_t* links;  // for kDenserNeighbors, which reads `values`: [leaves, 2, kLeafSlots] entries
};

using LeafWalk = void (*)(const TreeWalk& walk, int64_t leaf);

// Returns the version for the instruction set in use.
LeafWalk leaf_walk();

}  // namespace torchfof
