// Both derivatives of soft spheres and their sums, by the implicit function theorem.
//
// A change of the particles upsets a sphere's equations by r. The sphere then moves by the
// Stiffness' inverse times r, in units of its radius, and each u changes with both.
#pragma once

#include "soft/sums.h"

namespace torchfof {

// The equations' share of a change in the sum `equation`, which is one of kPull to kMass.
TORCHFOF_HD inline double per_sum(const double* sums, int equation) {
  return 1 / (equation == kMass ? 3 * sums[kMass] : sums[kNorm]);
}

struct MovingParticle {
  Dual<1> u[3];
  Dual<1> mass;

  // `motion` is the sphere's. Tells whether the particle counts.
  TORCHFOF_HD bool set(const SoftSpheres& at, const Matter& tangent, int64_t h, int64_t id,
                       const Ball& motion) {
    double offset[3];
    if (!at.field.locate(at.sphere[h], id, offset)) {
      return false;
    }
    const double per_radius = 1 / at.sphere[h].radius;
    for (int a = 0; a < 3; ++a) {
      const double moved = tangent.positions.coordinate(id, a) - motion.center[a];
      u[a] = {offset[a], {(moved - offset[a] * motion.radius) * per_radius}};
    }
    mass = {at.field.matter.masses.coordinate(id, 0), {tangent.masses.coordinate(id, 0)}};
    return true;
  }
};

template <class Backend>
void push_tangents(Backend& backend, const SoftSpheres& at, const double* sums,
                   const Matter& tangent, const double* log_density_tangent, Ball* motion,
                   double* sums_tangent) {
  const auto add_upset = [=] TORCHFOF_HD(int64_t h, int64_t place, double* totals) {
    if (MovingParticle p; p.set(at, tangent, h, at.lists.members[place], Ball{})) {
      at.field.window.terms<kNorm>(
          p.u, [&](int sum, const Dual<1>& term) { totals[sum] += (p.mass * term).slope[0]; });
    }
  };
  const auto move = [=] TORCHFOF_HD(int64_t h, double* step) {
    const double* own = sums + h * kSoftSums;
    for (int equation = 0; equation < 4; ++equation) {
      step[equation] *= per_sum(own, equation);
    }
    step[kMass] -= log_density_tangent[h] / 3;
    Stiffness(own).solve(step);
    const double radius = at.sphere[h].radius;
    motion[h] = {{radius * step[0], radius * step[1], radius * step[2]}, radius * step[3]};
  };
  sum_over_lists<4>(backend, at.lists, Every{}, add_upset, move);

  const auto add = [=] TORCHFOF_HD(int64_t h, int64_t place, double* totals) {
    const int64_t id = at.lists.members[place];
    if (MovingParticle p; p.set(at, tangent, h, id, motion[h])) {
      Dual<1> v[3];
      for (int a = 0; a < 3; ++a) {
        v[a] = {at.field.matter.velocity(id, a), {tangent.velocity(id, a)}};
      }
      all_terms(at.field.window, p.u, p.mass, v,
                [&](int sum, const Dual<1>& term) { totals[sum] += term.slope[0]; });
    }
  };
  sum_over_lists<kSoftSums>(backend, at.lists, Every{}, add, StoreSums{sums_tangent});
}

// The gradient that one sphere hands to one particle.
struct MemberGradient {
  double position[3];
  double mass;
  double velocity[3];
};

// The first `Count` terms of a unit mass times their `weights`, with the gradient by u.
template <int Count>
TORCHFOF_HD Dual<3> weighted_terms(const Window& window, const double* u, const double* weights,
                                   Dual<3>& w) {
  const Dual<3> free[3] = {{u[0], {1, 0, 0}}, {u[1], {0, 1, 0}}, {u[2], {0, 0, 1}}};
  Dual<3> total;
  w = window.terms<Count>(
      free, [&](int sum, const Dual<3>& term) { total = total + weights[sum] * term; });
  return total;
}

// `by_member` has an entry for each place in the lists, and `by_log_density` for each sphere.
template <class Backend>
void pull_gradients(Backend& backend, const SoftSpheres& at, const double* sums,
                    const Ball* by_sphere, const double* by_sums, MemberGradient* by_member,
                    double* by_log_density) {
  // First with the spheres held still, while adding up the gradient by their steps.
  const auto hold_still = [=] TORCHFOF_HD(int64_t h, int64_t place, double* by_step) {
    const int64_t id = at.lists.members[place];
    MemberGradient result{};
    if (double u[3]; at.field.locate(at.sphere[h], id, u)) {
      const double* weights = by_sums + h * kSoftSums;
      const double mass = at.field.matter.masses.coordinate(id, 0);
      Dual<3> w;
      Dual<3> per_mass = weighted_terms<kSoftSums>(at.field.window, u, weights, w);
      for (int a = 0; a < 3; ++a) {
        const double v = at.field.matter.velocity(id, a);
        per_mass = per_mass + (weights[kMomentum + a] + weights[kEnergy] * v) * v * w;
        result.velocity[a] = mass * w.value * (weights[kMomentum + a] + 2 * weights[kEnergy] * v);
      }
      const Dual<3> total = mass * per_mass + weights[kCount] * w;
      result.mass = per_mass.value;
      for (int a = 0; a < 3; ++a) {
        result.position[a] = total.slope[a] * (1 / at.sphere[h].radius);
        by_step[a] -= total.slope[a];
        by_step[3] -= total.slope[a] * u[a];
      }
    }
    by_member[place] = result;
  };
  const auto buffer = backend.template allocate<Totals<4>>(at.lists.count);
  Totals<4>* by_upset = buffer.data();
  const auto solve = [=] TORCHFOF_HD(int64_t h, double* by_step) {
    const double* own = sums + h * kSoftSums;
    for (int a = 0; a < 4; ++a) {
      by_step[a] += at.sphere[h].radius * (a < 3 ? by_sphere[h].center[a] : by_sphere[h].radius);
    }
    Stiffness(own).solve(by_step, true);
    by_log_density[h] = -by_step[kMass] / 3;
    for (int equation = 0; equation < 4; ++equation) {
      by_upset[h].of[equation] = by_step[equation] * per_sum(own, equation);
    }
  };
  sum_over_lists<4>(backend, at.lists, Every{}, hold_still, solve);

  backend.for_ranges(at.lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    at.lists.visit(begin, end, [&](int64_t h, int64_t place) {
      const int64_t id = at.lists.members[place];
      if (double u[3]; at.field.locate(at.sphere[h], id, u)) {
        Dual<3> w;
        const Dual<3> per_mass = weighted_terms<kNorm>(at.field.window, u, by_upset[h].of, w);
        const double scale = at.field.matter.masses.coordinate(id, 0) / at.sphere[h].radius;
        by_member[place].mass += per_mass.value;
        for (int a = 0; a < 3; ++a) {
          by_member[place].position[a] += scale * per_mass.slope[a];
        }
      }
    });
  });
}

}  // namespace torchfof
