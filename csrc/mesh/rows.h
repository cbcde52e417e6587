// Work along the last axis of a mesh, which is contiguous in memory.
#pragma once

#include <cstring>

#include "core/portable.h"

namespace torchfof {

// f(row, from, to) for each piece of a row in a range of the entries of an array [rows, length].
template <class F>
TORCHFOF_HD void for_row_pieces(int64_t begin, int64_t end, int64_t length, const F& f) {
  for (int64_t row = begin / length; row * length < end; ++row) {
    f(row, greater<int64_t>(0, begin - row * length), lesser(length, end - row * length));
  }
}

// The values at two adjacent nodes of a row. A CPU works on both at once.
#ifdef __CUDACC__

template <class T>
struct Duo {
  T first, second;

  TORCHFOF_HD T operator[](int i) const { return i == 0 ? first : second; }
  TORCHFOF_HD Duo operator+(Duo other) const { return {first + other[0], second + other[1]}; }
  TORCHFOF_HD Duo operator-(Duo other) const { return {first - other[0], second - other[1]}; }
  TORCHFOF_HD friend Duo operator*(T factor, Duo duo) { return {factor * duo[0], factor * duo[1]}; }
};

#else

template <class T>
using Duo __attribute__((vector_size(2 * sizeof(T)))) = T;

#endif

template <class T>
TORCHFOF_HD TORCHFOF_INLINE Duo<T> load_duo(const T* first) {
  Duo<T> duo;
  memcpy(&duo, first, sizeof duo);
  return duo;
}

}  // namespace torchfof
