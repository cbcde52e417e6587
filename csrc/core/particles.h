// A view of per-particle vectors such as positions or masses, and their bounding box.
#pragma once

#include "core/backend.h"

namespace torchfof {

// A particle copied for a search. Axes beyond the input's are zero, which adds nothing to a sum.
template <class T, int D>
struct alignas((D * sizeof(T) + sizeof(T)) % 16 == 0 ? 16 : sizeof(T)) Point {
  T x[D];
  Index id;
};

// A contiguous float32 or float64 array [count, dims], or only the particles listed in `subset`.
struct Particles {
  const void* data = nullptr;
  bool is_double = false;
  int dims = 0;
  int64_t count = 0;
  const Index* subset = nullptr;

  TORCHFOF_HD const void* address(int64_t id) const {
    return static_cast<const char*>(data) + id * dims * (is_double ? 8 : 4);
  }

  template <class T = double>
  TORCHFOF_HD T coordinate(int64_t id, int axis) const {
    const int64_t index = id * dims + axis;
    return is_double ? static_cast<T>(static_cast<const double*>(data)[index])
                     : static_cast<T>(static_cast<const float*>(data)[index]);
  }

  TORCHFOF_HD Index id_at(int64_t index) const {
    return subset != nullptr ? subset[index] : static_cast<Index>(index);
  }

  template <class T, int D>
  TORCHFOF_HD Point<T, D> point(Index id) const {
    Point<T, D> result{};
    for (int axis = 0; axis < D; ++axis) {
      result.x[axis] = axis < dims ? coordinate<T>(id, axis) : T{0};
    }
    result.id = id;
    return result;
  }
};

template <class T, int D, class Backend>
Buffer<Point<T, D>> gather_points(Backend& backend, const Particles& particles,
                                  const Buffer<Index>& ids) {
  const Index* id = ids.data();
  const auto point = [=] TORCHFOF_HD(int64_t i) { return particles.template point<T, D>(id[i]); };
  return tabulate<Point<T, D>>(backend, ids.size(), point);
}

struct Bounds {
  double low[kMaxDims];
  double high[kMaxDims];
  bool finite;

  TORCHFOF_HD static Bounds empty() {
    Bounds bounds{};
    for (int axis = 0; axis < kMaxDims; ++axis) {
      bounds.low[axis] = HUGE_VAL;
      bounds.high[axis] = -HUGE_VAL;
    }
    bounds.finite = true;
    return bounds;
  }

  TORCHFOF_HD void include(int axis, double value) {
    low[axis] = min_of(low[axis], value);
    high[axis] = max_of(high[axis], value);
    finite = finite && std::isfinite(value);
  }
};

struct MergeBounds {
  TORCHFOF_HD Bounds operator()(Bounds a, const Bounds& b) const {
    for (int axis = 0; axis < kMaxDims; ++axis) {
      a.low[axis] = min_of(a.low[axis], b.low[axis]);
      a.high[axis] = max_of(a.high[axis], b.high[axis]);
    }
    a.finite = a.finite && b.finite;
    return a;
  }
};

// Returns the bounds of all particles, ignoring `subset`. The CPU has a vectorized overload.
template <class Backend>
Bounds bounds_of(Backend& backend, const Particles& particles) {
  const auto of_one = [=] TORCHFOF_HD(int64_t i) {
    Bounds bounds = Bounds::empty();
    for (int axis = 0; axis < kMaxDims; ++axis) {
      if (axis < particles.dims) {
        bounds.include(axis, particles.coordinate(i, axis));
      }
    }
    return bounds;
  };
  return backend.reduce(particles.count, Bounds::empty(), of_one, MergeBounds{});
}

}  // namespace torchfof
