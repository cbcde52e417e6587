// From seeds to the stable spheres that they lead to.
//
// A round lists the particles around each seeker that still moves, and takes damped Newton steps
// for as long as its window stays inside that list. Between rounds, seekers that have met or that
// lie deep inside a much larger one are dropped, so that a large halo is not summed once a subhalo.
#pragma once

#include "core/atomics.h"
#include "soft/sums.h"

namespace torchfof {

struct Seeker {
  enum State : uint8_t { kMoving, kOutgrown, kSettled, kLost };
  static constexpr double kLongestStep = 0.25;  // in radii
  static constexpr double kLastStep = 1e-7;     // Newton's method then leaves about its square

  Ball sphere;
  double last[4];
  double trust;
  State state;

  // `due` is the mass of a sphere of unit radius, and `listed` where the particles are known.
  TORCHFOF_HD void advance(const double* sums, double due, const Ball& listed, double outer) {
    if (!(sums[kNorm] > 0 && sums[kMass] > 0)) {
      state = kLost;
      return;
    }
    const double radius = sphere.radius;
    const double excess = std::log(sums[kMass] / (due * radius * radius * radius)) / 3;
    // Damping turns the step towards the plain iteration, which leads away from saddles.
    double step[4];
    double damping = 0;
    double length = 0;
    for (;; damping = greater(3 * damping, 0.03)) {
      for (int a = 0; a < 4; ++a) {
        step[a] = a < 3 ? sums[kPull + a] / sums[kNorm] : excess;
      }
      const bool stable = Stiffness(sums, damping).solve(step);
      length = std::sqrt(dot(step, step));
      if (stable && length <= trust) {
        break;
      }
      if (damping > 1e12) {
        state = kLost;
        return;
      }
    }
    trust = dot(step, last) < 0 ? trust / 2 : lesser(1.5 * trust, kLongestStep);
    double strayed = 0;
    for (int a = 0; a < 3; ++a) {
      sphere.center[a] += radius * step[a];
      strayed += (sphere.center[a] - listed.center[a]) * (sphere.center[a] - listed.center[a]);
    }
    sphere.radius *= 1 + step[3];
    for (int a = 0; a < 4; ++a) {
      last[a] = step[a];
    }
    if (damping == 0 && length < kLastStep) {
      state = kSettled;
    } else if (std::sqrt(strayed) + outer * sphere.radius > listed.radius) {
      state = kOutgrown;
    }
  }

  // Whether this one, at `distance`, makes `other` needless. Of two that have met, `first` says
  // whether this one stays.
  TORCHFOF_HD bool replaces(const Seeker& other, double distance, bool first) const {
    const double radius = sphere.radius;
    const bool settled = state == kSettled;
    if (radius > 2 * other.sphere.radius) {
      return settled && distance < kDeep * radius;
    }
    const bool alike = settled == (other.state == kSettled);
    const double near = (settled && alike ? 1e-4 : 0.03) * radius;
    return (alike ? first : settled) && distance + std::fabs(radius - other.sphere.radius) < near;
  }

  static constexpr double kDeep = 0.6;

  TORCHFOF_HD static double dot(const double* a, const double* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  }
};

// The balls' centers as points.
inline Particles centers_of(const Ball* balls, int64_t count) { return {balls, true, 4, count}; }

// The spheres of the `chosen` seekers, with their radii times `scale`.
template <class Backend>
Buffer<Ball> balls_of(Backend& backend, const Seeker* seeker, const Buffer<Index>& chosen,
                      double scale) {
  auto buffer = backend.template allocate<Ball>(chosen.size());
  Ball* ball = buffer.data();
  const Index* id = chosen.data();
  backend.for_each(chosen.size(), [=] TORCHFOF_HD(int64_t k) {
    ball[k] = seeker[id[k]].sphere;
    ball[k].radius *= scale;
  });
  return buffer;
}

// The seekers whose state is from `low` to `high`.
template <class Backend>
Buffer<Index> seekers_in(Backend& backend, const Buffer<Seeker>& seekers, Seeker::State low,
                         Seeker::State high) {
  const Seeker* seeker = seekers.data();
  return backend.select(seekers.size(), [=] TORCHFOF_HD(int64_t i) {
    return seeker[i].state >= low && seeker[i].state <= high;
  });
}

template <class Backend>
void move_seekers(Backend& backend, const SoftField& field, const SortedPoints& sorted, double due,
                  Seeker* seeker, const Buffer<Index>& moving) {
  constexpr double kMargin = 1.35;
  constexpr int kSteps = 12;
  const auto balls = balls_of(backend, seeker, moving, kMargin * field.window.outer);
  const BallLists near = points_within(backend, sorted, balls.data(), balls.size());
  const MemberLists lists = near.view();
  const Ball* listed = balls.data();
  const Index* id = moving.data();
  backend.for_each(moving.size(),
                   [=] TORCHFOF_HD(int64_t h) { seeker[id[h]].state = Seeker::kMoving; });

  const auto wanted = [=] TORCHFOF_HD(int64_t h) { return seeker[id[h]].state == Seeker::kMoving; };
  const auto add = [=] TORCHFOF_HD(int64_t h, int64_t place, double* totals) {
    const int64_t particle = lists.members[place];
    if (double u[3]; field.locate(seeker[id[h]].sphere, particle, u)) {
      const double mass = field.matter.masses.coordinate(particle, 0);
      field.window.terms<kSoftSums>(u, [&](int sum, double term) { totals[sum] += mass * term; });
    }
  };
  const auto advance = [=] TORCHFOF_HD(int64_t h, const double* totals) {
    seeker[id[h]].advance(totals, due, listed[h], field.window.outer);
  };
  for (int step = 0; step < kSteps; ++step) {
    sum_over_lists<kMomentum>(backend, lists, wanted, add, advance);
  }
}

template <class Backend>
void drop_needless(Backend& backend, const Buffer<Seeker>& seekers, const Box& box, double side) {
  const auto alive = seekers_in(backend, seekers, Seeker::kMoving, Seeker::kSettled);
  Seeker* seeker = seekers.data();
  const auto balls = balls_of(backend, seeker, alive, Seeker::kDeep);
  const Ball* ball = balls.data();
  const Particles centers = centers_of(ball, balls.size());
  const BallLists near =
      points_within(backend, sort_into_cells(backend, centers, box, side), ball, balls.size());
  const MemberLists lists = near.view();
  const auto flags = filled(backend, alive.size(), uint8_t{0});
  uint8_t* needless = flags.data();
  const Index* id = alive.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t place) {
      const int64_t other = lists.members[place];
      double squared = 0;
      for (int axis = 0; axis < 3; ++axis) {
        const double offset = offset_from(ball[h], centers, box, other, axis);
        squared += offset * offset;
      }
      if (seeker[id[h]].replaces(seeker[id[other]], std::sqrt(squared), h < other)) {
        raise_flag(needless[other]);
      }
    });
  });
  backend.for_each(alive.size(), [=] TORCHFOF_HD(int64_t h) {
    if (needless[h] != 0) {
      seeker[id[h]].state = Seeker::kLost;
    }
  });
}

struct Settled {
  Buffer<Ball> spheres;
  BallLists near;
};

// `side` is that of the cells, about the mean spacing of the particles.
template <class Backend>
Settled settle(Backend& backend, const SoftField& field, const Ball* seeds, int64_t count,
               double due, double side) {
  // Enough to grow by a factor of 10^8. A seeker that still moves then circles, and is no halo.
  constexpr int kRounds = 64;
  const SortedPoints sorted = sort_into_cells(backend, field.matter.positions, field.box, side);
  const auto seekers = backend.template allocate<Seeker>(count);
  Seeker* seeker = seekers.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    seeker[i] = {seeds[i], {}, Seeker::kLongestStep, Seeker::kMoving};
  });
  for (int round = 0; round < kRounds; ++round) {
    const auto moving = seekers_in(backend, seekers, Seeker::kMoving, Seeker::kOutgrown);
    if (moving.size() == 0) {
      break;
    }
    move_seekers(backend, field, sorted, due, seeker, moving);
    drop_needless(backend, seekers, field.box, side);
  }
  const auto settled = seekers_in(backend, seekers, Seeker::kSettled, Seeker::kSettled);
  const auto windows = balls_of(backend, seeker, settled, field.window.outer);
  return {balls_of(backend, seeker, settled, 1),
          points_within(backend, sorted, windows.data(), windows.size())};
}

}  // namespace torchfof
