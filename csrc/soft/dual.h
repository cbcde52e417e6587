// Numbers that carry N derivatives, so that one formula serves a value and both modes.
#pragma once

#include "core/portable.h"

namespace torchfof {

template <int N>
struct Dual {
  double value = 0;
  double slope[N] = {};

  // f(*this), given f and f' at `value`.
  TORCHFOF_HD Dual through(double f, double derivative) const {
    Dual result{f};
    for (int i = 0; i < N; ++i) {
      result.slope[i] = derivative * slope[i];
    }
    return result;
  }

  TORCHFOF_HD friend Dual operator+(Dual a, const Dual& b) {
    a.value += b.value;
    for (int i = 0; i < N; ++i) {
      a.slope[i] += b.slope[i];
    }
    return a;
  }

  TORCHFOF_HD friend Dual operator*(double a, const Dual& b) { return b.through(a * b.value, a); }

  TORCHFOF_HD friend Dual operator*(const Dual& a, const Dual& b) {
    return a.through(a.value * b.value, b.value) + b.through(0, a.value);
  }
};

// The same two steps for a plain number and for a dual one.
TORCHFOF_HD inline double value_of(double x) { return x; }
TORCHFOF_HD inline double through(double /*x*/, double f, double /*derivative*/) { return f; }

template <int N>
TORCHFOF_HD double value_of(const Dual<N>& x) {
  return x.value;
}

template <int N>
TORCHFOF_HD Dual<N> through(const Dual<N>& x, double f, double derivative) {
  return x.through(f, derivative);
}

}  // namespace torchfof
