// Solves for the stable spheres that a set of seeds converge to.
//
// A round lists the particles around each active iterate, and takes damped Newton steps for as long
// as its window stays inside that list. Between rounds, iterates that have merged or that lie deep
// inside a much larger one are dropped, so a large halo is not summed once per subhalo.
#pragma once

#include "catalog/list_sums.h"
#include "core/atomics.h"
#include "soft/equations.h"

namespace torchfof {

struct SolverSettings {
  double unit_mass;          // the target mass of a sphere of unit radius
  double regularizing_mass;  // in the units of the masses; see soft/equations.h
  double min_count;          // a sphere whose weights add up to no more than this is dropped
  double hiding_distance;    // so is one this near a much larger one, over their summed radii
  double firm_margin;        // if the larger one's Jacobian has no eigenvalue below this
  double cell_size;          // about the mean spacing of the particles
};

struct NewtonIterate {
  enum State : uint8_t { kActive, kOutgrown, kConverged, kDropped };
  static constexpr double kMaxStep = 0.15;    // in radii
  static constexpr double kTolerance = 1e-6;  // Newton's method then leaves about its square
  static constexpr double kMuchLarger = 1.5;  // the ratio of radii beyond which one hides another
  // Two spheres count as one within this many radii: if both have converged, and if not.
  static constexpr double kSameRoot = 1e-4;
  static constexpr double kSameBasin = 0.02;

  Sphere sphere;
  double last_step[4];
  double trust_radius;
  State state;
  bool firm;  // whether it has converged, and far enough from a fold to hide others wholly

  // Takes one damped Newton step. The particles have been listed only inside `searched`.
  TORCHFOF_HD void advance(const ResidualSums& sums, const SolverSettings& settings,
                           const Sphere& searched) {
    const double radius = sphere.radius;
    const double target_mass = settings.unit_mass * radius * radius * radius;
    const double log_residual =
        std::log((sums.mass + settings.regularizing_mass) / target_mass) / 3;
    // Damping turns the step towards the fixed-point iteration, which leads away from saddles.
    double step[4];
    double damping = 0;
    for (;; damping = max_of(2.5 * damping, 0.05)) {
      for (int a = 0; a < 4; ++a) {
        step[a] = a < 3 ? sums.dipole[a] / sums.mass : log_residual;
      }
      if (Jacobian(sums, settings.regularizing_mass, damping).solve(step) &&
          dot(step, step) <= trust_radius * trust_radius) {
        break;
      }
      if (damping > 1e12) {  // as for an empty window, whose step is NaN
        state = kDropped;
        return;
      }
    }
    // The trust region shrinks when the step reverses, and otherwise grows.
    trust_radius =
        dot(step, last_step) < 0 ? trust_radius / 2 : min_of(1.5 * trust_radius, kMaxStep);
    for (int a = 0; a < 4; ++a) {
      double& unknown = a < 3 ? sphere.center[a] : sphere.radius;
      unknown += radius * step[a];
      last_step[a] = step[a];
    }
    const double error = damping == 0 ? std::sqrt(dot(step, step)) : 1;
    // Near its root, a sphere is dropped early if the remaining error cannot lift it to min_count.
    if (error < 0.03 && sums.count * (1 + 6 * error) <= settings.min_count) {
      state = kDropped;
    } else if (error < kTolerance) {
      state = kConverged;
      firm = Jacobian(sums, settings.regularizing_mass, -settings.firm_margin).solve(step);
    } else if (distance(searched, Box{}) + sphere.radius > searched.radius) {
      state = kOutgrown;
    }
  }

  // Whether this iterate makes `other` redundant. Of two equals, this one stays if `first`.
  TORCHFOF_HD bool replaces(const NewtonIterate& other, const SolverSettings& settings,
                            const Box& box, bool first) const {
    const double separation = distance(other.sphere, box);
    const bool converged = state == kConverged;
    if (sphere.radius > kMuchLarger * other.sphere.radius) {
      return firm && separation < settings.hiding_distance * (sphere.radius + other.sphere.radius);
    }
    const bool same_state = converged == (other.state == kConverged);
    const double near = (converged && same_state ? kSameRoot : kSameBasin) * sphere.radius;
    return (same_state ? first : converged) &&
           separation + std::fabs(sphere.radius - other.sphere.radius) < near;
  }

  TORCHFOF_HD double distance(const Sphere& other, const Box& box) const {
    double offset[3];
    return std::sqrt(offset_from(other, sphere.center, box, offset));
  }

  TORCHFOF_HD static double dot(const double* a, const double* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  }
};

// A subset of the iterates, and their spheres with the radii scaled.
struct Selection {
  Buffer<Index> ids;
  Buffer<Sphere> spheres;
};

// Selects the iterates whose state is from `low` to `high`.
template <class Backend>
Selection select_iterates(Backend& backend, const Buffer<NewtonIterate>& iterates,
                          NewtonIterate::State low, NewtonIterate::State high, double scale) {
  const NewtonIterate* iterate = iterates.data();
  const auto ids = backend.select(iterates.size(), [=] TORCHFOF_HD(int64_t i) {
    return iterate[i].state >= low && iterate[i].state <= high;
  });
  const auto spheres = backend.template allocate<Sphere>(ids.size());
  Sphere* sphere = spheres.data();
  const Index* id = ids.data();
  backend.for_each(ids.size(), [=] TORCHFOF_HD(int64_t k) {
    sphere[k] = iterate[id[k]].sphere;
    sphere[k].radius *= scale;
  });
  return {ids, spheres};
}

template <class Backend>
void iterate_spheres(Backend& backend, const SortedPoints& sorted, const SolverSettings& settings,
                     NewtonIterate* iterate, const Selection& active) {
  constexpr int kSteps = 12;  // Newton steps per round
  const Sphere* searched = active.spheres.data();
  const SphereLists near = points_within(backend, sorted, searched, active.ids.size());
  const RaggedLists lists = near.view();
  const Index* id = active.ids.data();
  backend.for_each(lists.count,
                   [=] TORCHFOF_HD(int64_t h) { iterate[id[h]].state = NewtonIterate::kActive; });

  const SortedParticle* particle = sorted.particles.data();
  const Box box = sorted.box;
  const auto is_active = [=] TORCHFOF_HD(int64_t h) {
    return iterate[id[h]].state == NewtonIterate::kActive;
  };
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    const Sphere sphere = iterate[id[h]].sphere;
    const double inv_radius = 1 / sphere.radius;
    ResidualSums sums{};
    for (int64_t entry = first; entry < last; ++entry) {
      const SortedParticle& p = particle[lists.members[entry]];
      double u[3];
      offset_from(sphere, p.x, box, u);
      for (double& part : u) {
        part *= inv_radius;
      }
      sums.add(u, p.mass);
    }
    return sums;
  };
  const auto advance = [=] TORCHFOF_HD(int64_t h, const ResidualSums& sums) {
    iterate[id[h]].advance(sums, settings, searched[h]);
  };
  for (int step = 0; step < kSteps; ++step) {
    sum_over_lists<ResidualSums>(backend, lists, is_active, sum, advance);
  }
}

template <class Backend>
void drop_redundant(Backend& backend, const Buffer<NewtonIterate>& iterates,
                    const SolverSettings& settings, const Box& box) {
  const double reach = max_of(settings.hiding_distance * (1 + 1 / NewtonIterate::kMuchLarger),
                              NewtonIterate::kSameBasin);
  const Selection alive =
      select_iterates(backend, iterates, NewtonIterate::kActive, NewtonIterate::kConverged, reach);
  const Particles centers{alive.spheres.data(), true, 4, alive.ids.size()};
  const SortedPoints sorted = sort_into_cells(backend, centers, {}, box, 4 * settings.cell_size);
  const SphereLists near = points_within(backend, sorted, alive.spheres.data(), centers.count);
  const RaggedLists lists = near.view();
  const auto flags = full(backend, centers.count, uint8_t{0});
  uint8_t* redundant = flags.data();
  NewtonIterate* iterate = iterates.data();
  const Index* id = alive.ids.data();
  const Index* original = sorted.ids.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t entry) {
      const int64_t other = original[lists.members[entry]];
      if (other != h && iterate[id[h]].replaces(iterate[id[other]], settings, box, h < other)) {
        set_flag(redundant[other]);
      }
    });
  });
  backend.for_each(centers.count, [=] TORCHFOF_HD(int64_t h) {
    if (redundant[h] != 0) {
      iterate[id[h]].state = NewtonIterate::kDropped;
    }
  });
}

template <class Backend>
Buffer<Sphere> solve_spheres(Backend& backend, const SortedPoints& sorted,
                             const SolverSettings& settings, const Sphere* seeds, int64_t count) {
  constexpr double kMargin = 1.3;  // particles are listed out to this many radii
  // This is enough to grow by a factor of 10^7. An iterate still active then is cycling.
  constexpr int kRounds = 64;
  const auto iterates = backend.template allocate<NewtonIterate>(count);
  NewtonIterate* iterate = iterates.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    iterate[i] = {seeds[i], {}, NewtonIterate::kMaxStep, NewtonIterate::kActive, false};
  });
  for (int round = 0; round < kRounds; ++round) {
    const Selection active = select_iterates(backend, iterates, NewtonIterate::kActive,
                                             NewtonIterate::kOutgrown, kMargin);
    if (active.ids.size() == 0) {
      break;
    }
    iterate_spheres(backend, sorted, settings, iterate, active);
    drop_redundant(backend, iterates, settings, sorted.box);
  }
  constexpr auto kWanted = NewtonIterate::kConverged;
  return select_iterates(backend, iterates, kWanted, kWanted, 1).spheres;
}

}  // namespace torchfof
