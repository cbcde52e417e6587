// Runs the walks of bound/tree_walks.h on a backend, and gives the potential within each list.
#pragma once

#include "bound/tree_walks.h"

namespace torchfof {

struct OneLane {
  using Floats = float;
  using Ints = int32_t;
  TORCHFOF_HD static float fma(float a, float b, float c) { return fmaf(a, b, c); }

  template <class Comparison>
  TORCHFOF_HD static bool any(Comparison holds) {
    return holds;
  }
};

struct WalkOneLane {
  Walk walk;

  TORCHFOF_HD void operator()(int64_t slot) const {
    const auto lane = static_cast<int>(slot % kLeafSlots);
    if (lane < walk.trees.places[slot / kLeafSlots].count) {
      Packet<OneLane>::run(walk, slot / kLeafSlots, lane);
    }
  }
};

template <class Backend>
void walk_all(Backend& backend, const Walk& walk) {
  if constexpr (Backend::kDevice) {
    backend.for_each(walk.trees.leaf_count * kLeafSlots, WalkOneLane{walk});
  } else {
    const LeafWalk run = leaf_walk();
    backend.for_each(walk.trees.leaf_count, [=](int64_t leaf) { run(walk, leaf); }, 16);
  }
}

// Per slot, what a walk that needs no input gives.
template <class Backend>
Buffer<float> walk_values(Backend& backend, Walk::Kind kind, const ListTrees& trees) {
  auto values = backend.template allocate<float>(trees.leaf_count * kLeafSlots);
  walk_all(backend, {kind, trees, values.data(), nullptr});
  return values;
}

template <class Backend>
void find_depths(Backend& backend, const ListTrees& trees, float* depths) {
  const auto values = walk_values(backend, Walk::kPotential, trees);
  const float* value = values.data();
  const auto copy = [=] TORCHFOF_HD(int64_t j) {
    for (int slot = 0; slot < trees.places[j].count; ++slot) {
      depths[trees.places[j].first_entry + slot] = value[j * kLeafSlots + slot];
    }
  };
  backend.for_each(trees.leaf_count, copy, 1024);
}

}  // namespace torchfof
