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

// Names each particle's bundle: particles with one name are in one group in every sample. So a pair
// inside a bundle, as most are, is no pivot, and all pairs between two bundles are the same pivots.
template <class Backend>
Buffer<Index> bundles_of(Backend& backend, const LinkModel& model, const int32_t* groups) {
  const int64_t count = model.pairs.particles.count;
  const auto names = backend.template allocate<Index>(count);
  const auto elected = filled(backend, count, Index{0});
  Index* bundle = names.data();
  Index* leader = elected.data();
  // Particles that could be alike elect a leader. One that turns out to differ stays alone.
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    int32_t largest = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      largest = greater(largest, groups[i * model.samples + s]);
    }
    bundle[i] = lesser(static_cast<Index>(largest) / static_cast<Index>(model.samples),
                       static_cast<Index>(i));
    atomic_max(leader[bundle[i]], static_cast<Index>(i));
  });
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const Index first = leader[bundle[i]];
    int32_t difference = 0;
    for (int64_t s = 0; s < model.samples && first != i; ++s) {
      difference |= groups[i * model.samples + s] ^ groups[model.node(first, s)];
    }
    bundle[i] = difference == 0 ? first : static_cast<Index>(i);
  });
  return names;
}

TORCHFOF_HD inline uint64_t bundle_key(Index a, Index b) {
  return pivot_key(lesser(a, b), greater(a, b));
}

struct PivotQuery {
  const int32_t* groups;
  const int32_t* sizes;  // per node: of the group that it names
  int64_t min_members;
  bool of_links;      // (smaller group, larger group), where together they make a halo
  bool of_particles;  // (node not kept, a group that it has a link to)
};

// False if the set is too small.
template <class Backend>
bool collect_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query,
                    const Index* bundle, KeySet set) {
  const auto flag = filled(backend, 1, 0);
  int* full = flag.data();
  constexpr uint64_t kRemembered = 1 << 14;
  const auto memory = filled(backend, kRemembered, KeySet::kEmpty);
  uint64_t* recent = memory.data();
  const auto is_new = [=] TORCHFOF_HD(Index a, Index b) {
    if ((a > b) | (bundle[a] == bundle[b])) {
      return false;
    }
    const uint64_t key = bundle_key(bundle[a], bundle[b]);
    const uint64_t before = atomic_load(recent[mix_bits(key) % kRemembered]);
    atomic_store(recent[mix_bits(key) % kRemembered], key);
    // Whether a particle is a pivot depends on its own coins too.
    return before != key || query.of_particles;
  };
  const auto collect = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t own = query.groups[model.node(a.id, s)];
      const int64_t other = query.groups[model.node(b.id, s)];
      if (own == other) {
        continue;
      }
      const int64_t low = lesser(own, other);
      const int64_t high = greater(own, other);
      const bool pivots =
          low >= 0
              ? query.of_links && int64_t{query.sizes[low]} + query.sizes[high] >= query.min_members
              : query.of_particles && high >= 0 &&
                    model.coin(a.id, b.id, model.chance(squared)).heads(s);
      const uint64_t key = pivot_key(low >= 0 ? low : model.node(own < 0 ? a.id : b.id, s), high);
      if (pivots && atomic_load(*full) == 0 && set.find(key, true, 128) < 0) {
        atomic_store(*full, 1);
      }
    }
  };
  for_pairs(backend, model.pairs, is_new, collect);
  return backend.read(full) == 0;
}

// The keys, ascending.
template <class Backend>
Buffer<uint64_t> find_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query) {
  const auto bundles = bundles_of(backend, model, query.groups);
  for (int bits = lesser(bit_width(model.nodes() / 16 + 64), 30); bits <= 32;
       bits += 2 - bits % 2) {
    const auto slots = filled(backend, int64_t{1} << bits, KeySet::kEmpty);
    const KeySet set{slots.data(), (uint64_t{1} << bits) - 1};
    if (collect_pivots(backend, model, query, bundles.data(), set)) {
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
void pivot_gradient(Backend& backend, const LinkModel& model, const int32_t* groups,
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
  const auto sum_over_samples = [=] TORCHFOF_HD(Index a, Index b) {
    double sum = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t low = lesser(groups[model.node(a, s)], groups[model.node(b, s)]);
      const int64_t high = greater(groups[model.node(a, s)], groups[model.node(b, s)]);
      if (low != high && low >= 0 && static_cast<uint64_t>(high) < nodes &&
          (has_pivot[low] & has_pivot[high]) != 0) {
        sum += value[set.find(pivot_key(low, high), false, KeySet::kEmpty)];
      }
    }
    return sum;
  };

  // The sums of as many pairs of bundles as there is room for. Any thread would get the same bits.
  const auto bundles = bundles_of(backend, model, groups);
  const auto known_slots = filled(backend, slots.size(), KeySet::kEmpty);
  const auto known_sums = filled(backend, slots.size(), std::numeric_limits<double>::quiet_NaN());
  const KeySet known{known_slots.data(), set.mask};
  const Index* bundle = bundles.data();
  double* sums = known_sums.data();
  const auto by_logit = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double chance) {
    const int64_t slot = known.find(bundle_key(bundle[a.id], bundle[b.id]), true, 4);
    if (slot < 0) {
      return chance * sum_over_samples(a.id, b.id);
    }
    double sum = atomic_load(sums[slot]);
    if (sum != sum) {
      sum = sum_over_samples(a.id, b.id);
      atomic_store(sums[slot], sum);
    }
    return chance * sum;
  };
  const auto may_pivot = [=] TORCHFOF_HD(Index a, Index b) { return bundle[a] != bundle[b]; };
  pull_back_logits(backend, model, may_pivot, by_logit, result);
}

}  // namespace torchfof
