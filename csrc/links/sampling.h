// Links drawn at random (Horowitz & Bayer, Eq. 8), and the gradient of their log-probability.
//
// Particle i of sample s is node i * samples + s, so that one pair's samples share cache lines.
#pragma once

#include "core/union_find.h"
#include "links/pairs.h"

namespace torchfof {

TORCHFOF_HD inline double sigmoid(double logit) { return 1 / (1 + std::exp(-logit)); }

// A counter-based generator: any pass, on any device, can repeat a draw from its key alone.
struct Coin {
  uint64_t stream;
  uint64_t threshold;

  // A particle's own coin has a == b.
  TORCHFOF_HD Coin(uint64_t seed, Index a, Index b, double chance)
      : stream(mix_bits(seed ^ mix_bits((uint64_t{lesser(a, b)} << 32) | greater(a, b)))),
        threshold(static_cast<uint64_t>(chance * 0x1p53)) {}

  TORCHFOF_HD bool heads(int64_t sample) const {
    return mix_bits(stream + static_cast<uint64_t>(sample) * 0x9e3779b97f4a7c15ULL) >> 11 <
           threshold;
  }
};

struct LinkModel {
  PairSet pairs;
  double length;
  double alpha;
  uint64_t seed;
  int64_t samples;

  int64_t nodes() const { return pairs.particles.count * samples; }
  TORCHFOF_HD int64_t node(const PairPoint& point, int64_t s) const {
    return point.id * samples + s;
  }

  TORCHFOF_HD double chance(double squared) const {
    return sigmoid(alpha * (1 - squared / (length * length)));
  }
};

// Writes the smallest node of each node's group, or -1 for a particle that was not kept.
template <class Backend>
void sample_groups(Backend& backend, const LinkModel& model, const double* keep_logits,
                   int64_t* groups) {
  const int64_t samples = model.samples;
  const auto flags = backend.template allocate<uint8_t>(model.nodes());
  uint8_t* kept = flags.data();
  backend.for_each(model.pairs.particles.count, [=] TORCHFOF_HD(int64_t i) {
    const auto id = static_cast<Index>(i);
    const Coin coin(model.seed, id, id, keep_logits != nullptr ? sigmoid(keep_logits[i]) : 1.0);
    for (int64_t s = 0; s < samples; ++s) {
      kept[i * samples + s] = keep_logits == nullptr || coin.heads(s);
    }
  });
  const auto parents = sequence(backend, model.nodes());
  const Forest forest{parents.data()};
  const auto link = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    if (a.id < b.id) {
      return;
    }
    const Coin coin(model.seed, a.id, b.id, model.chance(squared));
    for (int64_t s = 0; s < samples; ++s) {
      const auto i = static_cast<Index>(model.node(a, s));
      const auto j = static_cast<Index>(model.node(b, s));
      const bool apart = atomic_load(forest.parent[i]) != atomic_load(forest.parent[j]);
      if (apart && (kept[i] & kept[j]) != 0 && coin.heads(s)) {
        forest.unite(i, j);
      }
    }
  };
  for_pairs(backend, model.pairs, link);
  backend.for_each(model.nodes(), [=] TORCHFOF_HD(int64_t i) {
    groups[i] = kept[i] != 0 ? int64_t{forest.find(static_cast<Index>(i))} : -1;
  });
}

// Takes by_logit(a, b, chance), the gradient by a pair's logit, back to each particle. A row of
// `result` has four entries: by the position, and the particle's share of that by the length.
template <class Backend, class ByLogit>
void pull_back_logits(Backend& backend, const LinkModel& model, ByLogit by_logit, double* result) {
  backend.for_each(4 * model.pairs.particles.count, [=] TORCHFOF_HD(int64_t k) { result[k] = 0; });
  const double slope = model.alpha / (model.length * model.length);
  const auto add = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double squared) {
    const double scale = slope * by_logit(a, b, model.chance(squared));
    double* row = result + 4 * int64_t{a.id};
    for (int axis = 0; axis < 3; ++axis) {
      row[axis] -= 2 * scale * minimum_image(a.x[axis] - b.x[axis], model.pairs.box.length[axis]);
    }
    row[3] += scale * squared / model.length;
  };
  for_pairs(backend, model.pairs, add);
}

// The sum over samples of a weight times the gradient of the sample's log-probability. A link to
// a particle that was not kept changes nothing, so its term, which is pure noise, is left out.
template <class Backend>
void score_gradient(Backend& backend, const LinkModel& model, const int64_t* groups,
                    const double* weights, double* result) {
  const auto by_logit = [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double chance) {
    const Coin coin(model.seed, a.id, b.id, chance);
    double sum = 0;
    for (int64_t s = 0; s < model.samples; ++s) {
      if ((groups[model.node(a, s)] | groups[model.node(b, s)]) >= 0) {
        sum += weights[s] * (static_cast<double>(coin.heads(s)) - chance);
      }
    }
    return sum;
  };
  pull_back_logits(backend, model, by_logit, result);
}

}  // namespace torchfof
