// The operators behind soft haloes. A sphere or ball is a float64 row of x, y, z and radius.
#include <tuple>

#include "ops/tensors.h"
#include "soft/derivatives.h"
#include "soft/settle.h"

namespace torchfof {
namespace {

using Numbers = std::vector<double>;

template <class To, class From>
To* rows_of(From* data) {
  return reinterpret_cast<To*>(data);  // NOLINT(cppcoreguidelines-pro-type-reinterpret-cast)
}

const Ball* read_balls(Inputs& inputs, const Tensor& balls, const std::string& name,
                       int64_t count) {
  return rows_of<const Ball>(inputs.array<double>(balls, name, {count, 4}));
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

Window make_window(const Numbers& edges) {
  require(edges.size() == 3 && 0 < edges[0] && edges[0] < edges[1] && 0 < edges[2] &&
              edges[2] <= edges[1],
          "window must be (inner, outer, pull), all positive and outer the largest");
  return {edges[0], edges[1], edges[2]};
}

SoftSpheres read_spheres(Device& device, Inputs& inputs, const Tensor& positions,
                         const Tensor& masses, const std::optional<Tensor>& velocities,
                         const Tensor& spheres, const Tensor& members, const Tensor& offsets,
                         const Numbers& box, const Numbers& window) {
  const Matter matter = read_matter(inputs, positions, masses, velocities, kAny);
  const MemberLists lists = inputs.lists(members, offsets);
  check_lists(device.backend(), lists, matter.positions.count);
  return {{matter, make_box(box, 3), make_window(window)},
          lists,
          read_balls(inputs, spheres, "spheres", lists.count)};
}

template <class T>
Tensor tensor_of(Device& device, const T* source, const Shape& shape) {
  Tensor tensor = device.output(shape, torch::headeronly::CppTypeToScalarType<T>::value);
  T* target = data_of<T>(tensor);
  device.backend().for_each(tensor.numel(), [=] TORCHFOF_HD(int64_t i) { target[i] = source[i]; });
  return tensor;
}

std::tuple<Tensor, Tensor> tensors_of(Device& device, const BallLists& lists) {
  return {tensor_of(device, lists.members.data(), {lists.members.size()}),
          tensor_of(device, lists.runs.offsets.data(), {lists.runs.offsets.size()})};
}

void require_side(double side) {
  require(side > 1e-100 && side < 1e100, "the cells' side must be positive and finite");
}

std::tuple<Tensor, Tensor> within_op(const Tensor& points, const Tensor& balls, const Numbers& box,
                                     double side) {
  Device device(points);
  Inputs inputs(points);
  auto& backend = device.backend();
  const Particles among = inputs.particles(points, "points", {kAny, 3});
  const Ball* ball = read_balls(inputs, balls, "balls", kAny);
  require_side(side);
  const SortedPoints sorted = sort_into_cells(backend, among, make_box(box, 3), side);
  return tensors_of(device, points_within(backend, sorted, ball, balls.size(0)));
}

// Returns the spheres, and the members and offsets of the particles in their windows.
std::tuple<Tensor, Tensor, Tensor> soft_spheres_op(const Tensor& positions, const Tensor& masses,
                                                   const Tensor& seeds, double due,
                                                   const Numbers& box, const Numbers& window,
                                                   double side) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftField field{read_matter(inputs, positions, masses, std::nullopt, kAny),
                        make_box(box, 3), make_window(window)};
  const Ball* seed = read_balls(inputs, seeds, "seeds", kAny);
  require_side(side);
  const Settled found = settle(device.backend(), field, seed, seeds.size(0), due, side);
  const auto [members, offsets] = tensors_of(device, found.near);
  const auto* spheres = rows_of<const double>(found.spheres.data());
  return {tensor_of(device, spheres, {found.spheres.size(), 4}), members, offsets};
}

Tensor soft_sums_op(const Tensor& positions, const Tensor& masses,
                    const std::optional<Tensor>& velocities, const Tensor& spheres,
                    const Tensor& members, const Tensor& offsets, const Numbers& box,
                    const Numbers& window) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at = read_spheres(device, inputs, positions, masses, velocities, spheres,
                                      members, offsets, box, window);
  Tensor sums = device.output({at.lists.count, kSoftSums}, ScalarType::Double);
  compute_soft_sums(device.backend(), at, data_of<double>(sums));
  return sums;
}

// Returns the tangents of the spheres and of their sums.
std::tuple<Tensor, Tensor> soft_tangent_op(
    const Tensor& positions, const Tensor& masses, const std::optional<Tensor>& velocities,
    const Tensor& spheres, const Tensor& members, const Tensor& offsets, const Numbers& box,
    const Numbers& window, const Tensor& sums, const Tensor& d_positions, const Tensor& d_masses,
    const std::optional<Tensor>& d_velocities, const Tensor& d_log_density) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at = read_spheres(device, inputs, positions, masses, velocities, spheres,
                                      members, offsets, box, window);
  const int64_t count = at.lists.count;
  const Matter tangent =
      read_matter(inputs, d_positions, d_masses, d_velocities, positions.size(0));
  const Tensor d_spheres = device.output({count, 4}, ScalarType::Double);
  const Tensor d_sums = device.output({count, kSoftSums}, ScalarType::Double);
  push_tangents(device.backend(), at, inputs.array<double>(sums, "sums", {count, kSoftSums}),
                tangent, inputs.array<double>(d_log_density, "d_log_density", {count}),
                data_of<Ball>(d_spheres), data_of<double>(d_sums));
  return {d_spheres, d_sums};
}

// Returns a row of gradients (position, mass, velocity) for each entry of `members`, and each
// sphere's gradient by the logarithm of its density.
std::tuple<Tensor, Tensor> soft_backward_op(const Tensor& positions, const Tensor& masses,
                                            const std::optional<Tensor>& velocities,
                                            const Tensor& spheres, const Tensor& members,
                                            const Tensor& offsets, const Numbers& box,
                                            const Numbers& window, const Tensor& sums,
                                            const Tensor& grad_spheres, const Tensor& grad_sums) {
  Device device(positions);
  Inputs inputs(positions);
  const SoftSpheres at = read_spheres(device, inputs, positions, masses, velocities, spheres,
                                      members, offsets, box, window);
  const Shape of_sums{at.lists.count, kSoftSums};
  const Tensor by_member = device.output({at.lists.member_count, 7}, ScalarType::Double);
  const Tensor by_log_density = device.output({at.lists.count}, ScalarType::Double);
  pull_gradients(device.backend(), at, inputs.array<double>(sums, "sums", of_sums),
                 read_balls(inputs, grad_spheres, "grad_spheres", at.lists.count),
                 inputs.array<double>(grad_sums, "grad_sums", of_sums),
                 data_of<MemberGradient>(by_member), data_of<double>(by_log_density));
  return {by_member, by_log_density};
}

}  // namespace

#define TORCHFOF_SOFT_SPHERES                                                             \
  "Tensor positions, Tensor masses, Tensor? velocities, Tensor spheres, Tensor members, " \
  "Tensor offsets, float[] box, float[] window"

TORCHFOF_OPERATORS(
    {"_within(Tensor points, Tensor balls, float[] box, float side) -> (Tensor, Tensor)",
     TORCH_BOX(&within_op)},
    {"_soft_spheres(Tensor positions, Tensor masses, Tensor seeds, float due, float[] box, "
     "float[] window, float side) -> (Tensor, Tensor, Tensor)",
     TORCH_BOX(&soft_spheres_op)},
    {"_soft_sums(" TORCHFOF_SOFT_SPHERES ") -> Tensor", TORCH_BOX(&soft_sums_op)},
    {"_soft_tangent(" TORCHFOF_SOFT_SPHERES ", Tensor sums, Tensor d_positions, Tensor d_masses, "
     "Tensor? d_velocities, Tensor d_log_density) -> (Tensor, Tensor)",
     TORCH_BOX(&soft_tangent_op)},
    {"_soft_backward(" TORCHFOF_SOFT_SPHERES ", Tensor sums, Tensor grad_spheres, "
     "Tensor grad_sums) -> (Tensor, Tensor)",
     TORCH_BOX(&soft_backward_op)})

}  // namespace torchfof
