// Runs the walks of bound/tree_walks.h on a backend, and returns the potential within each list.
#pragma once

#include "bound/tree_walks.h"

namespace torchfof {

struct ScalarLanes {
  using Floats = float;
  using Ints = int32_t;
  TORCHFOF_HD static float fma(float a, float b, float c) { return fmaf(a, b, c); }

  template <class Comparison>
  TORCHFOF_HD static bool any(Comparison holds) {
    return holds;
  }
};

struct ScalarWalk {
  TreeWalk walk;

  TORCHFOF_HD void operator()(int64_t slot) const {
    const auto lane = static_cast<int>(slot % kLeafSlots);
    if (lane < walk.trees.ranges[slot / kLeafSlots].count) {
      WalkPacket<ScalarLanes>::run(walk, slot / kLeafSlots, lane);
    }
  }
};

template <class Backend>
void walk_all(Backend& backend, const TreeWalk& walk) {
  if constexpr (Backend::kIsGpu) {
    backend.for_each(walk.trees.leaf_count * kLeafSlots, ScalarWalk{walk});
  } else {
    const LeafWalk run = leaf_walk();
    backend.for_each(walk.trees.leaf_count, [=](int64_t leaf) { run(walk, leaf); }, 16);
  }
}

// Returns the value of each slot for a kPotential or kSmoothing walk.
template <class Backend>
Buffer<float> walk_values(Backend& backend, TreeWalk::Kind kind, const ListTrees& trees) {
  auto values = backend.template allocate<float>(trees.leaf_count * kLeafSlots);
  walk_all(backend, {kind, trees, values.data(), nullptr});
  return values;
}

template <class Backend>
void compute_potentials(Backend& backend, const ListTrees& trees, float* well_depths) {
  const auto values = walk_values(backend, TreeWalk::kPotential, trees);
  const float* value = values.data();
  const auto copy = [=] TORCHFOF_HD(int64_t j) {
    for (int slot = 0; slot < trees.ranges[j].count; ++slot) {
      well_depths[trees.ranges[j].first_entry + slot] = value[j * kLeafSlots + slot];
    }
  };
  backend.for_each(trees.leaf_count, copy, 1024);
}

}  // namespace torchfof
