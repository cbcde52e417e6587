// Links drawn at random (Horowitz & Bayer, Eq. 8), and the gradient of their log-probability.
//
// Particle i of sample s is node i * samples + s, so that one pair's samples share cache lines.
#pragma once

#include "core/union_find.h"
#include "links/pairs.h"

namespace torchfof {

TORCHFOF_HD inline double sigmoid(double logit) { return 1 / (1 + std::exp(-logit)); }

// A Bernoulli variable from a counter-based generator. Any pass, on any device, can repeat a draw
// from the seed, the pair and the sample alone.
struct Bernoulli {
  uint64_t stream;
  uint64_t threshold;

  TORCHFOF_HD Bernoulli(uint64_t seed, Index a, Index b, double prob)
      : stream(mix_bits(seed ^ mix_bits((uint64_t{min_of(a, b)} << 32) | max_of(a, b)))),
        threshold(prob > 0 ? static_cast<uint64_t>(prob * 0x1p53) : 0) {}

  TORCHFOF_HD bool draw(int64_t sample) const {
    // This is splitmix64, whose increment is 2^64 over the golden ratio. Its top 53 bits count.
    return mix_bits(stream + static_cast<uint64_t>(sample) * 0x9e3779b97f4a7c15ULL) >> 11 <
           threshold;
  }
};

struct LinkModel {
  CandidatePairs pairs;
  double length;  // the linking length, in the units of the positions
  double alpha;   // the steepness of the link probability; dimensionless
  uint64_t seed;
  int64_t samples;
  const int64_t* ids = nullptr;  // if the particles are a subset: their original indices

  int64_t nodes() const { return pairs.particles.count * samples; }
  TORCHFOF_HD int64_t node(Index particle, int64_t s) const { return particle * samples + s; }

  // With a == b, the variable decides whether that particle is kept.
  TORCHFOF_HD Bernoulli bernoulli(Index a, Index b, double prob) const {
    const auto id = [&](Index i) { return ids != nullptr ? static_cast<Index>(ids[i]) : i; };
    return {seed, id(a), id(b), prob};
  }

  TORCHFOF_HD double prob(double squared) const {
    return sigmoid(alpha * (1 - squared / (length * length)));
  }
};

// The group label of a particle that was not kept.
inline constexpr int32_t kDropped = -1;

// Joins two particles in the samples that draw their link. True if they are now joined in all.
TORCHFOF_HD inline bool link_in_samples(const LinkModel& model, UnionFind forest, Index a, Index b,
                                        const Bernoulli& bernoulli) {
  bool joined_in_all = true;
  // Samples are handled as bit masks, since a branch on a random draw cannot be predicted.
  for (int64_t first = 0; first < model.samples; first += 32) {
    const auto i = static_cast<Index>(model.node(a, first));
    const auto j = static_cast<Index>(model.node(b, first));
    uint32_t unjoined = 0;
    uint32_t dropped = 0;
    for (int64_t s = min_of<int64_t>(model.samples - first, 32) - 1; s >= 0; --s) {
      const Index own = atomic_load(forest.parent[i + s]);
      const Index other = atomic_load(forest.parent[j + s]);
      unjoined = 2 * unjoined + static_cast<uint32_t>(own != other);
      dropped = 2 * dropped + ((own | other) >> 31);
    }
    uint32_t links = 0;
    for (uint32_t remaining = unjoined & ~dropped; remaining != 0; remaining &= remaining - 1) {
      links |= static_cast<uint32_t>(bernoulli.draw(first + lowest_bit(remaining)))
               << lowest_bit(remaining);
    }
    joined_in_all = joined_in_all && dropped == 0 && links == unjoined;
    for (; links != 0; links &= links - 1) {
      forest.unite(i + lowest_bit(links), j + lowest_bit(links));
    }
  }
  return joined_in_all;
}

// Labels each node with the smallest node of its group, or kDropped. A group's size is written at
// its label, and all other sizes are 0.
template <class Backend>
void sample_groups(Backend& backend, const LinkModel& model, const double* keep_logits,
                   int32_t* groups, int32_t* sizes) {
  backend.for_each(model.pairs.particles.count, [=] TORCHFOF_HD(int64_t i) {
    const auto id = static_cast<Index>(i);
    const Bernoulli bernoulli =
        model.bernoulli(id, id, keep_logits != nullptr ? sigmoid(keep_logits[i]) : 1.0);
    for (int64_t s = 0; s < model.samples; ++s) {
      const bool kept = keep_logits == nullptr || bernoulli.draw(s);
      groups[model.node(id, s)] = kept ? static_cast<int32_t>(model.node(id, s)) : kDropped;
      sizes[model.node(id, s)] = static_cast<int32_t>(kept);
    }
  });

  // Most pairs lie inside a halo, between particles that are already joined in every sample. A
  // second forest, over particles, remembers those, and their links are never drawn.
  const UnionFind forest{reinterpret_cast<Index*>(groups)};
  const auto parents = arange(backend, model.pairs.particles.count);
  const UnionFind always_joined{parents.data()};
  const auto is_unjoined = [=] TORCHFOF_HD(Index a, Index b) {
    return (a > b) & (atomic_load(always_joined.parent[a]) != atomic_load(always_joined.parent[b]));
  };
  const auto link = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    // A root can stand in for any member of its tree, and its nodes are likely to be in the cache.
    const Index own = always_joined.find(a.id);
    const Index other = always_joined.find(b.id);
    if (own != other && link_in_samples(model, forest, own, other,
                                        model.bernoulli(a.id, b.id, model.prob(squared)))) {
      always_joined.unite(own, other);
    }
  };
  for_pairs(backend, model.pairs, is_unjoined, link);

  // Unlike `find`, this moves only the thread's own node, so no other can undo its last step.
  backend.for_each(model.nodes(), [=] TORCHFOF_HD(int64_t i) {
    int32_t ancestor = atomic_load(groups[i]);
    if (ancestor == i || ancestor == kDropped) {
      return;
    }
    for (int32_t next = 0; (next = atomic_load(groups[ancestor])) != ancestor; ancestor = next) {
      atomic_store(groups[i], next);
    }
    sizes[i] = 0;
    atomic_add(sizes[ancestor], 1);
  });
}

// Returns the nodes of the groups with these labels, group by group and ascending in each. A node
// that was not kept is a group of its own.
template <class Backend>
Buffer<Index> nodes_of_groups(Backend& backend, const int32_t* groups, int64_t nodes,
                              const int64_t* labels, int64_t count) {
  const auto table = full(backend, nodes, Index{0});
  Index* rank = table.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t k) {
    atomic_store(rank[labels[k]], static_cast<Index>(k + 1));
  });
  const auto rank_of = [=] TORCHFOF_HD(int64_t i) { return rank[groups[i] < 0 ? i : groups[i]]; };
  auto selected = backend.select(nodes, [=] TORCHFOF_HD(int64_t i) { return rank_of(i) != 0; });
  const Index* node = selected.data();
  const auto key = [=] TORCHFOF_HD(int64_t k) { return rank_of(node[k]); };
  auto keys = tabulate<Index>(backend, selected.size(), key);
  backend.sort_pairs(keys, selected, bit_width(count));
  return selected;
}

// Backpropagates grad_logit(a, b, prob), the gradient with respect to the logit of a `wanted` pair,
// to the particles. `result` is [N, 4]: the gradient with respect to a particle's position, and its
// share of that with respect to the linking length.
template <class Backend, class Wanted, class GradLogit>
void backward_logits(Backend& backend, const LinkModel& model, Wanted wanted, GradLogit grad_logit,
                     double* result) {
  backend.for_each(4 * model.pairs.particles.count, [=] TORCHFOF_HD(int64_t k) { result[k] = 0; });
  const double logit_scale = model.alpha / (model.length * model.length);
  const auto add = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    const double scale = logit_scale * grad_logit(a, b, model.prob(squared));
    double* row = result + 4 * int64_t{a.id};
    for (int axis = 0; axis < 3; ++axis) {
      row[axis] -= 2 * scale * minimum_image(a.x[axis] - b.x[axis], model.pairs.box.length[axis]);
    }
    row[3] += scale * squared / model.length;
  };
  for_pairs(backend, model.pairs, wanted, add);
}

// The sum over samples of a weight times the gradient of the sample's log-probability. A link to
// a particle that was not kept changes nothing, so its term, which is pure noise, is left out.
template <class Backend>
void score_gradient(Backend& backend, const LinkModel& model, const int32_t* groups,
                    const double* weights, double* result) {
  const auto grad_logit = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double prob) {
    const Bernoulli bernoulli = model.bernoulli(a.id, b.id, prob);
    double sum = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      if ((groups[model.node(a.id, s)] | groups[model.node(b.id, s)]) >= 0) {
        sum += weights[s] * (static_cast<double>(bernoulli.draw(s)) - prob);
      }
    }
    return sum;
  };
  const auto every = [] TORCHFOF_HD(Index, Index) { return true; };
  backward_logits(backend, model, every, grad_logit, result);
}

}  // namespace torchfof
