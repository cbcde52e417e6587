// Pivots: pairs of groups in a sample that one more link, or one more particle, would join. The
// pivotal gradient estimator sums over them.
#pragma once

#include "links/sampling.h"

namespace torchfof {

// A set of keys with open addressing, so that memory follows the pivots and not their pairs.
struct KeySet {
  static constexpr uint64_t kEmpty = ~uint64_t{0};

  uint64_t* slots;
  uint64_t mask;

  // Returns the key's slot, or the empty one where it would go, or -1 after `max_probes` tries.
  TORCHFOF_HD int64_t find(uint64_t key, bool insert, uint64_t max_probes) const {
    for (uint64_t step = 0, start = mix_bits(key); step < max_probes; ++step) {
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

// Labels equivalence classes of particles that share a group in every sample. A pair inside a
// class, as most are, is no pivot, and all pairs between two classes give the same pivots.
template <class Backend>
Buffer<Index> find_classes(Backend& backend, const LinkModel& model, const int32_t* groups) {
  const int64_t count = model.pairs.particles.count;
  const auto labels = backend.template allocate<Index>(count);
  const auto leaders = full(backend, count, Index{0});
  Index* class_of = labels.data();
  Index* leader = leaders.data();
  // Particles that could be equivalent choose a leader. One that differs from it stays alone.
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    int32_t largest = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      largest = max_of(largest, groups[i * model.samples + s]);
    }
    class_of[i] = min_of(static_cast<Index>(largest) / static_cast<Index>(model.samples),
                         static_cast<Index>(i));
    atomic_max(leader[class_of[i]], static_cast<Index>(i));
  });
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const Index first = leader[class_of[i]];
    int32_t difference = 0;
    for (int64_t s = 0; s < model.samples && first != i; ++s) {
      difference |= groups[i * model.samples + s] ^ groups[model.node(first, s)];
    }
    class_of[i] = difference == 0 ? first : static_cast<Index>(i);
  });
  return labels;
}

TORCHFOF_HD inline uint64_t class_pair_key(Index a, Index b) {
  return pivot_key(min_of(a, b), max_of(a, b));
}

struct PivotQuery {
  const int32_t* groups;
  const int32_t* sizes;  // per node: the size of the group with that label
  int64_t min_members;
  bool of_links;      // find (lower label, higher label) of groups that together make a halo
  bool of_particles;  // find (node that was not kept, a group that it has a link to)
};

// Inserts the key of every pivot into `set`. Returns false if the set is too small.
template <class Backend>
bool collect_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query,
                    const Index* class_of, KeySet set) {
  constexpr uint64_t kMaxProbes = 128;  // a longer chain means that the set is nearly full
  const auto flag = full(backend, 1, 0);
  int* overflowed = flag.data();
  constexpr uint64_t kCacheSize = 1 << 14;
  const auto cache = full(backend, kCacheSize, KeySet::kEmpty);
  uint64_t* recent = cache.data();
  const auto is_new = [=] TORCHFOF_HD(Index a, Index b) {
    if ((a > b) | (class_of[a] == class_of[b])) {
      return false;
    }
    const uint64_t key = class_pair_key(class_of[a], class_of[b]);
    const uint64_t before = atomic_load(recent[mix_bits(key) % kCacheSize]);
    atomic_store(recent[mix_bits(key) % kCacheSize], key);
    // Whether a particle is a pivot also depends on its own random draws.
    return before != key || query.of_particles;
  };
  const auto collect = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t own = query.groups[model.node(a.id, s)];
      const int64_t other = query.groups[model.node(b.id, s)];
      if (own == other) {
        continue;
      }
      const int64_t low = min_of(own, other);
      const int64_t high = max_of(own, other);
      const bool both_kept = low >= 0;
      const bool is_pivot =
          both_kept
              ? query.of_links && int64_t{query.sizes[low]} + query.sizes[high] >= query.min_members
              : query.of_particles && high >= 0 &&
                    model.bernoulli(a.id, b.id, model.prob(squared)).draw(s);
      const uint64_t key = pivot_key(both_kept ? low : model.node(own < 0 ? a.id : b.id, s), high);
      if (is_pivot && atomic_load(*overflowed) == 0 && set.find(key, true, kMaxProbes) < 0) {
        atomic_store(*overflowed, 1);
      }
    }
  };
  for_pairs(backend, model.pairs, is_new, collect);
  return backend.read(overflowed) == 0;
}

// Returns the pivots' keys in ascending order. The hash set is enlarged until they all fit.
template <class Backend>
Buffer<uint64_t> find_pivots(Backend& backend, const LinkModel& model, const PivotQuery& query) {
  const auto classes = find_classes(backend, model, query.groups);
  const int initial_bits = min_of(bit_width(model.nodes() / 16 + 64), 30);
  for (int bits = initial_bits; bits <= 32; bits += 2 - bits % 2) {  // on to the next even number

    const auto slots = full(backend, int64_t{1} << bits, KeySet::kEmpty);
    const KeySet set{slots.data(), (uint64_t{1} << bits) - 1};
    if (collect_pivots(backend, model, query, classes.data(), set)) {
      auto indices = backend.select(
          slots.size(), [=] TORCHFOF_HD(int64_t k) { return set.slots[k] != KeySet::kEmpty; });
      const Index* index = indices.data();
      const auto key = [=] TORCHFOF_HD(int64_t k) { return set.slots[index[k]]; };
      auto keys = tabulate<uint64_t>(backend, indices.size(), key);
      backend.sort_pairs(keys, indices, 32 + bit_width(model.nodes()));
      return keys;
    }
  }
  throw std::invalid_argument(
      "there are more pivots than can be indexed; draw fewer samples a call");
}

// Each pivot stands for the sum of softplus(logit) over the pairs between its two groups.
template <class Backend>
void pivot_gradient(Backend& backend, const LinkModel& model, const int32_t* groups,
                    const int64_t* keys, const double* grad_pivots, int64_t count, double* result) {
  const auto slots = full(backend, int64_t{2} << bit_width(count), KeySet::kEmpty);
  const auto values = full(backend, slots.size(), 0.0);
  const KeySet set{slots.data(), static_cast<uint64_t>(slots.size()) - 1};
  const auto flags = full(backend, model.nodes(), uint8_t{0});
  double* value = values.data();
  uint8_t* has_pivot = flags.data();  // most groups have none, and skip the table
  const auto nodes = static_cast<uint64_t>(model.nodes());
  backend.for_each(count, [=] TORCHFOF_HD(int64_t k) {
    const auto key = static_cast<uint64_t>(keys[k]);
    value[set.find(key, true, KeySet::kEmpty)] = grad_pivots[k];
    set_flag(has_pivot[min_of(key >> 32, nodes - 1)]);
    set_flag(has_pivot[min_of(key & 0xffffffffU, nodes - 1)]);
  });
  const auto sum_over_samples = [=] TORCHFOF_HD(Index a, Index b) {
    double sum = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      const int64_t low = min_of(groups[model.node(a, s)], groups[model.node(b, s)]);
      const int64_t high = max_of(groups[model.node(a, s)], groups[model.node(b, s)]);
      if (low != high && low >= 0 && static_cast<uint64_t>(high) < nodes &&
          (has_pivot[low] & has_pivot[high]) != 0) {
        sum += value[set.find(pivot_key(low, high), false, KeySet::kEmpty)];
      }
    }
    return sum;
  };

  // Caches the sums of as many pairs of classes as fit. Any thread would compute the same bits.
  const auto classes = find_classes(backend, model, groups);
  const auto cached_slots = full(backend, slots.size(), KeySet::kEmpty);
  const auto cached_sums = full(backend, slots.size(), std::numeric_limits<double>::quiet_NaN());
  const KeySet cached{cached_slots.data(), set.mask};
  const Index* class_of = classes.data();
  double* sums = cached_sums.data();
  const auto grad_logit = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double prob) {
    const int64_t slot = cached.find(class_pair_key(class_of[a.id], class_of[b.id]), true, 4);
    if (slot < 0) {
      return prob * sum_over_samples(a.id, b.id);
    }
    double sum = atomic_load(sums[slot]);
    if (sum != sum) {
      sum = sum_over_samples(a.id, b.id);
      atomic_store(sums[slot], sum);
    }
    return prob * sum;
  };
  const auto may_pivot = [=] TORCHFOF_HD(Index a, Index b) { return class_of[a] != class_of[b]; };
  backward_logits(backend, model, may_pivot, grad_logit, result);
}

}  // namespace torchfof
