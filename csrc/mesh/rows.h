// Helpers for loops along the last axis of a mesh, which is contiguous in memory.
#pragma once

#include "core/portable.h"

namespace torchfof {

// Calls f(row, from, to) for the part of each row of an array [rows, length] within [begin, end).
template <class F>
TORCHFOF_HD void for_row_segments(int64_t begin, int64_t end, int64_t length, const F& f) {
  for (int64_t row = begin / length; row * length < end; ++row) {
    f(row, max_of<int64_t>(0, begin - row * length), min_of(length, end - row * length));
  }
}

// The values at two adjacent nodes of a row. A CPU works on both at once.
#ifdef __CUDACC__

template <class T>
struct Vec2 {
  T first, second;

  TORCHFOF_HD T operator[](int i) const { return i == 0 ? first : second; }
  TORCHFOF_HD Vec2 operator+(Vec2 other) const { return {first + other[0], second + other[1]}; }
  TORCHFOF_HD Vec2 operator-(Vec2 other) const { return {first - other[0], second - other[1]}; }
  TORCHFOF_HD friend Vec2 operator*(T factor, Vec2 pair) {
    return {factor * pair[0], factor * pair[1]};
  }
};

#else

template <class T>
using Vec2 __attribute__((vector_size(2 * sizeof(T)))) = T;

#endif

template <class T>
TORCHFOF_HD TORCHFOF_INLINE Vec2<T> load_pair(const T* first) {
  Vec2<T> pair;
  memcpy(&pair, first, sizeof pair);
  return pair;
}

}  // namespace torchfof
