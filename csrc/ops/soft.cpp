// The operators behind soft haloes. A sphere or ball is a float64 row of x, y, z and radius.
#include <tuple>

#include "ops/tensors.h"
#include "soft/derivatives.h"
#include "soft/solver.h"

namespace torchfof {
namespace {

using Numbers = std::vector<double>;

// A Row is a struct of doubles, and a float64 tensor holds one in each row.
template <class Row>
const Row* read_rows(Inputs& inputs, const Tensor& rows, const std::string& name, int64_t count) {
  const void* data = inputs.array<double>(rows, name, {count, sizeof(Row) / sizeof(double)});
  return static_cast<const Row*>(data);
}

template <class Row>
Tensor new_rows(Device& device, int64_t count) {
  return device.output({count, sizeof(Row) / sizeof(double)}, ScalarType::Double);
}

Matter read_matter(Inputs& inputs, const Tensor& positions, const Tensor& masses,
                   const std::optional<Tensor>& velocities, int64_t count) {
  Matter matter;
  matter.positions = inputs.particles(positions, "positions", {count, 3});
  matter.masses = inputs.particles(masses, "masses", {matter.positions.count});
  if (velocities) {
    matter.velocities = inputs.particles(*velocities, "velocities", {matter.positions.count, 3});
  }
  return matter;
}

SoftSpheres read_spheres(Device& device, Inputs& inputs, const Tensor& positions,
                         const Tensor& masses, const std::optional<Tensor>& velocities,
                         const Tensor& spheres, const Tensor& members, const Tensor& offsets,
                         const Numbers& box) {
  const Matter matter = read_matter(inputs, positions, masses, velocities, kAny);
  const MemberLists lists = inputs.lists(members, offsets);
  check_lists(device.backend(), lists, matter.positions.count);
  return {matter, make_box(box, 3), lists,
          read_rows<Ball>(inputs, spheres, "spheres", lists.count)};
}

SortedPoints sort_points(Device& device, const Particles& points, const Particles& masses,
                         const Numbers& box, double side) {
  require(side > 1e-100 && side < 1e100, "the cells' side must be positive and finite");
  return sort_into_cells(device.backend(), points, masses, make_box(box, 3), side);
}

// The members and offsets of the points in each ball, and each one's distance over its radius.
std::tuple<Tensor, Tensor, Tensor> lists_within(Device& device, const SortedPoints& sorted,
                                                const Ball* ball, int64_t count) {
  auto& backend = device.backend();
  const BallLists near = points_within(backend, sorted, ball, count);
  const MemberLists lists = near.view();
  const Tensor members = device.output({lists.member_count}, ScalarType::Long);
  const Tensor offsets = device.output({count + 1}, ScalarType::Long);
  const Tensor depths = device.output({lists.member_count}, ScalarType::Double);
  auto* member = data_of<int64_t>(members);
  auto* start = data_of<int64_t>(offsets);
  auto* depth = data_of<double>(depths);
  const Index* id = sorted.ids.data();
  const SortedBody* body = sorted.bodies.data();
  const Box box = sorted.box;
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t h) { start[h] = lists.offsets[h]; });
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      double offset[3];
      member[k] = id[lists.members[k]];
      depth[k] =
          std::sqrt(offset_from(ball[h], body[lists.members[k]].x, box, offset)) / ball[h].radius;
    });
  });
  return {members, offsets, depths};
}

std::tuple<Tensor, Tensor, Tensor> within_op(const Tensor& points, const Tensor& balls,
                                             const Numbers& box, double side) {
  Device device(points);
  Inputs inputs(points);
  const Particles among = inputs.particles(points, "points", {kAny, 3});
  const Ball* ball = read_rows<Ball>(inputs, balls, "balls", kAny);
  return lists_within(device, sort_points(device, among, {}, box, side), ball, balls.size(0));
}

// Returns the spheres, and what within_op would for them. SoftSearch explains the numbers.
std::tuple<Tensor, Tensor, Tensor, Tensor> soft_spheres_op(const Tensor& positions,
                                                           const Tensor& masses,
                                                           const Tensor& seeds, const Numbers& box,
                                                           double due, double spare, double fewest,
                                                           double hidden, double side) {
  Device device(positions);
  Inputs inputs(positions);
  auto& backend = device.backend();
  const Matter matter = read_matter(inputs, positions, masses, std::nullopt, kAny);
  const Ball* seed = read_rows<Ball>(inputs, seeds, "seeds", kAny);
  const SortedPoints sorted = sort_points(device, matter.positions, matter.masses, box, side);
  const auto found =
      settle(backend, sorted, {due, spare, fewest, hidden, side}, seed, seeds.size(0));
  const Tensor spheres = new_rows<Ball>(device, found.size());
  const Ball* source = found.data();
  Ball* target = data_of<Ball>(spheres);
  backend.for_each(found.size(), [=] TORCHFOF_HD(int64_t h) { target[h] = source[h]; });
  const auto [members, offsets, depths] = lists_within(device, sorted, source, found.size());
  return {spheres, members, offsets, depths};
}

// Returns each sphere's Contents and Balance.
std::tuple<Tensor, Tensor> soft_sums_op(const Tensor& positions, const Tensor& masses,
                                        const std::optional<Tensor>& velocities,
                                        const Tensor& spheres, const Tensor& members,
                                        const Tensor& offsets, const Numbers& box) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at =
      read_spheres(device, inputs, positions, masses, velocities, spheres, members, offsets, box);
  if (velocities) {
    require_finite(device.backend(), at.matter.velocities, "velocities");
  }
  const Tensor contents = new_rows<Contents>(device, at.lists.count);
  const Tensor balance = new_rows<Balance>(device, at.lists.count);
  measure_spheres(device.backend(), at, data_of<Contents>(contents), data_of<Balance>(balance));
  return {contents, balance};
}

// Returns the tangents of the spheres and of their contents.
std::tuple<Tensor, Tensor> soft_tangent_op(
    const Tensor& positions, const Tensor& masses, const std::optional<Tensor>& velocities,
    const Tensor& spheres, const Tensor& members, const Tensor& offsets, const Numbers& box,
    const Tensor& balance, double spare, const Tensor& d_positions, const Tensor& d_masses,
    const std::optional<Tensor>& d_velocities, const Tensor& d_log_due) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at =
      read_spheres(device, inputs, positions, masses, velocities, spheres, members, offsets, box);
  const int64_t count = at.lists.count;
  const Matter tangent =
      read_matter(inputs, d_positions, d_masses, d_velocities, positions.size(0));
  const Tensor d_spheres = new_rows<Ball>(device, count);
  const Tensor d_contents = new_rows<Contents>(device, count);
  push_tangents(device.backend(), at, read_rows<Balance>(inputs, balance, "balance", count), spare,
                tangent, inputs.array<double>(d_log_due, "d_log_due", {count}),
                data_of<Ball>(d_spheres), data_of<Contents>(d_contents));
  return {d_spheres, d_contents};
}

// Returns the gradients by the positions, the masses, the velocities (with no rows if there are
// none), and the logarithm of each sphere's due.
std::tuple<Tensor, Tensor, Tensor, Tensor> soft_backward_op(
    const Tensor& positions, const Tensor& masses, const std::optional<Tensor>& velocities,
    const Tensor& spheres, const Tensor& members, const Tensor& offsets, const Numbers& box,
    const Tensor& balance, double spare, const Tensor& grad_spheres, const Tensor& grad_contents) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at =
      read_spheres(device, inputs, positions, masses, velocities, spheres, members, offsets, box);
  const int64_t count = at.lists.count;
  const auto zeros = [&](const Particles& like, const Shape& shape, Gradient& out) {
    Tensor tensor = device.output(shape, like.is_double ? ScalarType::Double : ScalarType::Float);
    out = {tensor.numel() > 0 ? tensor.mutable_data_ptr() : nullptr, like.is_double};
    return torch::stable::zero_(tensor);
  };
  const Matter& matter = at.matter;
  MatterGradients out{};
  const Tensor by_positions = zeros(matter.positions, {matter.positions.count, 3}, out.positions);
  const Tensor by_masses = zeros(matter.masses, {matter.masses.count}, out.masses);
  const Tensor by_velocities =
      zeros(matter.velocities, {matter.velocities.count, 3}, out.velocities);
  const Tensor by_log_due = device.output({count}, ScalarType::Double);
  pull_gradients(device.backend(), at, read_rows<Balance>(inputs, balance, "balance", count), spare,
                 read_rows<Ball>(inputs, grad_spheres, "grad_spheres", count),
                 read_rows<Contents>(inputs, grad_contents, "grad_contents", count), out,
                 data_of<double>(by_log_due));
  return {by_positions, by_masses, by_velocities, by_log_due};
}

}  // namespace

#define TORCHFOF_SOFT_SPHERES                                                             \
  "Tensor positions, Tensor masses, Tensor? velocities, Tensor spheres, Tensor members, " \
  "Tensor offsets, float[] box"

TORCHFOF_OPERATORS(
    {"_within(Tensor points, Tensor balls, float[] box, float side) -> (Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(within_op)},
    {"_soft_spheres(Tensor positions, Tensor masses, Tensor seeds, float[] box, float due, "
     "float spare, float fewest, float hidden, float side) -> (Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_spheres_op)},
    {"_soft_sums(" TORCHFOF_SOFT_SPHERES ") -> (Tensor, Tensor)", TORCHFOF_KERNEL(soft_sums_op)},
    {"_soft_tangent(" TORCHFOF_SOFT_SPHERES ", Tensor balance, float spare, Tensor d_positions, "
     "Tensor d_masses, Tensor? d_velocities, Tensor d_log_due) -> (Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_tangent_op)},
    {"_soft_backward(" TORCHFOF_SOFT_SPHERES ", Tensor balance, float spare, Tensor grad_spheres, "
     "Tensor grad_contents) -> (Tensor, Tensor, Tensor, Tensor)",
     TORCHFOF_KERNEL(soft_backward_op)})

}  // namespace torchfof
