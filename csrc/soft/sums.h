// The kernel-weighted sums that define a soft sphere and describe it.
//
// With u = (x - center) / radius and s = u^2, a sphere is a root of
//   sum m k(s) u = 0   and   sum m w(s) = density * (4 pi / 3) radius^3.
#pragma once

#include "catalog/moments.h"
#include "soft/balls.h"
#include "soft/dual.h"

namespace torchfof {

// Where each sum begins; _ops/soft.py names them too. A prime is a derivative by s.
enum SoftSum : uint8_t {
  kPull = 0,       // m k u
  kMass = 3,       // m w
  kNorm = 4,       // m k
  kBend = 5,       // m k' u u, as xx, yy, zz, xy, yz, zx
  kLean = 11,      // m k' s u
  kTilt = 14,      // m w' u
  kRim = 17,       // m w' s
  kSpread = 18,    // m w s
  kMomentum = 19,  // m w v
  kEnergy = 22,    // m w v^2
  kCount = 23,     // w
  kSoftSums = 24
};

// w falls from 1 at |u| = inner to 0 at outer, and k from 1 at the center to 0 at pull <= outer.
struct Window {
  double inner;
  double outer;
  double pull;

  // add(sum, term) for a unit mass and the first `Count` sums, as far as kSpread. Returns w.
  template <int Count, class Number, class Add>
  TORCHFOF_HD TORCHFOF_INLINE Number terms(const Number* u, Add add) const {
    const Number s = u[0] * u[0] + u[1] * u[1] + u[2] * u[2];
    const double per_pull = 1 / (pull * pull);
    const double left = greater(1 - value_of(s) * per_pull, 0.0);
    const Number k = through(s, left * left, -2 * per_pull * left);

    const double q = std::sqrt(greater(value_of(s), inner * inner));
    const double per_width = 1 / (outer - inner);
    const double t = lesser(greater((outer - q) * per_width, 0.0), 1.0);
    const double t_by_s = value_of(s) > inner * inner && t > 0 ? -0.5 * per_width / q : 0.0;
    const double w_by_s = 6 * t * (1 - t) * t_by_s;
    const Number w = through(s, t * t * (3 - 2 * t), w_by_s);

    add(kMass, w);
    for (int a = 0; a < 3; ++a) {
      add(kPull + a, k * u[a]);
    }
    if constexpr (Count > kNorm) {
      const Number dk = through(s, -2 * per_pull * left, left > 0 ? 2 * per_pull * per_pull : 0.0);
      const Number dw = through(s, w_by_s, (6 - 12 * t) * t_by_s * t_by_s - 0.5 * w_by_s / (q * q));
      add(kNorm, k);
      for (int a = 0; a < 3; ++a) {
        const Number along = dk * u[a];
        add(kBend + a, along * u[a]);
        add(kBend + 3 + a, along * u[(a + 1) % 3]);
        add(kLean + a, along * s);
        add(kTilt + a, dw * u[a]);
      }
      add(kRim, dw * s);
      add(kSpread, w * s);
    }
    return w;
  }
};

// The particles, or their tangents.
struct Matter {
  Particles positions;
  Particles masses;
  Particles velocities;  // no data: at rest

  TORCHFOF_HD double velocity(int64_t id, int axis) const {
    return velocities.data != nullptr ? velocities.coordinate(id, axis) : 0.0;
  }
};

struct SoftField {
  Matter matter;
  Box box;
  Window window;

  // Sets u, and tells whether the particle counts at all.
  TORCHFOF_HD bool locate(const Ball& sphere, int64_t id, double* u) const {
    const double per_radius = 1 / sphere.radius;
    for (int a = 0; a < 3; ++a) {
      u[a] = offset_from(sphere, matter.positions, box, id, a) * per_radius;
    }
    return u[0] * u[0] + u[1] * u[1] + u[2] * u[2] < window.outer * window.outer;
  }
};

// add(sum, term) for all sums.
template <class Number, class Add>
TORCHFOF_HD TORCHFOF_INLINE void all_terms(const Window& window, const Number* u,
                                           const Number& mass, const Number* v, Add add) {
  const Number w =
      window.terms<kSoftSums>(u, [&](int sum, const Number& term) { add(sum, mass * term); });
  for (int a = 0; a < 3; ++a) {
    add(kMomentum + a, mass * w * v[a]);
  }
  add(kEnergy, mass * w * (v[0] * v[0] + v[1] * v[1] + v[2] * v[2]));
  add(kCount, w);
}

template <int Count>
struct Totals {
  double of[Count] = {};
};

// finish(h, totals) for each list that is wanted(h), after add(h, place, totals) for its members.
// The order of the additions is the same on every backend.
template <int Count, class Backend, class Wanted, class Add, class Finish>
void sum_over_lists(Backend& backend, const MemberLists& lists, Wanted wanted, Add add,
                    Finish finish) {
  const Pieces pieces{lists};
  const auto buffer = backend.template allocate<Totals<Count>>(pieces.slots());
  Totals<Count>* partial = buffer.data();
  const auto sum_pieces = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    pieces.visit(begin, end, [&](int64_t h, int64_t slot, int64_t first, int64_t last) {
      if (wanted(h)) {
        Totals<Count> totals;
        for (int64_t place = first; place < last; ++place) {
          add(h, place, totals.of);
        }
        partial[slot] = totals;
      }
    });
  };
  backend.for_ranges(pieces.slots(), sum_pieces, 64);
  const auto sum_list = [=] TORCHFOF_HD(int64_t h) {
    if (wanted(h)) {
      Totals<Count> totals;
      for (int64_t slot = pieces.first_slot(h); slot < pieces.first_slot(h + 1); ++slot) {
        for (int sum = 0; sum < Count; ++sum) {
          totals.of[sum] += partial[slot].of[sum];
        }
      }
      finish(h, totals.of);
    }
  };
  backend.for_each(lists.count, sum_list, 512);
}

struct Every {
  TORCHFOF_HD bool operator()(int64_t /*h*/) const { return true; }
};

// Writes each list's totals to its row.
struct StoreSums {
  double* rows;

  TORCHFOF_HD void operator()(int64_t h, const double* totals) const {
    for (int sum = 0; sum < kSoftSums; ++sum) {
      rows[h * kSoftSums + sum] = totals[sum];
    }
  }
};

// The roots' equations, as (pull / norm, ln(mass / the sphere's due) / 3) = 0, and minus their
// derivative by (center / radius, ln radius). That is the unit matrix for a lone point mass, and
// singular where a root is about to vanish.
struct Stiffness {
  double entry[4][4];

  TORCHFOF_HD explicit Stiffness(const double* sums, double damping = 0) {
    const double per_norm = 2 / sums[kNorm];
    const double per_mass = 2 / (3 * sums[kMass]);
    for (int a = 0; a < 3; ++a) {
      entry[a][a] = 1 + damping + per_norm * sums[kBend + a];
      entry[a][(a + 1) % 3] = entry[(a + 1) % 3][a] = per_norm * sums[kBend + 3 + a];
      entry[a][3] = per_norm * sums[kLean + a];
      entry[3][a] = per_mass * sums[kTilt + a];
    }
    entry[3][3] = 1 + damping + per_mass * sums[kRim];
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

// Spheres, each with a list of all particles within its window.
struct SoftSpheres {
  SoftField field;
  MemberLists lists;
  const Ball* sphere;
};

template <class Backend>
void compute_soft_sums(Backend& backend, const SoftSpheres& at, double* sums) {
  const auto add = [=] TORCHFOF_HD(int64_t h, int64_t place, double* totals) {
    const int64_t id = at.lists.members[place];
    const Matter& matter = at.field.matter;
    if (double u[3]; at.field.locate(at.sphere[h], id, u)) {
      const double v[3] = {matter.velocity(id, 0), matter.velocity(id, 1), matter.velocity(id, 2)};
      all_terms(at.field.window, u, matter.masses.coordinate(id, 0), v,
                [&](int sum, double term) { totals[sum] += term; });
    }
  };
  sum_over_lists<kSoftSums>(backend, at.lists, Every{}, add, StoreSums{sums});
}

}  // namespace torchfof
