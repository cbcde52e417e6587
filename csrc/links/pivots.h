// Pivots: the groups of a sample that one more link, or one more particle, would join.
#pragma once

#include "links/sampling.h"

namespace torchfof {

// A set of keys with open addressing, so that memory follows the pivots and not their pairs.
struct KeySet {
  static constexpr uint64_t kEmpty = ~uint64_t{0};

  uint64_t* slots;
  uint64_t mask;

  // The slot that holds the key, or the empty one where it would go; -1 after `patience` others.
  TORCHFOF_HD int64_t find(uint64_t key, bool insert, uint64_t patience) const {
    for (uint64_t step = 0, start = mix_bits(key); step < patience; ++step) {
      const uint64_t slot = (start + step) & mask;
      if (insert && atomic_load(slots[slot]) == kEmpty) {
        compare_and_swap(slots[slot], kEmpty, key);
      }
      if (const uint64_t seen = atomic_load(slots[slot]); seen == key || seen == kEmpty) {
        return static_cast<int64_t>(slot);
      }
    }
    return -1;
  }
};

TORCHFOF_HD inline uint64_t pivot_key(int64_t first, int64_t second) {
  return (static_cast<uint64_t>(first) << 32) | static_cast<uint64_t>(second);
}

struct PivotQuery {
  const int64_t* groups;
  const int64_t* sizes;  // per node: of the group that it names
  int64_t min_members;
  bool of_links;      // (smaller group, larger group), where together they make a halo
  bool of_particles;  // (node not kept, a group that it has a link to)
};

// False if the set is too small.
template <class Backend>
bool collect_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query, KeySet set) {
  const auto flag = filled(backend, 1, 0);
  int* full = flag.data();
  const auto collect = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t own = query.groups[model.node(a, s)];
      const int64_t other = query.groups[model.node(b, s)];
      if (own >= other) {
        continue;
      }
      const bool pivots =
          own >= 0
              ? query.of_links && query.sizes[own] + query.sizes[other] >= query.min_members
              : query.of_particles && Coin(model.seed, a.id, b.id, model.chance(squared)).heads(s);
      const uint64_t key = pivot_key(own >= 0 ? own : model.node(a, s), other);
      if (pivots && atomic_load(*full) == 0 && set.find(key, true, 128) < 0) {
        atomic_store(*full, 1);
      }
    }
  };
  for_pairs(backend, model.pairs, collect);
  return backend.read(full) == 0;
}

// The keys, ascending.
template <class Backend>
Buffer<uint64_t> find_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query) {
  for (int bits = lesser(bit_width(model.nodes() / 4 + 64), 30); bits <= 32; bits += 2 - bits % 2) {
    const auto slots = filled(backend, int64_t{1} << bits, KeySet::kEmpty);
    const KeySet set{slots.data(), (uint64_t{1} << bits) - 1};
    if (collect_pivots(backend, model, query, set)) {
      auto places = backend.select(
          slots.size(), [=] TORCHFOF_HD(int64_t k) { return set.slots[k] != KeySet::kEmpty; });
      auto keys = backend.template allocate<uint64_t>(places.size());
      uint64_t* key = keys.data();
      const Index* place = places.data();
      backend.for_each(keys.size(), [=] TORCHFOF_HD(int64_t k) { key[k] = set.slots[place[k]]; });
      backend.sort_pairs(keys, places, 32 + bit_width(model.nodes()));
      return keys;
    }
  }
  throw std::invalid_argument(
      "there are more pivots than can be indexed; draw fewer samples a call");
}

// Each pivot stands for the sum of softplus(logit) over the pairs between its two groups.
template <class Backend>
void pivot_gradient(Backend& backend, const LinkModel& model, const int64_t* groups,
                    const int64_t* keys, const double* incoming, int64_t count, double* result) {
  const auto slots = filled(backend, int64_t{2} << bit_width(count), KeySet::kEmpty);
  const auto values = filled(backend, slots.size(), 0.0);
  const KeySet set{slots.data(), static_cast<uint64_t>(slots.size()) - 1};
  const auto flags = filled(backend, model.nodes(), uint8_t{0});
  double* value = values.data();
  uint8_t* has_pivot = flags.data();  // most groups have none, and this spares them the table
  const auto nodes = static_cast<uint64_t>(model.nodes());
  backend.for_each(count, [=] TORCHFOF_HD(int64_t k) {
    const auto key = static_cast<uint64_t>(keys[k]);
    value[set.find(key, true, KeySet::kEmpty)] = incoming[k];
    raise_flag(has_pivot[lesser(key >> 32, nodes - 1)]);
    raise_flag(has_pivot[lesser(key & 0xffffffffU, nodes - 1)]);
  });
  const auto by_logit = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double chance) {
    double sum = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t low = lesser(groups[model.node(a, s)], groups[model.node(b, s)]);
      const int64_t high = greater(groups[model.node(a, s)], groups[model.node(b, s)]);
      if (low != high && low >= 0 && static_cast<uint64_t>(high) < nodes &&
          (has_pivot[low] & has_pivot[high]) != 0) {
        sum += value[set.find(pivot_key(low, high), false, KeySet::kEmpty)];
      }
    }
    return chance * sum;
  };
  pull_back_logits(backend, model, by_logit, result);
}

}  // namespace torchfof
