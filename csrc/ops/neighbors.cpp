// The operators that find the nearest particle and the smoothed density at query points.
#include "neighbors/density.h"
#include "neighbors/nearest.h"
#include "ops/tensors.h"

namespace torchfof {
namespace {

Tensor nearest_op(const Tensor& targets, const Tensor& queries, const Doubles& box,
                  std::optional<double> max_distance) {
  OpContext ctx(targets);
  auto& backend = ctx.backend();
  const Particles particles = ctx.particles(targets, "targets", {kAny, kAny});
  const Particles points = ctx.particles(queries, "queries", {kAny, particles.dims});
  require(particles.count > 0, "there is no particle to be nearest to");
  require_finite(backend, particles, "positions");
  require_finite(backend, points, "positions");
  Tensor nearest = ctx.output({points.count}, ScalarType::Long);
  find_nearest(backend, particles, points, make_box(box, particles.dims),
               max_distance.value_or(HUGE_VAL), data_of<int64_t>(nearest));
  return nearest;
}

// The kernel's radius is `period / blocks`.
Tensor density_sums_op(const Tensor& positions, const Tensor& queries, double period,
                       int64_t blocks) {
  OpContext ctx(positions);
  auto& backend = ctx.backend();
  const Particles particles = ctx.particles(positions, "positions", {kAny, 3});
  const Particles points = ctx.particles(queries, "queries", {kAny, 3});
  require(period > 1e-100 && period < 1e100, "period must be positive and finite");
  require(blocks >= 1 && blocks <= 1 << 14, "blocks must be from 1 to 16384");
  require_finite(backend, particles, "positions");
  require_finite(backend, points, "positions");
  Tensor sums = ctx.output({points.count, kDensitySums}, ScalarType::Float);
  compute_density_sums(backend, particles, points, BlockGrid{blocks, 1 / period},
                       data_of<float>(sums));
  return sums;
}

}  // namespace

TORCHFOF_OPERATORS(
    {"_nearest(Tensor targets, Tensor queries, float[] box, float? max_distance=None) -> Tensor",
     TORCHFOF_KERNEL(nearest_op)},
    {"_density_sums(Tensor positions, Tensor queries, float period, int blocks) -> Tensor",
     TORCHFOF_KERNEL(density_sums_op)})

}  // namespace torchfof
