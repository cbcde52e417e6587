// The operators that group particles into halos and compute each halo's moments.
#include "catalog/grouping.h"
#include "catalog/moments.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

std::tuple<Tensor, Tensor, Tensor> group_op(const Tensor& labels, int64_t min_members) {
  OpContext ctx(labels);
  const auto* label = ctx.array<int64_t>(labels, "labels", {kAny});
  const Tensor halo_ids = ctx.output({labels.numel()}, ScalarType::Long);
  const Grouping grouping =
      group_by_label(ctx.backend(), label, labels.numel(), min_members, data_of<int64_t>(halo_ids));
  return {halo_ids, index_tensor(ctx, grouping.members), index_tensor(ctx, grouping.ends, 1)};
}

WeightedValues make_weighted_values(OpContext& ctx, const Tensor& values,
                                    const std::optional<Tensor>& masses, const Doubles& box) {
  WeightedValues input;
  input.values = ctx.particles(values, "values", {kAny, kAny});
  if (masses) {
    input.masses = ctx.particles(*masses, "masses", {input.values.count});
  }
  input.box = make_box(box, input.values.dims);
  return input;
}

std::tuple<Tensor, Tensor, Tensor, Tensor> moments_op(const Tensor& values,
                                                      const std::optional<Tensor>& masses,
                                                      const Tensor& members, const Tensor& offsets,
                                                      const Doubles& box, const std::string& name) {
  OpContext ctx(values);
  auto& backend = ctx.backend();
  WeightedValues input = make_weighted_values(ctx, values, masses, box);
  const RaggedLists lists = ctx.lists(members, offsets);
  check_lists(backend, lists, input.values.count);
  require_finite(backend, input.values, name);
  if (masses) {
    const Bounds bounds = bounds_of(backend, input.masses);
    require(bounds.finite && bounds.low[0] >= 0,
            "masses contain NaN, infinity or a negative value; remove those particles, or mask "
            "them out");
    // Equal masses, as most runs have, need not be fetched from all over the memory.
    if (bounds.low[0] == bounds.high[0]) {
      input.masses = {};
      input.common_mass = bounds.low[0];
    }
  }

  const Tensor mass = ctx.output({lists.count}, ScalarType::Double);
  const Tensor anchor = ctx.output({lists.count, input.values.dims}, ScalarType::Double);
  const Tensor shift = ctx.output({lists.count, input.values.dims}, ScalarType::Double);
  const Tensor variance = ctx.output({lists.count}, ScalarType::Double);
  const MomentArrays<double> out{data_of<double>(mass), data_of<double>(anchor),
                                 data_of<double>(shift), data_of<double>(variance)};
  compute_moments(backend, input, lists, out);
  require(!any_of(backend, lists.count, [=] TORCHFOF_HD(int64_t h) { return out.mass[h] == 0; }),
          "the masses of a halo are all zero, so it has no center; mask massless particles out");
  return {mass, anchor, shift, variance};
}

// Takes the inputs and outputs of moments_op, and returns gradients in the order of `members`.
std::tuple<Tensor, Tensor> moments_backward_op(
    const Tensor& values, const std::optional<Tensor>& masses, const Tensor& members,
    const Tensor& offsets, const Doubles& box, const Tensor& mass, const Tensor& anchor,
    const Tensor& shift, const Tensor& variance, const Tensor& grad_mass, const Tensor& grad_shift,
    const Tensor& grad_variance) {
  OpContext ctx(values);
  auto& backend = ctx.backend();
  const WeightedValues input = make_weighted_values(ctx, values, masses, box);
  const RaggedLists lists = ctx.lists(members, offsets);
  check_lists(backend, lists, input.values.count);
  const Shape scalars{lists.count};
  const Shape vectors{lists.count, input.values.dims};
  const MomentArrays<const double> moments{
      ctx.array<double>(mass, "mass", scalars), ctx.array<double>(anchor, "anchor", vectors),
      ctx.array<double>(shift, "shift", vectors), ctx.array<double>(variance, "variance", scalars)};
  const MomentArrays<const double> grad{ctx.array<double>(grad_mass, "grad_mass", scalars), nullptr,
                                        ctx.array<double>(grad_shift, "grad_shift", vectors),
                                        ctx.array<double>(grad_variance, "grad_variance", scalars)};

  const Tensor grad_values =
      ctx.output({lists.member_count, input.values.dims}, values.scalar_type());
  const Tensor grad_masses = ctx.output({lists.member_count}, ScalarType::Double);
  if (input.values.is_double) {
    compute_member_gradients(backend, input, lists, moments, grad, data_of<double>(grad_values),
                             data_of<double>(grad_masses));
  } else {
    compute_member_gradients(backend, input, lists, moments, grad, data_of<float>(grad_values),
                             data_of<double>(grad_masses));
  }
  return {grad_values, grad_masses};
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_group(Tensor labels, int min_members) -> (Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(group_op)},
    {"_moments(Tensor values, Tensor? masses, Tensor members, Tensor offsets, float[] box, str "
     "name) -> (Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(moments_op)},
    {"_moments_backward(Tensor values, Tensor? masses, Tensor members, Tensor offsets, float[] "
     "box, Tensor mass, Tensor anchor, Tensor shift, Tensor variance, Tensor grad_mass, Tensor "
     "grad_shift, Tensor grad_variance) -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(moments_backward_op)})

}  // namespace torchfof
