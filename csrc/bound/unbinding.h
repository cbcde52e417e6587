// Unbinds all candidates, from the innermost outwards. What one loses goes to that around it.
#pragma once

#include "bound/run_walks.h"

namespace torchfof {

// With the Hubble flow, in units in which a body is bound below |u|^2 / 2 = depth.
struct Velocity {
  float u[3];
};

struct Candidates {
  const Body* bodies;
  const Velocity* velocities;
  const int32_t* parent;
  const int32_t* height;
  int64_t count;  // of bodies, which also name the candidates
  int64_t least;
  int32_t* owner;  // per body: its candidate, and in the end its halo or -1
  float* energy;   // per body, in its halo
  float* depth;    // likewise
};

// Sums over a leaf, and after `add_up` over the whole list, in its first leaf.
struct Flow {
  double weight;
  double momentum[3];
  int64_t bound;
};

template <class Backend>
void add_up(Backend& backend, const ListTrees& trees, Flow* flows) {
  constexpr int64_t kFan = 64;
  for (int64_t stride = 1; stride < trees.most_leaves; stride *= kFan) {
    backend.for_each(trees.leaf_count, [=] TORCHFOF_HD(int64_t j) {
      const LeafPlace place = trees.places[j];
      if (((j - place.first_leaf) & (stride * kFan - 1)) == 0) {
        Flow sum = flows[j];
        const int64_t end = lesser<int64_t>(place.end_leaf, j + stride * kFan);
        for (int64_t k = j + stride; k < end; k += stride) {
          sum.weight += flows[k].weight;
          sum.bound += flows[k].bound;
          for (int axis = 0; axis < 3; ++axis) {
            sum.momentum[axis] += flows[k].momentum[axis];
          }
        }
        flows[j] = sum;
      }
    });
  }
}

// Which bodies a list's rest frame is the mean of: all, the slow ones above all, or the bound.
enum class Weighting : uint8_t { kAll, kSlow, kBound };

// Writes the energies in the frame that `before` gives, and returns the sums for the next frame.
template <class Backend>
Buffer<Flow> next_frame(Backend& backend, const Candidates& all, const ListTrees& trees,
                        const Index* chosen, const float* depths, const Flow* before,
                        Weighting weighting) {
  auto flows = backend.template allocate<Flow>(trees.leaf_count);
  Flow* flow = flows.data();
  const auto of_leaf = [=] TORCHFOF_HD(int64_t j) {
    const LeafPlace place = trees.places[j];
    float frame[3] = {};
    if (before != nullptr && before[place.first_leaf].weight > 0) {
      for (int axis = 0; axis < 3; ++axis) {
        const Flow& sum = before[place.first_leaf];
        frame[axis] = static_cast<float>(sum.momentum[axis] / sum.weight);
      }
    }
    float total = 0;
    float momentum[3] = {};
    int bound = 0;
    for (int slot = 0; slot < place.count; ++slot) {
      const Index body = chosen[place.first_entry + slot];
      const Velocity velocity = all.velocities[body];
      const float depth = depths[j * kLeafSlots + slot];
      float kinetic = 0;
      for (int axis = 0; axis < 3; ++axis) {
        kinetic += 0.5F * (velocity.u[axis] - frame[axis]) * (velocity.u[axis] - frame[axis]);
      }
      float weight = trees.leaves[j].mass[slot];
      if (weighting == Weighting::kSlow) {
        const float slowness = depth > 0 ? depth / (depth + kinetic) : 0;
        weight *= slowness * slowness;
      } else if (weighting == Weighting::kBound) {
        weight *= static_cast<float>(kinetic < depth);
        bound += static_cast<int>(kinetic < depth);
        all.energy[body] = kinetic - depth;
        all.depth[body] = depth;
      }
      total += weight;
      for (int axis = 0; axis < 3; ++axis) {
        momentum[axis] += weight * velocity.u[axis];
      }
    }
    flow[j] = {total, {momentum[0], momentum[1], momentum[2]}, bound};
  };
  backend.for_each(trees.leaf_count, of_leaf, 256);
  add_up(backend, trees, flow);
  return flows;
}

// One turn for the bodies in `entries`, which lie candidate by candidate: a new potential, a rest
// frame, and the loss of the unbound. Returns the entries that need another turn.
template <class Backend>
Buffer<Index> unbind_once(Backend& backend, const Candidates& all, const Buffer<Index>& entries,
                          bool is_first) {
  // A candidate has settled when a turn takes no more than one body in this many.
  constexpr int64_t kSettled = 100;
  const int64_t count = entries.size();
  const Index* chosen = entries.data();
  const auto heads = backend.select(count, [=] TORCHFOF_HD(int64_t k) {
    return k == 0 || all.owner[chosen[k]] != all.owner[chosen[k - 1]];
  });
  const int64_t lists = heads.size();
  const auto offsets = backend.template allocate<int64_t>(lists + 1);
  int64_t* offset = offsets.data();
  const Index* head = heads.data();
  backend.for_each(lists + 1,
                   [=] TORCHFOF_HD(int64_t h) { offset[h] = h < lists ? head[h] : count; });
  const ListTreeMemory memory = build_list_trees(backend, all.bodies, chosen, offset, lists);
  const ListTrees trees = memory.trees;
  const auto depths = walk_values(backend, Walk::kPotential, trees);

  // At first the host's bodies pull a satellite's mean velocity away, perhaps so far that nothing
  // is bound. Favoring the slow ones leads back to the cold clump among them.
  const int slow_steps = is_first ? 2 : 0;
  Buffer<Flow> flows;
  for (int step = 0; step < (is_first ? slow_steps + 3 : 2); ++step) {
    const Weighting later = step <= slow_steps ? Weighting::kSlow : Weighting::kBound;
    flows = next_frame(backend, all, trees, chosen, depths.data(), flows.data(),
                       step == 0 ? Weighting::kAll : later);
  }

  const auto flags = backend.template allocate<uint8_t>(count);
  uint8_t* goes_on = flags.data();
  const Flow* flow = flows.data();
  const auto judge = [=] TORCHFOF_HD(int64_t j) {
    const LeafPlace place = trees.places[j];
    const LeafPlace last = trees.places[place.end_leaf - 1];
    const int64_t size =
        int64_t{last.first_entry} + last.count - trees.places[place.first_leaf].first_entry;
    const int64_t bound = flow[place.first_leaf].bound;
    for (int64_t k = place.first_entry; k < place.first_entry + place.count; ++k) {
      const bool stays = bound >= all.least && all.energy[chosen[k]] < 0;
      goes_on[k] = static_cast<uint8_t>(stays && (size - bound) * kSettled > size);
      if (!stays) {
        all.owner[chosen[k]] = all.parent[all.owner[chosen[k]]];
      }
    }
  };
  backend.for_each(trees.leaf_count, judge, 512);
  auto rest = backend.select(count, [=] TORCHFOF_HD(int64_t k) { return goes_on[k] != 0; });
  Index* entry = rest.data();
  backend.for_each(rest.size(), [=] TORCHFOF_HD(int64_t k) { entry[k] = chosen[entry[k]]; });
  return rest;
}

// A candidate is at most half of that around it, so there are fewer than log2 N heights.
template <class Backend>
void unbind(Backend& backend, const Candidates& all) {
  const auto height_of = [=] TORCHFOF_HD(int64_t i) { return int64_t{all.height[i]}; };
  const int64_t highest = backend.reduce(all.count, int64_t{-1}, height_of, Greatest{});
  for (int64_t height = 0; height <= highest; ++height) {
    auto entries = backend.select(all.count, [=] TORCHFOF_HD(int64_t i) {
      return all.owner[i] >= 0 && all.height[all.owner[i]] == height;
    });
    auto keys = backend.template allocate<Index>(entries.size());
    Index* key = keys.data();
    const Index* body = entries.data();
    backend.for_each(keys.size(), [=] TORCHFOF_HD(int64_t k) { key[k] = all.owner[body[k]]; });
    backend.sort_pairs(keys, entries, bit_width(all.count));
    keys.release();
    for (bool is_first = true; entries.size() > 0; is_first = false) {
      entries = unbind_once(backend, all, entries, is_first);
    }
  }
}

// Per particle of the input, with -1 where there is nothing to say.
struct BoundHalos {
  int64_t* label;    // the smallest index in its halo
  int32_t* rank;     // 0 for the most bound in its halo
  int32_t* deepest;  // at a label: the particle at that halo's potential minimum
};

struct Extremes {
  uint64_t deepest;  // the bits of its depth, above its particle
  Index smallest;    // 2^31 - 1 less the index
  Index start;
};

template <class Backend>
void describe_halos(Backend& backend, const Candidates& all, const int64_t* members,
                    int64_t particles, const BoundHalos& halos) {
  constexpr uint64_t kLow = (uint64_t{1} << 31) - 1;
  auto bodies = backend.select(all.count, [=] TORCHFOF_HD(int64_t i) { return all.owner[i] >= 0; });
  auto keys = backend.template allocate<uint64_t>(bodies.size());
  const auto table = filled(backend, all.count, Extremes{});
  Extremes* of = table.data();
  const Index* body = bodies.data();
  uint64_t* key = keys.data();
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    const Index i = body[k];
    const auto member = static_cast<uint64_t>(members[i]);
    key[k] = (static_cast<uint64_t>(all.owner[i]) << 31) | (kLow - bits_of(-all.energy[i]));
    atomic_max(of[all.owner[i]].deepest, (bits_of(all.depth[i]) << 31) | member);
    atomic_max(of[all.owner[i]].smallest, static_cast<Index>(kLow - member));
  });
  backend.sort_pairs(keys, bodies, 31 + bit_width(all.count));
  body = bodies.data();
  key = keys.data();
  backend.for_each(particles, [=] TORCHFOF_HD(int64_t i) {
    halos.label[i] = halos.rank[i] = halos.deepest[i] = -1;
  });
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    if (k == 0 || key[k] >> 31 != key[k - 1] >> 31) {
      Extremes& halo = of[key[k] >> 31];
      halo.start = static_cast<Index>(k);
      halos.deepest[kLow - halo.smallest] = static_cast<int32_t>(halo.deepest & kLow);
    }
  });
  backend.for_each(bodies.size(), [=] TORCHFOF_HD(int64_t k) {
    const Extremes halo = of[key[k] >> 31];
    halos.label[members[body[k]]] = static_cast<int64_t>(kLow - halo.smallest);
    halos.rank[members[body[k]]] = static_cast<int32_t>(k - halo.start);
  });
}

}  // namespace torchfof
