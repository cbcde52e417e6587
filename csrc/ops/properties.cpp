// The operators behind radial profiles, spins and shapes.
#include "ops/tensors.h"
#include "properties/profiles.h"
#include "properties/shapes.h"

namespace torchfof {
namespace {

// Returns the fields of RadialProfiles.
std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor> sort_by_radius_op(
    const Tensor& positions, const Tensor& masses, const Tensor& members, const Tensor& offsets,
    const Tensor& centers, const Doubles& box) {
  OpContext ctx(positions);
  const WeightedValues input{ctx.particles(positions, "positions", {kAny, 3}),
                             ctx.particles(masses, "masses", {positions.size(0)}),
                             make_box(box, 3)};
  const RaggedLists lists = ctx.lists(members, offsets);
  const auto* center = ctx.array<double>(centers, "centers", {lists.count, 3});
  check_lists(ctx.backend(), lists, input.values.count);
  const int64_t count = lists.member_count;
  const Tensor sorted = ctx.output({count}, ScalarType::Long);
  const Tensor segment_ids = ctx.output({count}, ScalarType::Long);
  const Tensor points = ctx.output({count, 3}, ScalarType::Double);
  const Tensor distances = ctx.output({count}, ScalarType::Double);
  const Tensor weights = ctx.output({count}, ScalarType::Double);
  sort_by_radius(ctx.backend(), input, lists, center,
                 {data_of<int64_t>(sorted), data_of<int64_t>(segment_ids), data_of<double>(points),
                  data_of<double>(distances), data_of<double>(weights)});
  return {sorted, segment_ids, points, distances, weights};
}

Tensor kinematic_sums_op(const Tensor& points, const Tensor& masses,
                         const std::optional<Tensor>& velocities, const Tensor& members,
                         const Tensor& offsets, const Tensor& last) {
  OpContext ctx(points);
  const RaggedLists lists = ctx.lists(members, offsets);
  const auto* point = ctx.array<double>(points, "points", {lists.member_count, 3});
  const auto* mass = ctx.array<double>(masses, "masses", {lists.member_count});
  const auto* inner_end = ctx.array<int64_t>(last, "last", {lists.count});
  const Particles velocity =
      velocities ? ctx.particles(*velocities, "velocities", {kAny, 3}) : Particles{};
  check_lists(ctx.backend(), lists, velocities ? velocity.count : kMaxParticles);
  Tensor sums = ctx.output({lists.count, 2, KinematicSums::kTerms}, ScalarType::Double);
  sum_kinematics(ctx.backend(), point, mass, velocity, lists, inner_end,
                 data_of<KinematicSums>(sums));
  return sums;
}

Tensor ellipsoids_op(const Tensor& points, const Tensor& masses, const Tensor& members,
                     const Tensor& offsets, const Tensor& radii, int64_t min_members) {
  OpContext ctx(points);
  const auto* point = ctx.array<double>(points, "points", {kAny, 3});
  const auto* mass = ctx.array<double>(masses, "masses", {points.size(0)});
  const RaggedLists lists = ctx.lists(members, offsets);
  const auto* radius = ctx.array<double>(radii, "radii", {lists.count});
  check_lists(ctx.backend(), lists, points.size(0));
  static_assert(sizeof(Ellipsoid) == sizeof(double[7][3]));
  Tensor shapes = ctx.output({lists.count, 7, 3}, ScalarType::Double);
  fit_ellipsoids(ctx.backend(), point, mass, lists, radius, min_members,
                 data_of<Ellipsoid>(shapes));
  return shapes;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_sort_by_radius(Tensor positions, Tensor masses, Tensor members, Tensor offsets, "
     "Tensor centers, float[] box) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(sort_by_radius_op)},
    {"_orbit_sums(Tensor points, Tensor masses, Tensor? velocities, Tensor members, "
     "Tensor offsets, Tensor last) -> Tensor",
     TORCHFOF_KERNEL(kinematic_sums_op)},
    {"_ellipsoids(Tensor points, Tensor masses, Tensor members, Tensor offsets, Tensor radii, "
     "int min_members) -> Tensor",
     TORCHFOF_KERNEL(ellipsoids_op)})

}  // namespace torchfof
