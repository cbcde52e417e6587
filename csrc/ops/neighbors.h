// The operators that look at a particle's neighbors.
#pragma once

#include "neighbors/nearest.h"
#include "ops/tensors.h"

namespace torchfof {

template <class Device>
Tensor nearest_op(const Tensor& targets, const Tensor& queries, const std::vector<double>& box) {
  Device device(targets);
  Inputs inputs(targets);
  auto& backend = device.backend();
  const Particles among = inputs.particles(targets, "targets", {kAny, kAny});
  const Particles from = inputs.particles(queries, "queries", {kAny, among.dims});
  require(among.count > 0, "there is no particle to be nearest to");
  require_finite(backend, among, "positions");
  require_finite(backend, from, "positions");
  Tensor nearest = device.output({from.count}, ScalarType::Long);
  if (among.dims <= 3) {
    find_nearest<3>(backend, among, from, make_box(box, among.dims), data_of<int64_t>(nearest));
  } else {
    find_nearest<6>(backend, among, from, make_box(box, among.dims), data_of<int64_t>(nearest));
  }
  return nearest;
}

}  // namespace torchfof
