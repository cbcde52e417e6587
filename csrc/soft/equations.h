// The equations of a soft sphere, and their Jacobian.
//
// Here a sphere's radius is where its window falls to zero. With u = (x - center) / radius, a
// particle's weight is w = (1 - u^2)^2, and a sphere is a root of
//   sum m w u = 0   and   sum m w + regularizing_mass = unit_mass * radius^3.
// `unit_mass` is the target mass at unit radius. The regularizing mass widens the windows of the
// smallest halos, which are the noisiest.
#pragma once

#include "soft/range_search.h"

namespace torchfof {

// The sums over a window that give the residuals and their Jacobian, with l = 1 - u^2.
struct ResidualSums {
  double dipole[3];   // m w u
  double mass;        // m w
  double moment1[3];  // m l u
  double moment2[6];  // m l u u, as xx, yy, zz, xy, yz, zx
  double count;       // w

  TORCHFOF_HD TORCHFOF_INLINE void add(const double* u, double particle_mass) {
    const double signed_l = 1 - u[0] * u[0] - u[1] * u[1] - u[2] * u[2];
    const double l = 0.5 * (signed_l + std::fabs(signed_l));  // max(signed_l, 0) without a branch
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

// Minus the Jacobian, at a root, of the residuals (dipole / mass, ln(regularized mass / target
// mass) / 3) with respect to (center / radius, ln radius). A lone point mass gives the identity.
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

  // Solves in place by Gaussian elimination. True if all pivots are positive, as at a stable root.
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
