// The sums of neighbors/density.h, a vector of sources at a time.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

template <class Vector>
void sum_runs(const Sources& sources, const Run* runs, int count, float* sums) {
  using Floats = typename Vector::Floats;
  static_assert(Vector::kLanes <= Sources::kPadding);
  Floats lanes[kSums] = {};
  for (const Run* run = runs; run < runs + count; ++run) {
    for (int64_t j = run->begin; j < run->end; j += Vector::kLanes) {
      const Floats x = Vector::load(sources.x[0] + j) - run->from[0];
      const Floats y = Vector::load(sources.x[1] + j) - run->from[1];
      const Floats z = Vector::load(sources.x[2] + j) - run->from[2];
      const Floats inside = Vector::fma(-x, x, Vector::fma(-y, y, 1 - z * z));
      const auto left = static_cast<int32_t>(run->end - j);
      const Floats u = ((inside > 0) & (Vector::lane_numbers() < left)) ? inside : Floats{};
      const Floats twice = Vector::load(sources.mass + j) * u * u;
      lanes[kU3] = Vector::fma(twice, u, lanes[kU3]);
      lanes[kU2] += twice;
      lanes[kU2X] = Vector::fma(twice, x, lanes[kU2X]);
      lanes[kU2Y] = Vector::fma(twice, y, lanes[kU2Y]);
      lanes[kU2Z] = Vector::fma(twice, z, lanes[kU2Z]);
    }
  }
  for (int k = 0; k < kSums; ++k) {
    sums[k] = Vector::sum(lanes[k]);
  }
}

}  // namespace torchfof
