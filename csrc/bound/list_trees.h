// A binary tree for each of many lists of bodies, which lie along a curve (bound/hilbert_sort.h).
//
// A list is cut into leaves of up to 16 bodies. A node of level l covers 2^l leaves, counted from
// the list's first. Leaf j is node 2j, and the node whose right child begins at leaf j is 2j - 1.
#pragma once

#include <cstring>

#include "core/backend.h"

namespace torchfof {

// They sort as the float does.
TORCHFOF_HD inline uint64_t bits_of(float positive) {
  uint32_t bits = 0;
  memcpy(&bits, &positive, sizeof bits);
  return bits;
}

TORCHFOF_HD inline float float_from_bits(uint32_t bits) {
  float value = 0;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// Relative to its list's center, in units of the distance at which softening ends.
struct Body {
  float x[3];
  float mass;
};

inline constexpr int kLeafSlots = 16;

// Slots beyond `count` repeat the last body, without its mass.
struct Leaf {
  float x[3][kLeafSlots];
  float mass[kLeafSlots];
};

struct LeafPlace {
  Index first_leaf;  // of its list
  Index end_leaf;
  Index first_entry;  // of its own
  int32_t count;
};

struct Node {
  float low[3];
  float high[3];
  Body center;
  float size_squared;  // from the center of mass to the farthest corner

  TORCHFOF_HD static Node of(const Body& body) {
    return {{body.x[0], body.x[1], body.x[2]}, {body.x[0], body.x[1], body.x[2]}, body, 0};
  }

  TORCHFOF_HD void include(const Node& other) {
    center.mass += other.center.mass;
    const float share = center.mass > 0 ? other.center.mass / center.mass : 0;
    for (int axis = 0; axis < 3; ++axis) {
      low[axis] = lesser(low[axis], other.low[axis]);
      high[axis] = greater(high[axis], other.high[axis]);
      center.x[axis] += share * (other.center.x[axis] - center.x[axis]);
    }
  }

  TORCHFOF_HD Node sized() const {
    Node node = *this;
    node.size_squared = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const float side = greater(high[axis] - center.x[axis], center.x[axis] - low[axis]);
      node.size_squared += side * side;
    }
    return node;
  }
};

struct ListTrees {
  Leaf* leaves;
  LeafPlace* places;
  Node* nodes;
  int64_t leaf_count;
  int64_t most_leaves;  // in one list

  // The node that begins at `leaf`. Lowers `level` while that has no right child before `end`.
  TORCHFOF_HD const Node& node(int64_t leaf, int& level, int64_t end) const {
    while (level > 0 && leaf + (int64_t{1} << (level - 1)) >= end) {
      --level;
    }
    return nodes[2 * leaf + (int64_t{1} << level) - 1];
  }
};

// Owns the memory of ListTrees. List h has the entries [offsets[h], offsets[h + 1]), at least one,
// and entry k is body chosen[k], or body k if `chosen` is null.
struct ListTreeMemory {
  Buffer<Leaf> leaves;
  Buffer<LeafPlace> places;
  Buffer<Node> nodes;
  ListTrees trees;
};

struct Greatest {
  TORCHFOF_HD int64_t operator()(int64_t a, int64_t b) const { return greater(a, b); }
};

template <class Backend>
ListTreeMemory build_list_trees(Backend& backend, const Body* bodies, const Index* chosen,
                                const int64_t* offsets, int64_t lists) {
  const auto leaves_of = [=] TORCHFOF_HD(int64_t h) {
    return divide_up(offsets[h + 1] - offsets[h], kLeafSlots);
  };
  const auto starts = backend.template allocate<int64_t>(lists + 1);
  int64_t* start = starts.data();
  backend.for_each(lists + 1,
                   [=] TORCHFOF_HD(int64_t h) { start[h] = h > 0 ? leaves_of(h - 1) : 0; });
  backend.inclusive_scan(start, lists + 1);
  const int64_t count = backend.read(start + lists);
  ListTreeMemory memory{backend.template allocate<Leaf>(count),
                        backend.template allocate<LeafPlace>(count),
                        backend.template allocate<Node>(2 * count),
                        {}};
  const ListTrees trees{memory.leaves.data(), memory.places.data(), memory.nodes.data(), count,
                        backend.reduce(lists, int64_t{0}, leaves_of, Greatest{})};
  memory.trees = trees;

  const auto fill = [=] TORCHFOF_HD(int64_t j) {
    const int64_t h = partition_point(0, lists, [&](int64_t k) { return start[k + 1] <= j; });
    const int64_t size = offsets[h + 1] - offsets[h];
    const int64_t parts = start[h + 1] - start[h];
    const int64_t begin = offsets[h] + size * (j - start[h]) / parts;
    const int64_t end = offsets[h] + size * (j + 1 - start[h]) / parts;
    trees.places[j] = {static_cast<Index>(start[h]), static_cast<Index>(start[h + 1]),
                       static_cast<Index>(begin), static_cast<int32_t>(end - begin)};
    Node node{};
    for (int slot = 0; slot < kLeafSlots; ++slot) {
      const int64_t entry = lesser(begin + slot, end - 1);
      const Body body = bodies[chosen != nullptr ? chosen[entry] : entry];
      for (int axis = 0; axis < 3; ++axis) {
        trees.leaves[j].x[axis][slot] = body.x[axis];
      }
      trees.leaves[j].mass[slot] = begin + slot < end ? body.mass : 0;
      if (slot == 0) {
        node = Node::of(body);
      } else if (begin + slot < end) {
        node.include(Node::of(body));
      }
    }
    trees.nodes[2 * j] = node.sized();
  };
  backend.for_each(count, fill, 256);

  for (int below = 0; (int64_t{1} << below) < trees.most_leaves; ++below) {
    backend.for_each(count, [=] TORCHFOF_HD(int64_t j) {
      const LeafPlace place = trees.places[j];
      if (j > place.first_leaf && lowest_bit(j - place.first_leaf) == below) {
        int level = below;
        Node node = trees.node(j - (int64_t{1} << below), level, j);
        node.include(trees.node(j, level, place.end_leaf));
        trees.nodes[2 * j - 1] = node.sized();
      }
    });
  }
  return memory;
}

// What bound/tree_walks.h computes for every slot of every leaf.
struct Walk {
  enum Kind : uint8_t { kPotential, kSmoothing, kAscent };

  Kind kind;
  ListTrees trees;
  float* values;   // per slot: the potential's depth, or the smoothing length squared
  int32_t* links;  // for kAscent, which reads `values`: per leaf, two rows of entries
};

using LeafWalk = void (*)(const Walk& walk, int64_t leaf);

// In cpu/packets: that for the instruction set in use, and each of them.
LeafWalk leaf_walk();
void walk_leaf_avx512(const Walk& walk, int64_t leaf);
void walk_leaf_avx2(const Walk& walk, int64_t leaf);

}  // namespace torchfof
