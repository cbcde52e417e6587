// Periodic distances, and the friends-of-friends link test that all algorithms share. It must be
// compiled without fused multiply-add, which would change its rounding.
#pragma once

#include <cfloat>
#include <type_traits>

#include "core/portable.h"

namespace torchfof {

// The period along each axis, in the units of the positions. Zero marks an open axis.
struct Box {
  double length[kMaxDims] = {};
};

TORCHFOF_HD inline double minimum_image(double difference, double period) {
  // Within half a period the rounded quotient is zero, so the division can be skipped.
  const bool wraps = period > 0 && std::fabs(difference) > 0.5 * period;
  return wraps ? difference - period * std::rint(difference / period) : difference;
}

// Whether squares near this length are normal float32 numbers.
inline bool is_float32_safe(double length) { return length > 1e-15 && length < 1e15; }

// Tests distances in precision T, and in float64 where that is too close to call. T is float only
// for float32 input with a length that is_float32_safe.
template <class T, int D>
struct Metric {
  Box box;
  double length_squared;      // the linking length squared
  T inner;                    // a squared distance in T at or below this is a link
  T outer;                    // a squared distance in T above this is no link
  T no_wrap[D]{};             // a difference in T up to this needs no minimum image
  T period_lower_bound[D]{};  // the period, less the rounding error of T
  // A squared distance below this needs no minimum image.
  T no_wrap_squared = std::numeric_limits<T>::infinity();

  Metric(const Box& box, double length) : box(box), length_squared(length * length) {
    // Differences, squares and sums in float32 are off by at most (D + 3) / 2^24 in all.
    const double band = std::is_same_v<T, float> ? 2e-6 : 0.0;  // relative; a safe bound on that
    inner = static_cast<T>(length_squared * (1 - band));
    outer = static_cast<T>(length_squared * (1 + band));
    for (int axis = 0; axis < D; ++axis) {
      const double largest = std::numeric_limits<T>::max();
      no_wrap[axis] = box.length[axis] > 0
                          ? static_cast<T>(min_of(0.499 * box.length[axis], largest))
                          : std::numeric_limits<T>::infinity();
      const double period = box.length[axis] * (1 - 4 * double{std::numeric_limits<T>::epsilon()});
      period_lower_bound[axis] =
          period > 0 ? static_cast<T>(min_of(period, largest)) : no_wrap[axis];
      no_wrap_squared = min_of(no_wrap_squared, no_wrap[axis] * no_wrap[axis]);
    }
  }

  TORCHFOF_HD double distance_squared(const T* a, const T* b) const {
    double sum = 0;
    for (int axis = 0; axis < D; ++axis) {
      const double difference = static_cast<double>(a[axis]) - static_cast<double>(b[axis]);
      const double nearest = minimum_image(difference, box.length[axis]);
      sum += nearest * nearest;
    }
    return sum;
  }

  // Returns the squared distance in T, or zero if a periodic image may be nearer.
  TORCHFOF_HD T squared_lower_bound(const T* a, const T* b) const {
    T sum = 0;
    for (int axis = 0; axis < D; ++axis) {
      sum += (a[axis] - b[axis]) * (a[axis] - b[axis]);
    }
    return sum < no_wrap_squared ? sum : 0;
  }

  TORCHFOF_HD bool linked(const T* a, const T* b) const {
    T sum = 0;
    for (int axis = 0; axis < D; ++axis) {
      const T difference = a[axis] - b[axis];
      sum += difference * difference;
    }
    // These comparisons are combined as integers, because a branch on them cannot be predicted.
    const int above_inner = static_cast<int>(sum > inner);
    if ((static_cast<int>(sum > outer) != above_inner) | (sum >= no_wrap_squared)) [[unlikely]] {
      return linked_exactly(a, b, sum);
    }
    return above_inner == 0;
  }

  TORCHFOF_HD bool linked_exactly(const T* a, const T* b, T sum) const {
    bool wraps = false;
    for (int axis = 0; axis < D; ++axis) {
      wraps |= std::fabs(a[axis] - b[axis]) > no_wrap[axis];
    }
    return wraps || (sum > inner && sum <= outer) ? distance_squared(a, b) <= length_squared
                                                  : sum <= inner;
  }
};

}  // namespace torchfof
