// Unbinds all candidates, from the innermost outwards. A body that is not bound to a candidate is
// offered to the one that encloses it.
#pragma once

#include "bound/run_walks.h"

namespace torchfof {

// A velocity with the Hubble flow, scaled so that a body is bound if |u|^2 / 2 < well_depth.
struct ScaledVelocity {
  float u[3];
};

struct Candidates {
  const Body* bodies;
  const ScaledVelocity* velocities;
  const int32_t* parent;
  const int32_t* height;
  int64_t count;  // of bodies; a candidate is identified by the body at its peak
  int64_t min_members;
  int32_t* owner;     // per body: its candidate, and in the end its halo or -1
  float* energy;      // per body: kinetic plus potential energy per mass, in units of |u|^2
  float* well_depth;  // per body: minus the potential, in the same units
};

// Sums over one leaf. After sum_over_leaves, a list's first leaf holds those of the whole list.
struct MomentumSums {
  double weight;
  double momentum[3];
  int64_t bound;
};

template <class Backend>
void sum_over_leaves(Backend& backend, const ListTrees& trees, MomentumSums* sums) {
  constexpr int64_t kFanIn = 64;
  for (int64_t stride = 1; stride < trees.max_leaves; stride *= kFanIn) {
    backend.for_each(trees.leaf_count, [=] TORCHFOF_HD(int64_t j) {
      const LeafRange range = trees.ranges[j];
      if (((j - range.first_leaf) & (stride * kFanIn - 1)) == 0) {
        MomentumSums sum = sums[j];
        const int64_t end = min_of<int64_t>(range.end_leaf, j + stride * kFanIn);
        for (int64_t k = j + stride; k < end; k += stride) {
          sum.weight += sums[k].weight;
          sum.bound += sums[k].bound;
          for (int axis = 0; axis < 3; ++axis) {
            sum.momentum[axis] += sums[k].momentum[axis];
          }
        }
        sums[j] = sum;
      }
    });
  }
}

// A list's rest frame is the mean velocity of all its bodies, mostly the slow ones, or the bound.
enum class Weighting : uint8_t { kAll, kSlow, kBound };

// Writes the energies in the frame that `previous` gives, and returns the sums for the next frame.
template <class Backend>
Buffer<MomentumSums> update_rest_frame(Backend& backend, const Candidates& state,
                                       const ListTrees& trees, const Index* body_ids,
                                       const float* well_depths, const MomentumSums* previous,
                                       Weighting weighting) {
  auto sums = backend.template allocate<MomentumSums>(trees.leaf_count);
  MomentumSums* leaf_sums = sums.data();
  const auto of_leaf = [=] TORCHFOF_HD(int64_t j) {
    const LeafRange range = trees.ranges[j];
    float frame[3] = {};
    if (previous != nullptr && previous[range.first_leaf].weight > 0) {
      for (int axis = 0; axis < 3; ++axis) {
        const MomentumSums& sum = previous[range.first_leaf];
        frame[axis] = static_cast<float>(sum.momentum[axis] / sum.weight);
      }
    }
    float total = 0;
    float momentum[3] = {};
    int bound = 0;
    for (int slot = 0; slot < range.count; ++slot) {
      const Index body = body_ids[range.first_entry + slot];
      const ScaledVelocity velocity = state.velocities[body];
      const float well_depth = well_depths[j * kLeafSlots + slot];
      float kinetic = 0;
      for (int axis = 0; axis < 3; ++axis) {
        kinetic += 0.5F * (velocity.u[axis] - frame[axis]) * (velocity.u[axis] - frame[axis]);
      }
      float weight = trees.leaves[j].mass[slot];
      if (weighting == Weighting::kSlow) {
        const float slowness = well_depth > 0 ? well_depth / (well_depth + kinetic) : 0;
        weight *= slowness * slowness;
      } else if (weighting == Weighting::kBound) {
        weight *= static_cast<float>(kinetic < well_depth);
        bound += static_cast<int>(kinetic < well_depth);
        state.energy[body] = kinetic - well_depth;
        state.well_depth[body] = well_depth;
      }
      total += weight;
      for (int axis = 0; axis < 3; ++axis) {
        momentum[axis] += weight * velocity.u[axis];
      }
    }
    leaf_sums[j] = {total, {momentum[0], momentum[1], momentum[2]}, bound};
  };
  backend.for_each(trees.leaf_count, of_leaf, 256);
  sum_over_leaves(backend, trees, leaf_sums);
  return sums;
}

// One iteration for the bodies in `entries`, which are sorted by candidate: finds the potential and
// the rest frame, and removes the unbound. Returns the entries that need another iteration.
template <class Backend>
Buffer<Index> unbind_once(Backend& backend, const Candidates& state, const Buffer<Index>& entries,
                          bool is_first) {
  // A candidate has converged when an iteration removes no more than one body in this many.
  constexpr int64_t kConvergedRatio = 100;
  const int64_t count = entries.size();
  const Index* body_ids = entries.data();
  const auto starts = backend.select(count, [=] TORCHFOF_HD(int64_t k) {
    return k == 0 || state.owner[body_ids[k]] != state.owner[body_ids[k - 1]];
  });
  const int64_t lists = starts.size();
  const auto offsets = backend.template allocate<int64_t>(lists + 1);
  int64_t* offset = offsets.data();
  const Index* start = starts.data();
  backend.for_each(lists + 1,
                   [=] TORCHFOF_HD(int64_t h) { offset[h] = h < lists ? start[h] : count; });
  const OwnedListTrees memory = build_list_trees(backend, state.bodies, body_ids, offset, lists);
  const ListTrees trees = memory.trees;
  const auto well_depths = walk_values(backend, TreeWalk::kPotential, trees);

  // At first the host's bodies pull a satellite's mean velocity away, perhaps so far that nothing
  // is bound. Favoring the slow ones leads back to the cold clump among them.
  const int slow_steps = is_first ? 2 : 0;
  const int bound_steps = is_first ? 2 : 1;
  Buffer<MomentumSums> sums;
  for (int step = 0; step < 1 + slow_steps + bound_steps; ++step) {
    const Weighting refined = step <= slow_steps ? Weighting::kSlow : Weighting::kBound;
    sums = update_rest_frame(backend, state, trees, body_ids, well_depths.data(), sums.data(),
                             step == 0 ? Weighting::kAll : refined);
  }

  const auto flags = backend.template allocate<uint8_t>(count);
  uint8_t* repeats = flags.data();
  const MomentumSums* leaf_sums = sums.data();
  const auto remove_unbound = [=] TORCHFOF_HD(int64_t j) {
    const LeafRange range = trees.ranges[j];
    const LeafRange last = trees.ranges[range.end_leaf - 1];
    const int64_t size =
        int64_t{last.first_entry} + last.count - trees.ranges[range.first_leaf].first_entry;
    const int64_t bound = leaf_sums[range.first_leaf].bound;
    for (int64_t k = range.first_entry; k < range.first_entry + range.count; ++k) {
      const bool stays = bound >= state.min_members && state.energy[body_ids[k]] < 0;
      repeats[k] = static_cast<uint8_t>(stays && (size - bound) * kConvergedRatio > size);
      if (!stays) {
        state.owner[body_ids[k]] = state.parent[state.owner[body_ids[k]]];
      }
    }
  };
  backend.for_each(trees.leaf_count, remove_unbound, 512);
  auto remaining = backend.select(count, [=] TORCHFOF_HD(int64_t k) { return repeats[k] != 0; });
  Index* entry = remaining.data();
  backend.for_each(remaining.size(), [=] TORCHFOF_HD(int64_t k) { entry[k] = body_ids[entry[k]]; });
  return remaining;
}

// A candidate is at most half as large as its parent, so there are fewer than log2 N heights.
template <class Backend>
void unbind(Backend& backend, const Candidates& state) {
  const auto height_of = [=] TORCHFOF_HD(int64_t i) { return int64_t{state.height[i]}; };
  const int64_t highest = backend.reduce(state.count, int64_t{-1}, height_of, Maximum{});
  for (int64_t height = 0; height <= highest; ++height) {
    auto entries = backend.select(state.count, [=] TORCHFOF_HD(int64_t i) {
      return state.owner[i] >= 0 && state.height[state.owner[i]] == height;
    });
    auto keys = backend.template allocate<Index>(entries.size());
    Index* key = keys.data();
    const Index* body = entries.data();
    backend.for_each(keys.size(), [=] TORCHFOF_HD(int64_t k) { key[k] = state.owner[body[k]]; });
    backend.sort_pairs(keys, entries, bit_width(state.count));
    keys.release();
    for (bool is_first = true; entries.size() > 0; is_first = false) {
      entries = unbind_once(backend, state, entries, is_first);
    }
  }
}

// One value per particle of the input, or -1 where it does not apply.
struct BoundHalos {
  int64_t* label;            // the smallest index in its halo
  int32_t* rank;             // 0 for the most bound in its halo
  int32_t* center_particle;  // at a label: the particle at that halo's potential minimum
};

struct HaloSummary {
  uint64_t center_particle;  // the bits of the largest well depth, then 31 for its particle
  Index inverted_label;      // 2^31 - 1 less the smallest index, so that atomic_max finds it
  Index start;
};

template <class Backend>
void write_bound_halos(Backend& backend, const Candidates& state, const int64_t* members,
                       int64_t particles, const BoundHalos& halos) {
  constexpr uint64_t kLow31 = (uint64_t{1} << 31) - 1;
  auto bodies =
      backend.select(state.count, [=] TORCHFOF_HD(int64_t i) { return state.owner[i] >= 0; });
  auto keys = backend.template allocate<uint64_t>(bodies.size());
  const auto table = full(backend, state.count, HaloSummary{});
  HaloSummary* summary = table.data();
  const Index* body = bodies.data();
  uint64_t* key = keys.data();
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    const Index i = body[k];
    const auto member = static_cast<uint64_t>(members[i]);
    key[k] =
        (static_cast<uint64_t>(state.owner[i]) << 31) | (kLow31 - float_to_bits(-state.energy[i]));
    atomic_max(summary[state.owner[i]].center_particle,
               (float_to_bits(state.well_depth[i]) << 31) | member);
    atomic_max(summary[state.owner[i]].inverted_label, static_cast<Index>(kLow31 - member));
  });
  backend.sort_pairs(keys, bodies, 31 + bit_width(state.count));
  body = bodies.data();
  key = keys.data();
  backend.for_each(particles, [=] TORCHFOF_HD(int64_t i) {
    halos.label[i] = halos.rank[i] = halos.center_particle[i] = -1;
  });
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    if (k == 0 || key[k] >> 31 != key[k - 1] >> 31) {
      HaloSummary& halo = summary[key[k] >> 31];
      halo.start = static_cast<Index>(k);
      halos.center_particle[kLow31 - halo.inverted_label] =
          static_cast<int32_t>(halo.center_particle & kLow31);
    }
  });
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    const HaloSummary halo = summary[key[k] >> 31];
    halos.label[members[body[k]]] = static_cast<int64_t>(kLow31 - halo.inverted_label);
    halos.rank[members[body[k]]] = static_cast<int32_t>(k - halo.start);
  });
}

}  // namespace torchfof
