// The input of one friends-of-friends search, and the grids that the algorithms lay over it.
#pragma once

#include <algorithm>

#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

struct FofProblem {
  Particles particles;
  Box box;
  double length;  // the linking length, in the units of the positions
  Bounds bounds;

  // `bounds` are finite and of at least one particle.
  FofProblem(const Particles& particles, const Box& given, double length, const Bounds& bounds)
      : particles(particles), box(given), length(length), bounds(bounds) {
    for (int axis = 0; axis < particles.dims; ++axis) {
      // If an empty gap wider than the linking length separates the two ends, no link crosses the
      // face, and an open axis gives the same groups.
      const double period = box.length[axis];
      if (length > 1e-100 && period - span(axis) > length * (1 + 1e-9) + period * 1e-9) {
        box.length[axis] = 0;
      }
    }
  }

  bool periodic(int axis) const { return box.length[axis] > 0; }
  double span(int axis) const {
    return axis < particles.dims ? bounds.high[axis] - bounds.low[axis] : 0.0;
  }

  // The length that a grid has to cover along an axis.
  double extent(int axis) const { return periodic(axis) ? box.length[axis] : span(axis); }
  double origin(int axis) const {
    return periodic(axis) || axis >= particles.dims ? 0.0 : bounds.low[axis];
  }

  // Bounds the difference between a pair's distance by the definition and by coordinates that
  // were shifted, scaled or wrapped in float64.
  double rounding_error(int axis) const {
    const double farthest = std::max(std::fabs(bounds.low[axis]), std::fabs(bounds.high[axis]));
    return 8 * DBL_EPSILON * (periodic(axis) ? farthest + box.length[axis] : span(axis));
  }

  double rounding_error() const {
    double sum = 1e-12 * length;
    for (int axis = 0; axis < particles.dims; ++axis) {
      sum += rounding_error(axis);
    }
    return sum;
  }

  // Whether float64 can tell cells of the linking length apart everywhere.
  bool fits_grid() const {
    for (int axis = 0; axis < particles.dims; ++axis) {
      if (periodic(axis) && box.length[axis] < 1e-100) {
        return false;
      }
    }
    return length > 1e-100 && length < 1e100 && rounding_error() < 0.01 * length;
  }

  bool needs_double() const { return particles.is_double || !is_float32_safe(length); }

  // Returns the same search restricted to the particles `ids`, which must outlive it.
  FofProblem among(const Buffer<Index>& ids) const {
    FofProblem part = *this;
    part.particles.subset = ids.data();
    part.particles.count = ids.size();
    return part;
  }
};

// Equal cells along one axis.
struct GridAxis {
  double origin = 0;
  double inverse_extent = 0;
  int64_t cells = 1;
  bool periodic = false;

  GridAxis() = default;
  GridAxis(const FofProblem& problem, int axis, double extent, int64_t cells)
      : origin(problem.origin(axis)),
        inverse_extent(1 / extent),
        cells(cells),
        periodic(problem.periodic(axis)) {}

  TORCHFOF_HD int64_t cell(double x) const {
    double fraction = (x - origin) * inverse_extent;
    if (periodic && (fraction < 0 || fraction >= 1)) {
      fraction -= std::floor(fraction);
    }
    return min_of(static_cast<int64_t>(fraction * static_cast<double>(cells)), cells - 1);
  }
};

// Returns the cell one step from `cell` among `count` cells, or -1 beyond an open end.
TORCHFOF_HD inline int64_t step_along(int64_t cell, int step, int64_t count, bool periodic) {
  const int64_t next = cell + step;
  if (next < 0) {
    return periodic ? count - 1 : -1;
  }
  if (next >= count) {
    return periodic ? 0 : -1;
  }
  return next;
}

}  // namespace torchfof
