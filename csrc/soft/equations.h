// The equations of a soft sphere, and how they answer to a move.
//
// Here a sphere's radius is the whole reach of its window. With u = (x - center) / radius, a
// particle's share is w = (1 - u^2)^2, and a sphere is a root of
//   sum m w u = 0   and   sum m w + spare = due * radius^3.
// The spare mass widens the windows of the smallest haloes, which are the noisiest.
#pragma once

#include "soft/range_search.h"

namespace torchfof {

// Sums over the particles in a window, with l = 1 - u^2.
struct ResidualSums {
  double dipole[3];   // m w u
  double mass;        // m w
  double moment1[3];  // m l u
  double moment2[6];  // m l u u, as xx, yy, zz, xy, yz, zx
  double count;       // w

  TORCHFOF_HD TORCHFOF_INLINE void add(const double* u, double particle_mass) {
    const double signed_l = 1 - u[0] * u[0] - u[1] * u[1] - u[2] * u[2];
    const double l = 0.5 * (signed_l + std::fabs(signed_l));  // a comparison would become a branch
    const double mass_l = particle_mass * l;
    for (int a = 0; a < 3; ++a) {
      const double mass_l_u = mass_l * u[a];
      dipole[a] += mass_l_u * l;
      moment1[a] += mass_l_u;
      moment2[a] += mass_l_u * u[a];
      moment2[3 + a] += mass_l_u * u[(a + 1) % 3];
    }
    mass += mass_l * l;
    count += l * l;
  }
};

// With the equations as (pull / mass, ln((mass + spare) / its due) / 3) = 0: minus their derivative
// by (center / radius, ln radius) at a root. It is the unit matrix for a lone point mass.
struct Jacobian {
  double entry[4][4];

  TORCHFOF_HD Jacobian(const ResidualSums& sums, double regularizing_mass, double damping = 0) {
    const double scale = -4 / sums.mass;
    const double radial = -4 / (3 * (sums.mass + regularizing_mass));
    for (int a = 0; a < 3; ++a) {
      entry[a][a] = 1 + damping + scale * sums.moment2[a];
      entry[a][(a + 1) % 3] = entry[(a + 1) % 3][a] = scale * sums.moment2[3 + a];
      entry[a][3] = scale * sums.moment1[a];
      entry[3][a] = radial * sums.moment1[a];
    }
    entry[3][3] = 1 + damping + radial * (sums.moment2[0] + sums.moment2[1] + sums.moment2[2]);
  }

  // In place, without exchanging rows. Tells whether all pivots are positive, as at a stable root.
  TORCHFOF_HD bool solve(double* x, bool transposed = false) const {
    double m[4][4];
    for (int k = 0; k < 16; ++k) {
      m[k / 4][k % 4] = transposed ? entry[k % 4][k / 4] : entry[k / 4][k % 4];
    }
    bool stable = true;
    for (int k = 0; k < 4; ++k) {
      stable = stable && m[k][k] > 0;
      m[k][k] = 1 / m[k][k];
      for (int row = k + 1; row < 4; ++row) {
        const double factor = m[row][k] * m[k][k];
        x[row] -= factor * x[k];
        for (int column = k + 1; column < 4; ++column) {
          m[row][column] -= factor * m[k][column];
        }
      }
    }
    for (int k = 3; k >= 0; --k) {
      for (int column = k + 1; column < 4; ++column) {
        x[k] -= m[k][column] * x[column];
      }
      x[k] *= m[k][k];
    }
    return stable;
  }
};

}  // namespace torchfof
