// The operators behind the stochastic gradient estimators.
//
// Most take the positions, a pair list that is empty if pairs are streamed, the box, the `params`
// [linking length, alpha, largest distance of a pair], the seed, the number of samples, and
// optional `ids` that key the particles' random draws in place of their indices.
#include "links/pivots.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

CandidatePairs make_candidate_pairs(OpContext& ctx, const Tensor& positions, const Doubles& box,
                                    double cutoff) {
  const Particles particles = ctx.particles(positions, "positions", {kAny, kAny});
  require(particles.dims <= 3, "links are sampled in 1 to 3 dimensions");
  require(cutoff > 1e-100 && cutoff < 1e100,
          "linking_length and alpha put pairs out of float64's range");
  require_finite(ctx.backend(), particles, "positions");
  return {particles, make_box(box, particles.dims), cutoff};
}

LinkModel make_link_model(OpContext& ctx, const Tensor& positions, const Tensor& offsets,
                          const Tensor& partners, const Doubles& box, const Doubles& params,
                          int64_t seed, int64_t samples, const std::optional<Tensor>& ids) {
  require(params.size() == 3 && params[0] > 0 && params[1] > 0,
          "params must be [length, alpha, cutoff]");
  CandidatePairs pairs = make_candidate_pairs(ctx, positions, box, params[2]);
  const int64_t count = pairs.particles.count;
  require(samples >= 1 && samples <= kMaxParticles / max_of<int64_t>(count, 1),
          "particles times samples must be below 2^31; draw fewer samples a call");
  if (offsets.numel() > 0) {
    const auto* start = pairs.offsets = ctx.array<int64_t>(offsets, "offsets", {count + 1});
    const auto* partner = pairs.partners = ctx.array<int32_t>(partners, "partners", {kAny});
    const int64_t total = partners.numel();
    const auto bad_offset = [=] TORCHFOF_HD(int64_t i) {
      return start[i] < 0 || start[i] > start[i + 1] || start[i + 1] > total;
    };
    const auto bad_partner = [=] TORCHFOF_HD(int64_t k) {
      return static_cast<Index>(partner[k]) >= static_cast<Index>(count);
    };
    require(!any_of(ctx.backend(), count, bad_offset) && !any_of(ctx.backend(), total, bad_partner),
            "the pair list does not fit these particles");
  }
  const int64_t* id = ids ? ctx.array<int64_t>(*ids, "ids", {count}) : nullptr;
  return {pairs, params[0], params[1], mix_bits(static_cast<uint64_t>(seed)), samples, id};
}

const int32_t* checked_groups(OpContext& ctx, const Tensor& groups, int64_t nodes) {
  const auto* group = ctx.array<int32_t>(groups, "groups", {nodes});
  require(!any_of(ctx.backend(), nodes,
                  [=] TORCHFOF_HD(int64_t i) { return group[i] >= static_cast<int32_t>(nodes); }),
          "the groups do not fit these particles");
  return group;
}

// Returns an empty list if it would be longer than `max_pairs`.
std::tuple<Tensor, Tensor> pairs_op(const Tensor& positions, const Doubles& box, double cutoff,
                                    int64_t max_pairs) {
  OpContext ctx(positions);
  auto& backend = ctx.backend();
  const CandidatePairs pairs = make_candidate_pairs(ctx, positions, box, cutoff);
  if (pairs.particles.count > 0) {
    const OwnedPairSearch index(backend, pairs);
    const Tensor offsets = ctx.output({pairs.particles.count + 1}, ScalarType::Long);
    const int64_t total = count_pairs(backend, index.search, data_of<int64_t>(offsets));
    if (total <= max_pairs) {
      const Tensor partners = ctx.output({total}, ScalarType::Int);
      list_pairs(backend, index.search, data_of<int64_t>(offsets), data_of<int32_t>(partners));
      return {offsets, partners};
    }
  }
  return {ctx.output({0}, ScalarType::Long), ctx.output({0}, ScalarType::Int)};
}

std::tuple<Tensor, Tensor> sample_links_op(const Tensor& positions, const Tensor& offsets,
                                           const Tensor& partners, const Doubles& box,
                                           const Doubles& params, int64_t seed, int64_t samples,
                                           const std::optional<Tensor>& ids,
                                           const std::optional<Tensor>& keep_logits) {
  OpContext ctx(positions);
  const LinkModel model =
      make_link_model(ctx, positions, offsets, partners, box, params, seed, samples, ids);
  const int64_t count = model.pairs.particles.count;
  const double* logits =
      keep_logits ? ctx.array<double>(*keep_logits, "keep_logits", {count}) : nullptr;
  const Tensor groups = ctx.output({model.nodes()}, ScalarType::Int);
  const Tensor sizes = ctx.output({model.nodes()}, ScalarType::Int);
  sample_groups(ctx.backend(), model, logits, data_of<int32_t>(groups), data_of<int32_t>(sizes));
  return {groups, sizes};
}

// Returns the particles of the groups with these labels, one group after another.
Tensor sampled_members_op(const Tensor& groups, const Tensor& labels, int64_t samples) {
  OpContext ctx(groups);
  auto& backend = ctx.backend();
  const int64_t nodes = groups.numel();
  const int32_t* group = checked_groups(ctx, groups, nodes);
  const auto* label = ctx.array<int64_t>(labels, "labels", {kAny});
  const auto bad_label = [=] TORCHFOF_HD(int64_t k) { return label[k] < 0 || label[k] >= nodes; };
  require(samples >= 1 && samples <= kMaxParticles && !any_of(backend, labels.numel(), bad_label),
          "the labels do not fit these groups");
  const Buffer<Index> selected = nodes_of_groups(backend, group, nodes, label, labels.numel());
  Index* node = selected.data();
  backend.for_each(selected.size(),
                   [=] TORCHFOF_HD(int64_t k) { node[k] /= static_cast<Index>(samples); });
  return index_tensor(ctx, selected);
}

Tensor score_backward_op(const Tensor& positions, const Tensor& offsets, const Tensor& partners,
                         const Doubles& box, const Doubles& params, int64_t seed, int64_t samples,
                         const std::optional<Tensor>& ids, const Tensor& groups,
                         const Tensor& weights) {
  OpContext ctx(positions);
  const LinkModel model =
      make_link_model(ctx, positions, offsets, partners, box, params, seed, samples, ids);
  Tensor result = ctx.output({model.pairs.particles.count, 4}, ScalarType::Double);
  score_gradient(ctx.backend(), model, ctx.array<int32_t>(groups, "groups", {model.nodes()}),
                 ctx.array<double>(weights, "weights", {samples}), data_of<double>(result));
  return result;
}

Tensor pivots_op(const Tensor& positions, const Tensor& offsets, const Tensor& partners,
                 const Doubles& box, const Doubles& params, int64_t seed, int64_t samples,
                 const std::optional<Tensor>& ids, const Tensor& groups, const Tensor& sizes,
                 int64_t min_members, bool of_links, bool of_particles) {
  OpContext ctx(positions);
  const LinkModel model =
      make_link_model(ctx, positions, offsets, partners, box, params, seed, samples, ids);
  const int64_t nodes = model.nodes();
  const PivotQuery query{checked_groups(ctx, groups, nodes),
                         ctx.array<int32_t>(sizes, "sizes", {nodes}), min_members, of_links,
                         of_particles};
  return index_tensor(ctx, find_pivots(ctx.backend(), model, query));
}

Tensor pivots_backward_op(const Tensor& positions, const Tensor& offsets, const Tensor& partners,
                          const Doubles& box, const Doubles& params, int64_t seed, int64_t samples,
                          const std::optional<Tensor>& ids, const Tensor& groups,
                          const Tensor& keys, const Tensor& grad_pivots) {
  OpContext ctx(positions);
  const LinkModel model =
      make_link_model(ctx, positions, offsets, partners, box, params, seed, samples, ids);
  Tensor result = ctx.output({model.pairs.particles.count, 4}, ScalarType::Double);
  pivot_gradient(ctx.backend(), model, ctx.array<int32_t>(groups, "groups", {model.nodes()}),
                 ctx.array<int64_t>(keys, "keys", {kAny}),
                 ctx.array<double>(grad_pivots, "grad_pivots", {keys.numel()}), keys.numel(),
                 data_of<double>(result));
  return result;
}

std::string link_schema(const std::string& op_name, const std::string& rest,
                        const std::string& results = "Tensor") {
  return op_name +
         "(Tensor positions, Tensor offsets, Tensor partners, float[] box, float[] params, "
         "int seed, int samples, Tensor? ids, " +
         rest + ") -> " + results;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_pairs(Tensor positions, float[] box, float cutoff, int max_pairs) -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(pairs_op)},
    {link_schema("_sample_links", "Tensor? keep_logits", "(Tensor, Tensor)"),
     TORCHFOF_KERNEL(sample_links_op)},
    {"_sampled_members(Tensor groups, Tensor labels, int samples) -> Tensor",
     TORCHFOF_KERNEL(sampled_members_op)},
    {link_schema("_score_backward", "Tensor groups, Tensor weights"),
     TORCHFOF_KERNEL(score_backward_op)},
    {link_schema("_pivots",
                 "Tensor groups, Tensor sizes, int min_members, bool links, bool particles"),
     TORCHFOF_KERNEL(pivots_op)},
    {link_schema("_pivots_backward", "Tensor groups, Tensor keys, Tensor grad_pivots"),
     TORCHFOF_KERNEL(pivots_backward_op)})

}  // namespace torchfof
