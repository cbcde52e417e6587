// The kernel sums of neighbors/density.h, vectorized over the sources.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

template <class Vector>
void sum_density(const Sources& sources, const SourceRange* ranges, int count, float* sums) {
  using Floats = typename Vector::Floats;
  static_assert(Vector::kLanes <= Sources::kPadding);
  Floats lanes[kDensitySums] = {};
  for (const SourceRange* range = ranges; range < ranges + count; ++range) {
    for (int64_t j = range->begin; j < range->end; j += Vector::kLanes) {
      const Floats x = Vector::load(sources.x[0] + j) - range->origin[0];
      const Floats y = Vector::load(sources.x[1] + j) - range->origin[1];
      const Floats z = Vector::load(sources.x[2] + j) - range->origin[2];
      const Floats inside = Vector::fma(-x, x, Vector::fma(-y, y, 1 - z * z));
      const auto remaining = static_cast<int32_t>(range->end - j);
      const Floats u = ((inside > 0) & (Vector::lane_numbers() < remaining)) ? inside : Floats{};
      const Floats mass_u2 = Vector::load(sources.mass + j) * u * u;
      lanes[kU3] = Vector::fma(mass_u2, u, lanes[kU3]);
      lanes[kU2] += mass_u2;
      lanes[kU2X] = Vector::fma(mass_u2, x, lanes[kU2X]);
      lanes[kU2Y] = Vector::fma(mass_u2, y, lanes[kU2Y]);
      lanes[kU2Z] = Vector::fma(mass_u2, z, lanes[kU2Z]);
    }
  }
  for (int k = 0; k < kDensitySums; ++k) {
    sums[k] = Vector::sum(lanes[k]);
  }
}

}  // namespace torchfof
