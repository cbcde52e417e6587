// The operators that find the potential within many member lists at once, and their bound parts.
#include "bound/candidates.h"
#include "bound/hilbert_sort.h"
#include "bound/unbinding.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

const Body* bodies_of(OpContext& ctx, const Tensor& bodies) {
  return reinterpret_cast<const Body*>(ctx.array<float>(bodies, "bodies", {kAny, 4}));
}

const int64_t* offsets_of(OpContext& ctx, const Tensor& offsets, int64_t count) {
  const auto* offset = ctx.array<int64_t>(offsets, "offsets", {kAny});
  const int64_t lists = offsets.numel() - 1;
  const auto is_bad = [=] TORCHFOF_HD(int64_t h) {
    return (h == 0 ? offset[0] != 0 : offset[h] <= offset[h - 1]) ||
           (h == lists && offset[h] != count);
  };
  require(lists >= 0 && !any_of(ctx.backend(), lists + 1, is_bad),
          "offsets must rise from zero to the number of bodies");
  return offset;
}

OwnedListTrees trees_of(OpContext& ctx, const Tensor& bodies, const Tensor& offsets) {
  const Body* body = bodies_of(ctx, bodies);
  const int64_t* offset = offsets_of(ctx, offsets, bodies.size(0));
  return build_list_trees(ctx.backend(), body, nullptr, offset, offsets.numel() - 1);
}

std::tuple<Tensor, Tensor> bodies_op(const Tensor& positions, const std::optional<Tensor>& masses,
                                     const Tensor& members, const Tensor& offsets,
                                     const Tensor& centers, const Doubles& box, double length_unit,
                                     double mass_unit) {
  OpContext ctx(positions);
  const Particles particles = ctx.particles(positions, "positions", {kAny, 3});
  const RaggedLists lists = ctx.lists(members, offsets);
  const BodySource source{
      particles,
      masses ? ctx.particles(*masses, "masses", {particles.count}) : Particles{},
      lists,
      ctx.array<double>(centers, "centers", {lists.count, 3}),
      make_box(box, 3),
      1 / length_unit,
      1 / mass_unit};
  check_lists(ctx.backend(), lists, particles.count);
  Tensor bodies = ctx.output({lists.member_count, 4}, ScalarType::Float);
  Tensor entries = ctx.output({lists.member_count}, ScalarType::Long);
  require(
      sort_lists_by_hilbert_key(ctx.backend(), source, data_of<Body>(bodies),
                                data_of<int64_t>(entries)),
      "the potential needs finite masses that are not negative, and finite positions within 10^9 "
      "softening lengths of their halo; remove the other particles, or raise the softening");
  return {bodies, entries};
}

Tensor potentials_op(const Tensor& bodies, const Tensor& offsets) {
  OpContext ctx(bodies);
  const OwnedListTrees memory = trees_of(ctx, bodies, offsets);
  Tensor well_depths = ctx.output({bodies.size(0)}, ScalarType::Float);
  compute_potentials(ctx.backend(), memory.trees, data_of<float>(well_depths));
  return well_depths;
}

std::tuple<Tensor, Tensor> denser_neighbors_op(const Tensor& bodies, const Tensor& offsets) {
  OpContext ctx(bodies);
  const OwnedListTrees memory = trees_of(ctx, bodies, offsets);
  Tensor order = ctx.output({bodies.size(0)}, ScalarType::Int);
  Tensor links = ctx.output({bodies.size(0), 2}, ScalarType::Int);
  find_denser_neighbors(ctx.backend(), memory.trees, bodies.size(0), data_of<int32_t>(order),
                        data_of<int32_t>(links));
  return {order, links};
}

// Returns RegionGrowth's `candidate`, `parent` and `height`. A thread per group suits only a CPU.
Tensor candidates_op(const Tensor& order, const Tensor& links, const Tensor& offsets,
                     int64_t min_members) {
  OpContext ctx(order);
  auto& backend = ctx.backend();
  const int64_t count = order.numel();
  const int64_t* offset = offsets_of(ctx, offsets, count);
  Tensor table = ctx.output({3, count}, ScalarType::Int);
  auto* row = data_of<int32_t>(table);
  const auto scratch = backend.allocate<int32_t>(2 * count);
  const auto min_size =
      static_cast<int32_t>(min_of(max_of<int64_t>(min_members, 1), kMaxParticles));
  const RegionGrowth regions{ctx.array<int32_t>(order, "order", {count}),
                             ctx.array<int32_t>(links, "links", {count, 2}),
                             min_size,
                             row,
                             row + count,
                             row + 2 * count,
                             scratch.data(),
                             scratch.data() + count};
  const auto flag = full(backend, 1, uint8_t{0});
  uint8_t* failed = flag.data();
  const auto grow = [=] TORCHFOF_HD(int64_t h) {
    if (!regions.grow(static_cast<int32_t>(offset[h]), static_cast<int32_t>(offset[h + 1]))) {
      set_flag(*failed);
    }
  };
  backend.for_each(offsets.numel() - 1, grow, 1);
  require(backend.read(failed) == 0, "each link must lead to an earlier entry of the same list");
  return table;
}

// A body's velocity is `velocity_scale` times its member's, plus `hubble_rate` times its position.
// The last result is the candidate that each body is bound to, or -1.
std::tuple<Tensor, Tensor, Tensor, Tensor> unbind_op(const Tensor& bodies, const Tensor& velocities,
                                                     const Tensor& members,
                                                     const Tensor& candidates,
                                                     double velocity_scale, double hubble_rate,
                                                     int64_t min_members) {
  OpContext ctx(bodies);
  auto& backend = ctx.backend();
  const Body* body = bodies_of(ctx, bodies);
  const int64_t count = bodies.size(0);
  const Particles field = ctx.particles(velocities, "velocities", {kAny, 3});
  const auto* member = ctx.array<int64_t>(members, "members", {count});
  const auto* candidate = ctx.array<int32_t>(candidates, "candidates", {3, count});
  const int32_t* parent = candidate + count;
  const int32_t* height = parent + count;
  const auto is_bad = [=] TORCHFOF_HD(int64_t i) {
    return member[i] < 0 || member[i] >= field.count || candidate[i] < 0 || candidate[i] >= count ||
           parent[i] < -1 || parent[i] >= count || height[i] >= count || height[candidate[i]] < 0 ||
           (height[i] >= 0 && parent[i] >= 0 && height[parent[i]] <= height[i]);
  };
  require(!any_of(backend, count, is_bad), "the members or candidates do not fit these bodies");

  Tensor owners = ctx.output({count}, ScalarType::Int);
  auto* owner = data_of<int32_t>(owners);
  const auto energies = backend.allocate<float>(count);
  const auto well_depths = backend.allocate<float>(count);
  const auto scaled = backend.allocate<ScaledVelocity>(count);
  ScaledVelocity* velocity = scaled.data();
  const Candidates state{body,   velocity,        parent,
                         height, count,           min_members,
                         owner,  energies.data(), well_depths.data()};
  const auto initialize = [=] TORCHFOF_HD(int64_t i) {
    state.owner[i] = candidate[i];
    state.energy[i] = state.well_depth[i] = 0;
    bool finite = true;
    for (int axis = 0; axis < 3; ++axis) {
      const double u =
          velocity_scale * field.coordinate(member[i], axis) + hubble_rate * body[i].x[axis];
      velocity[i].u[axis] = static_cast<float>(u);
      finite = finite && std::fabs(u) < 1e18;  // so that u^2 fits in a float
    }
    return !finite;
  };
  require(!any_of(backend, count, initialize),
          "velocities contain NaN or infinity; remove those particles, or mask them out");
  unbind(backend, state);
  Tensor labels = ctx.output({field.count}, ScalarType::Long);
  Tensor ranks = ctx.output({field.count}, ScalarType::Int);
  Tensor center_particle = ctx.output({field.count}, ScalarType::Int);
  write_bound_halos(
      backend, state, member, field.count,
      {data_of<int64_t>(labels), data_of<int32_t>(ranks), data_of<int32_t>(center_particle)});
  return {labels, ranks, center_particle, owners};
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_bodies(Tensor positions, Tensor? masses, Tensor members, Tensor offsets, Tensor centers, "
     "float[] box, float length_unit, float mass_unit) -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(bodies_op)},
    {"_potentials(Tensor bodies, Tensor offsets) -> Tensor", TORCHFOF_KERNEL(potentials_op)},
    {"_denser_neighbors(Tensor bodies, Tensor offsets) -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(denser_neighbors_op)},
    {"_candidates(Tensor order, Tensor links, Tensor offsets, int min_members) -> Tensor",
     TORCHFOF_KERNEL(candidates_op)},
    {"_unbind(Tensor bodies, Tensor velocities, Tensor members, Tensor candidates, "
     "float velocity_scale, float hubble_rate, int min_members) -> "
     "(Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(unbind_op)})

}  // namespace torchfof
