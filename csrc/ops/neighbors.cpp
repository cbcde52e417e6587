// The operators that look at a particle's neighbors.
#include "neighbors/density.h"
#include "neighbors/nearest.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor nearest_op(const Tensor& targets, const Tensor& queries, const std::vector<double>& box,
                  std::optional<double> limit) {
  Device device(targets);
  Inputs inputs(targets);
  auto& backend = device.backend();
  const Particles among = inputs.particles(targets, "targets", {kAny, kAny});
  const Particles from = inputs.particles(queries, "queries", {kAny, among.dims});
  require(among.count > 0, "there is no particle to be nearest to");
  require_finite(backend, among, "positions");
  require_finite(backend, from, "positions");
  Tensor nearest = device.output({from.count}, ScalarType::Long);
  find_nearest(backend, among, from, make_box(box, among.dims), limit.value_or(HUGE_VAL),
               data_of<int64_t>(nearest));
  return nearest;
}

// The kernel's radius is `period / blocks`.
Tensor surroundings_op(const Tensor& positions, const Tensor& queries, double period,
                       int64_t blocks) {
  Device device(positions);
  Inputs inputs(positions);
  auto& backend = device.backend();
  const Particles particles = inputs.particles(positions, "positions", {kAny, 3});
  const Particles from = inputs.particles(queries, "queries", {kAny, 3});
  require(period > 1e-100 && period < 1e100, "period must be positive and finite");
  require(blocks >= 1 && blocks <= 1 << 14, "blocks must be from 1 to 16384");
  require_finite(backend, particles, "positions");
  require_finite(backend, from, "positions");
  Tensor sums = device.output({from.count, kSums}, ScalarType::Float);
  sum_surroundings(backend, particles, from, BlockCube{blocks, 1 / period}, data_of<float>(sums));
  return sums;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_nearest(Tensor targets, Tensor queries, float[] box, float? limit=None) -> Tensor",
     TORCHFOF_KERNEL(nearest_op)},
    {"_surroundings(Tensor positions, Tensor queries, float period, int blocks) -> Tensor",
     TORCHFOF_KERNEL(surroundings_op)})

}  // namespace torchfof
