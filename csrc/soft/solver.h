// From seeds to the stable spheres that they lead to.
//
// A round lists the particles around each seeker that still moves, and takes damped Newton steps
// for as long as its window stays inside that list. Between rounds, seekers that have met or that
// lie deep inside a much larger one are dropped, so that a large halo is not summed once a subhalo.
#pragma once

#include "core/atomics.h"
#include "soft/equations.h"
#include "soft/list_sums.h"

namespace torchfof {

struct SoftSearch {
  double due;     // the mass of a sphere of unit radius
  double spare;   // see equations.h
  double fewest;  // a sphere whose shares add up to no more is not wanted
  double hidden;  // nor one this near to a much larger one, in units of the sum of their radii
  double side;    // of the cells; about the mean spacing of the particles
};

struct Seeker {
  enum State : uint8_t { kMoving, kOutgrown, kSettled, kLost };
  static constexpr double kLongestStep = 0.15;  // in radii
  static constexpr double kLastStep = 1e-6;     // Newton's method then leaves about its square
  static constexpr double kMuchLarger = 1.5;

  Ball sphere;
  double last[4];
  double trust;
  State state;

  // The particles are known inside `listed`.
  TORCHFOF_HD void advance(const Balance& sums, const SoftSearch& search, const Ball& listed) {
    const double radius = sphere.radius;
    const double excess =
        std::log((sums.mass + search.spare) / (search.due * radius * radius * radius)) / 3;
    // Damping turns the step towards the plain iteration, which leads away from saddles.
    double step[4];
    double damping = 0;
    for (;; damping = greater(2.5 * damping, 0.05)) {
      for (int a = 0; a < 4; ++a) {
        step[a] = a < 3 ? sums.pull[a] / sums.mass : excess;
      }
      if (Stiffness(sums, search.spare, damping).solve(step) && dot(step, step) <= trust * trust) {
        break;
      }
      if (damping > 1e12) {  // as for an empty window, whose sums give no numbers
        state = kLost;
        return;
      }
    }
    trust = dot(step, last) < 0 ? trust / 2 : lesser(1.5 * trust, kLongestStep);
    for (int a = 0; a < 4; ++a) {
      (a < 3 ? sphere.center[a] : sphere.radius) += radius * step[a];
      last[a] = step[a];
    }
    const double left = damping == 0 ? std::sqrt(dot(step, step)) : 1;
    if (left < 0.03 && sums.count * (1 + 6 * left) <= search.fewest) {
      state = kLost;
    } else if (left < kLastStep) {
      state = kSettled;
    } else if (distance(listed, Box{}) + sphere.radius > listed.radius) {
      state = kOutgrown;
    }
  }

  // Whether this one makes `other` needless. Of two that have met, `first` says if this one stays.
  TORCHFOF_HD bool replaces(const Seeker& other, const SoftSearch& search, const Box& box,
                            bool first) const {
    const double apart = distance(other.sphere, box);
    const bool settled = state == kSettled;
    if (sphere.radius > kMuchLarger * other.sphere.radius) {
      return settled && apart < search.hidden * (sphere.radius + other.sphere.radius);
    }
    const bool alike = settled == (other.state == kSettled);
    const double near = (settled && alike ? 1e-4 : 0.02) * sphere.radius;
    return (alike ? first : settled) &&
           apart + std::fabs(sphere.radius - other.sphere.radius) < near;
  }

  TORCHFOF_HD double distance(const Ball& ball, const Box& box) const {
    double offset[3];
    return std::sqrt(offset_from(ball, sphere.center, box, offset));
  }

  TORCHFOF_HD static double dot(const double* a, const double* b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  }
};

// Some of the seekers, and their spheres with the radii scaled.
struct Chosen {
  Buffer<Index> ids;
  Buffer<Ball> balls;
};

// Those whose state is from `low` to `high`.
template <class Backend>
Chosen choose(Backend& backend, const Buffer<Seeker>& seekers, Seeker::State low,
              Seeker::State high, double scale) {
  const Seeker* seeker = seekers.data();
  const auto ids = backend.select(seekers.size(), [=] TORCHFOF_HD(int64_t i) {
    return seeker[i].state >= low && seeker[i].state <= high;
  });
  const auto balls = backend.template allocate<Ball>(ids.size());
  Ball* ball = balls.data();
  const Index* id = ids.data();
  backend.for_each(ids.size(), [=] TORCHFOF_HD(int64_t k) {
    ball[k] = seeker[id[k]].sphere;
    ball[k].radius *= scale;
  });
  return {ids, balls};
}

template <class Backend>
void move_seekers(Backend& backend, const SortedPoints& sorted, const SoftSearch& search,
                  Seeker* seeker, const Chosen& moving) {
  constexpr int kSteps = 12;
  const Ball* listed = moving.balls.data();
  const BallLists near = points_within(backend, sorted, listed, moving.ids.size());
  const MemberLists lists = near.view();
  const Index* id = moving.ids.data();
  backend.for_each(lists.count,
                   [=] TORCHFOF_HD(int64_t h) { seeker[id[h]].state = Seeker::kMoving; });

  const SortedBody* body = sorted.bodies.data();
  const Box box = sorted.box;
  const auto wanted = [=] TORCHFOF_HD(int64_t h) { return seeker[id[h]].state == Seeker::kMoving; };
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    const Ball sphere = seeker[id[h]].sphere;
    const double per_radius = 1 / sphere.radius;
    Balance sums{};
    for (int64_t place = first; place < last; ++place) {
      const SortedBody& one = body[lists.members[place]];
      double u[3];
      offset_from(sphere, one.x, box, u);
      for (double& part : u) {
        part *= per_radius;
      }
      sums.add(u, one.mass);
    }
    return sums;
  };
  const auto advance = [=] TORCHFOF_HD(int64_t h, const Balance& sums) {
    seeker[id[h]].advance(sums, search, listed[h]);
  };
  for (int step = 0; step < kSteps; ++step) {
    sum_over_lists<Balance>(backend, lists, wanted, sum, advance);
  }
}

template <class Backend>
void drop_needless(Backend& backend, const Buffer<Seeker>& seekers, const SoftSearch& search,
                   const Box& box) {
  const double reach = greater(search.hidden * (1 + 1 / Seeker::kMuchLarger), 0.02);
  const Chosen alive = choose(backend, seekers, Seeker::kMoving, Seeker::kSettled, reach);
  const Particles centers{alive.balls.data(), true, 4, alive.ids.size()};
  const SortedPoints sorted = sort_into_cells(backend, centers, {}, box, 4 * search.side);
  const BallLists near = points_within(backend, sorted, alive.balls.data(), centers.count);
  const MemberLists lists = near.view();
  const auto flags = filled(backend, centers.count, uint8_t{0});
  uint8_t* needless = flags.data();
  Seeker* seeker = seekers.data();
  const Index* id = alive.ids.data();
  const Index* row = sorted.ids.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t place) {
      const int64_t other = row[lists.members[place]];
      if (other != h && seeker[id[h]].replaces(seeker[id[other]], search, box, h < other)) {
        raise_flag(needless[other]);
      }
    });
  });
  backend.for_each(centers.count, [=] TORCHFOF_HD(int64_t h) {
    if (needless[h] != 0) {
      seeker[id[h]].state = Seeker::kLost;
    }
  });
}

template <class Backend>
Buffer<Ball> settle(Backend& backend, const SortedPoints& sorted, const SoftSearch& search,
                    const Ball* seeds, int64_t count) {
  constexpr double kMargin = 1.3;
  // Enough to grow by a factor of 10^7. A seeker that still moves then circles, and is no halo.
  constexpr int kRounds = 64;
  const auto seekers = backend.template allocate<Seeker>(count);
  Seeker* seeker = seekers.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    seeker[i] = {seeds[i], {}, Seeker::kLongestStep, Seeker::kMoving};
  });
  for (int round = 0; round < kRounds; ++round) {
    const Chosen moving = choose(backend, seekers, Seeker::kMoving, Seeker::kOutgrown, kMargin);
    if (moving.ids.size() == 0) {
      break;
    }
    move_seekers(backend, sorted, search, seeker, moving);
    drop_needless(backend, seekers, search, sorted.box);
  }
  return choose(backend, seekers, Seeker::kSettled, Seeker::kSettled, 1).balls;
}

}  // namespace torchfof
