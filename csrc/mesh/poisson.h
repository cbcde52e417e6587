// The inverse of the seven-point Laplacian, on the modes of a packed field.
//
// A real field [n, n, n] of even n is also a complex one [n, n, n / 2], whose real and imaginary
// parts are its even and odd nodes along z. PyTorch transforms that three times faster on a CPU. A
// packed mode Z(k) mixes the field's modes k and k + n / 2 along z. If these are to be multiplied
// by g and h, and theta = 2 pi k_z / n, then it becomes
//
//   ((g + h) Z(k) + (g - h) (i cos(theta) conj(Z(-k)) - sin(theta) Z(k))) / 2.
#pragma once

#include "mesh/rows.h"

namespace torchfof {

template <class T>
struct PackedPoisson {
  const T* modes;    // [n, n, n / 2, 2]
  const T* squares;  // [n]: the eigenvalues of -laplace along one axis, 2 - 2 cos(theta)
  const T* sines;    // [n]: sin(theta)
  T* result;
  int64_t size;
  T scale;

  // A range of the n^3 / 2 modes, a row along z at a time.
  TORCHFOF_HD void operator()(int64_t begin, int64_t end) const {
    const int64_t half = size / 2;
    const T half_scale = scale * T{0.5};
    for_row_pieces(begin, end, half, [&](int64_t row, int64_t from, int64_t to) {
      const int64_t x = row / size;
      const int64_t y = row - x * size;
      const T across = squares[x] + squares[y];
      const T* own = modes + row * size;
      const T* mirror = modes + ((x == 0 ? 0 : size - x) * size + (y == 0 ? 0 : size - y)) * size;
      T* out = result + row * size;
      for (int64_t z = from; z < to; ++z) {
        const T square = across + squares[z];
        const T g = square > 0 ? half_scale / square : 0;
        const T h = half_scale / (across + squares[z + half]);
        const T direct = g + h - (g - h) * sines[z];
        const T crossed = (g - h) * (1 - squares[z] * T{0.5});
        const T* opposite = mirror + (z == 0 ? 0 : size - 2 * z);
        const T real = direct * own[2 * z] + crossed * opposite[1];
        const T imaginary = direct * own[2 * z + 1] + crossed * opposite[0];
        out[2 * z] = real;
        out[2 * z + 1] = imaginary;
      }
    });
  }
};

}  // namespace torchfof
