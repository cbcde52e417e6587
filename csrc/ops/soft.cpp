// The operators behind soft halos. A sphere is a float64 row of x, y, z and radius.
#include "ops/tensors.h"
#include "soft/derivatives.h"
#include "soft/solver.h"

namespace torchfof {
namespace {

// A Row is a struct of doubles, and a float64 tensor holds one in each row.
template <class Row>
const Row* read_rows(OpContext& ctx, const Tensor& rows, const std::string& name, int64_t count) {
  const void* data = ctx.array<double>(rows, name, {count, sizeof(Row) / sizeof(double)});
  return static_cast<const Row*>(data);
}

template <class Row>
Tensor new_rows(OpContext& ctx, int64_t count) {
  return ctx.output({count, sizeof(Row) / sizeof(double)}, ScalarType::Double);
}

ParticleFields read_particles(OpContext& ctx, const Tensor& positions, const Tensor& masses,
                              const std::optional<Tensor>& velocities, int64_t count) {
  ParticleFields fields;
  fields.positions = ctx.particles(positions, "positions", {count, 3});
  fields.masses = ctx.particles(masses, "masses", {fields.positions.count});
  if (velocities) {
    fields.velocities = ctx.particles(*velocities, "velocities", {fields.positions.count, 3});
  }
  return fields;
}

SoftSpheres read_spheres(OpContext& ctx, const Tensor& positions, const Tensor& masses,
                         const std::optional<Tensor>& velocities, const Tensor& spheres,
                         const Tensor& members, const Tensor& offsets, const Doubles& box) {
  const ParticleFields fields = read_particles(ctx, positions, masses, velocities, kAny);
  const RaggedLists lists = ctx.lists(members, offsets);
  check_lists(ctx.backend(), lists, fields.positions.count);
  return {fields, make_box(box, 3), lists, read_rows<Sphere>(ctx, spheres, "spheres", lists.count)};
}

SortedPoints sort_points(OpContext& ctx, const Particles& points, const Particles& masses,
                         const Doubles& box, double cell_size) {
  require(cell_size > 1e-100 && cell_size < 1e100, "cell_size must be positive and finite");
  return sort_into_cells(ctx.backend(), points, masses, make_box(box, 3), cell_size);
}

// Returns the members and offsets of the points in each sphere, and each one's r / radius.
std::tuple<Tensor, Tensor, Tensor> lists_within(OpContext& ctx, const SortedPoints& sorted,
                                                const Sphere* sphere, int64_t count) {
  auto& backend = ctx.backend();
  const SphereLists near = points_within(backend, sorted, sphere, count);
  const RaggedLists lists = near.view();
  const Tensor members = ctx.output({lists.member_count}, ScalarType::Long);
  const Tensor offsets = ctx.output({count + 1}, ScalarType::Long);
  const Tensor scaled_radii = ctx.output({lists.member_count}, ScalarType::Double);
  auto* member = data_of<int64_t>(members);
  auto* start = data_of<int64_t>(offsets);
  auto* scaled_radius = data_of<double>(scaled_radii);
  const Index* id = sorted.ids.data();
  const SortedParticle* particle = sorted.particles.data();
  const Box box = sorted.box;
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t h) { start[h] = lists.offsets[h]; });
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      double offset[3];
      member[k] = id[lists.members[k]];
      scaled_radius[k] =
          std::sqrt(offset_from(sphere[h], particle[lists.members[k]].x, box, offset)) /
          sphere[h].radius;
    });
  });
  return {members, offsets, scaled_radii};
}

std::tuple<Tensor, Tensor, Tensor> within_op(const Tensor& points, const Tensor& spheres,
                                             const Doubles& box, double cell_size) {
  OpContext ctx(points);
  const Particles particles = ctx.particles(points, "points", {kAny, 3});
  const Sphere* sphere = read_rows<Sphere>(ctx, spheres, "spheres", kAny);
  return lists_within(ctx, sort_points(ctx, particles, {}, box, cell_size), sphere,
                      spheres.size(0));
}

// Returns the spheres, and what within_op would for them. SolverSettings explains the numbers.
std::tuple<Tensor, Tensor, Tensor, Tensor> soft_spheres_op(
    const Tensor& positions, const Tensor& masses, const Tensor& seeds, const Doubles& box,
    double unit_mass, double regularizing_mass, double min_count, double hiding_distance,
    double firm_margin, double cell_size) {
  OpContext ctx(positions);
  auto& backend = ctx.backend();
  const ParticleFields fields = read_particles(ctx, positions, masses, std::nullopt, kAny);
  const Sphere* seed = read_rows<Sphere>(ctx, seeds, "seeds", kAny);
  const SortedPoints sorted = sort_points(ctx, fields.positions, fields.masses, box, cell_size);
  const auto found = solve_spheres(
      backend, sorted,
      {unit_mass, regularizing_mass, min_count, hiding_distance, firm_margin, cell_size}, seed,
      seeds.size(0));
  const Tensor spheres = new_rows<Sphere>(ctx, found.size());
  const Sphere* source = found.data();
  Sphere* target = data_of<Sphere>(spheres);
  backend.for_each(found.size(), [=] TORCHFOF_HD(int64_t h) { target[h] = source[h]; });
  const auto [members, offsets, scaled_radii] = lists_within(ctx, sorted, source, found.size());
  return {spheres, members, offsets, scaled_radii};
}

// Returns each sphere's WindowMoments and ResidualSums.
std::tuple<Tensor, Tensor> soft_sums_op(const Tensor& positions, const Tensor& masses,
                                        const std::optional<Tensor>& velocities,
                                        const Tensor& spheres, const Tensor& members,
                                        const Tensor& offsets, const Doubles& box) {
  OpContext ctx(positions);
  const SoftSpheres halos =
      read_spheres(ctx, positions, masses, velocities, spheres, members, offsets, box);
  if (velocities) {
    require_finite(ctx.backend(), halos.fields.velocities, "velocities");
  }
  const Tensor moments = new_rows<WindowMoments>(ctx, halos.lists.count);
  const Tensor residuals = new_rows<ResidualSums>(ctx, halos.lists.count);
  measure_spheres(ctx.backend(), halos, data_of<WindowMoments>(moments),
                  data_of<ResidualSums>(residuals));
  return {moments, residuals};
}

// Returns the tangents of the spheres and of their moments.
std::tuple<Tensor, Tensor> soft_tangent_op(const Tensor& positions, const Tensor& masses,
                                           const std::optional<Tensor>& velocities,
                                           const Tensor& spheres, const Tensor& members,
                                           const Tensor& offsets, const Doubles& box,
                                           const Tensor& residuals, double regularizing_mass,
                                           const Tensor& d_positions, const Tensor& d_masses,
                                           const std::optional<Tensor>& d_velocities,
                                           const Tensor& d_log_unit_mass) {
  OpContext ctx(positions);
  const SoftSpheres halos =
      read_spheres(ctx, positions, masses, velocities, spheres, members, offsets, box);
  const int64_t count = halos.lists.count;
  const ParticleFields tangent =
      read_particles(ctx, d_positions, d_masses, d_velocities, positions.size(0));
  const Tensor d_spheres = new_rows<Sphere>(ctx, count);
  const Tensor d_moments = new_rows<WindowMoments>(ctx, count);
  spheres_jvp(ctx.backend(), halos, read_rows<ResidualSums>(ctx, residuals, "residuals", count),
              regularizing_mass, tangent,
              ctx.array<double>(d_log_unit_mass, "d_log_unit_mass", {count}),
              data_of<Sphere>(d_spheres), data_of<WindowMoments>(d_moments));
  return {d_spheres, d_moments};
}

// Returns the gradients with respect to the positions, the masses, the velocities (empty if there
// are none), and the logarithm of each sphere's unit_mass.
std::tuple<Tensor, Tensor, Tensor, Tensor> soft_backward_op(
    const Tensor& positions, const Tensor& masses, const std::optional<Tensor>& velocities,
    const Tensor& spheres, const Tensor& members, const Tensor& offsets, const Doubles& box,
    const Tensor& residuals, double regularizing_mass, const Tensor& grad_spheres,
    const Tensor& grad_moments) {
  OpContext ctx(positions);
  const SoftSpheres halos =
      read_spheres(ctx, positions, masses, velocities, spheres, members, offsets, box);
  const int64_t count = halos.lists.count;
  const auto zeros = [&](const Particles& like, const Shape& shape, GradientArray& out) {
    Tensor tensor = ctx.output(shape, like.is_double ? ScalarType::Double : ScalarType::Float);
    out = {tensor.numel() > 0 ? tensor.mutable_data_ptr() : nullptr, like.is_double};
    return torch::stable::zero_(tensor);
  };
  const ParticleFields& fields = halos.fields;
  ParticleGradients out{};
  const Tensor grad_positions = zeros(fields.positions, {fields.positions.count, 3}, out.positions);
  const Tensor grad_masses = zeros(fields.masses, {fields.masses.count}, out.masses);
  const Tensor grad_velocities =
      zeros(fields.velocities, {fields.velocities.count, 3}, out.velocities);
  const Tensor grad_log_unit_mass = ctx.output({count}, ScalarType::Double);
  spheres_backward(ctx.backend(), halos,
                   read_rows<ResidualSums>(ctx, residuals, "residuals", count), regularizing_mass,
                   read_rows<Sphere>(ctx, grad_spheres, "grad_spheres", count),
                   read_rows<WindowMoments>(ctx, grad_moments, "grad_moments", count), out,
                   data_of<double>(grad_log_unit_mass));
  return {grad_positions, grad_masses, grad_velocities, grad_log_unit_mass};
}

}  // namespace

#define TORCHFOF_SOFT_SPHERES                                                             \
  "Tensor positions, Tensor masses, Tensor? velocities, Tensor spheres, Tensor members, " \
  "Tensor offsets, float[] box"

TORCHFOF_OPERATORS(
    {"_within(Tensor points, Tensor spheres, float[] box, float cell_size) "
     "-> (Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(within_op)},
    {"_soft_spheres(Tensor positions, Tensor masses, Tensor seeds, float[] box, float unit_mass, "
     "float regularizing_mass, float min_count, float hiding_distance, float firm_margin, "
     "float cell_size) -> (Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_spheres_op)},
    {"_soft_sums(" TORCHFOF_SOFT_SPHERES ") -> (Tensor, Tensor)", TORCHFOF_KERNEL(soft_sums_op)},
    {"_soft_tangent(" TORCHFOF_SOFT_SPHERES ", Tensor residuals, float regularizing_mass, "
     "Tensor d_positions, Tensor d_masses, Tensor? d_velocities, Tensor d_log_unit_mass)"
     " -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_tangent_op)},
    {"_soft_backward(" TORCHFOF_SOFT_SPHERES ", Tensor residuals, float regularizing_mass, "
     "Tensor grad_spheres, Tensor grad_moments) -> (Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_backward_op)})

}  // namespace torchfof
