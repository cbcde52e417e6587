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
  const T* modes;  // [n, n, n]: real and imaginary parts in turn
  // [4, n]. The first row has the eigenvalues of -laplace along one axis, 2 - 2 cos(theta). For
  // each entry along z, the others have that of its k_z, that of k_z + n / 2, and sin(theta).
  const T* tables;
  T* result;
  int64_t size;
  T scale;

  // Solves for the entries in [begin, end) of the n^3.
  TORCHFOF_HD void operator()(int64_t begin, int64_t end) const {
    const T half = scale * T{0.5};
    const T* low = tables + size;
    const T* high = tables + 2 * size;
    const T* sines = tables + 3 * size;
    for_row_segments(begin, end, size, [&](int64_t row, int64_t from, int64_t to) {
      const int64_t x = row / size;
      const int64_t y = row - x * size;
      const T transverse = tables[x] + tables[y];
      const T* own = modes + row * size;
      // Read backward, a row is i conj(Z(-k)).
      const T* mirror = modes + ((x == 0 ? 0 : size - x) * size + (y == 0 ? 0 : size - y)) * size;
      T* out = result + row * size;
      const auto solved = [&](int64_t z, T g, T opposite) {
        const T h = half / (transverse + high[z]);
        return (g + h) * own[z] + (g - h) * ((1 - low[z] * T{0.5}) * opposite - sines[z] * own[z]);
      };
      for (int64_t z = from; z < min_of<int64_t>(to, 2); ++z) {
        out[z] = solved(z, transverse > 0 ? half / transverse : 0, mirror[1 - z]);
      }
      for (int64_t z = max_of<int64_t>(from, 2); z < to; ++z) {
        out[z] = solved(z, half / (transverse + low[z]), mirror[size + 1 - z]);
      }
    });
  }
};

}  // namespace torchfof
