// What settled spheres hold, and both derivatives of that and of the spheres.
//
// A change of the particles upsets a sphere's equations by r. By the implicit function theorem the
// sphere then moves by the inverse of its Stiffness times r, in units of its radius.
#pragma once

#include "soft/equations.h"
#include "soft/list_sums.h"

namespace torchfof {

// Sums over a window, or their tangents or gradients; _ops/soft.py knows the order.
struct Contents {
  double mass;         // m w
  double spread;       // m w u^2
  double momentum[3];  // m w v
  double energy;       // m w v^2
  double count;        // w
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

// A particle as a sphere sees it.
struct Member {
  double u[3];
  double s;  // u^2
  double l;  // 1 - s, or 0 outside
  double mass;
  double v[3];
};

// Spheres, each with a list of the particles in its window.
struct SoftSpheres {
  Matter matter;
  Box box;
  MemberLists lists;
  const Ball* sphere;

  TORCHFOF_HD TORCHFOF_INLINE Member member(int64_t h, int64_t id) const {
    Member p{};
    const double per_radius = 1 / sphere[h].radius;
    for (int a = 0; a < 3; ++a) {
      const double offset = matter.positions.coordinate(id, a) - sphere[h].center[a];
      p.u[a] = minimum_image(offset, box.length[a]) * per_radius;
      p.s += p.u[a] * p.u[a];
      p.v[a] = matter.velocity(id, a);
    }
    p.l = greater(1 - p.s, 0.0);
    p.mass = matter.masses.coordinate(id, 0);
    return p;
  }
};

// By (center / radius, ln radius), or in the order of the equations.
struct Step {
  double of[4];
};

struct Measured {
  Contents contents;
  Balance balance;
};

template <class Backend>
void measure_spheres(Backend& backend, const SoftSpheres& at, Contents* contents,
                     Balance* balance) {
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    Measured total{};
    for (int64_t place = first; place < last; ++place) {
      const Member p = at.member(h, at.lists.members[place]);
      const double share = p.mass * p.l * p.l;
      total.balance.add(p.u, p.mass);
      total.contents.spread += share * p.s;
      for (int a = 0; a < 3; ++a) {
        total.contents.momentum[a] += share * p.v[a];
        total.contents.energy += share * p.v[a] * p.v[a];
      }
    }
    total.contents.mass = total.balance.mass;
    total.contents.count = total.balance.count;
    return total;
  };
  const auto store = [=] TORCHFOF_HD(int64_t h, const Measured& total) {
    contents[h] = total.contents;
    balance[h] = total.balance;
  };
  sum_over_lists<Measured>(backend, at.lists, Every{}, sum, store);
}

struct Change {
  Contents contents;
  double pull[3];
};

// `motion` gets the tangent of each sphere.
template <class Backend>
void push_tangents(Backend& backend, const SoftSpheres& at, const Balance* balance, double spare,
                   const Matter& tangent, const double* d_log_due, Ball* motion,
                   Contents* d_contents) {
  // First with the spheres held still, which gives their motion, and then with that.
  for (const bool held : {true, false}) {
    const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
      const Ball moved = held ? Ball{} : motion[h];
      const double per_radius = 1 / at.sphere[h].radius;
      Change d{};
      for (int64_t place = first; place < last; ++place) {
        const int64_t id = at.lists.members[place];
        const Member p = at.member(h, id);
        double du[3];
        double ds = 0;
        for (int a = 0; a < 3; ++a) {
          const double dx = tangent.positions.coordinate(id, a) - moved.center[a];
          du[a] = (dx - p.u[a] * moved.radius) * per_radius;
          ds += 2 * p.u[a] * du[a];
        }
        const double share = p.mass * p.l * p.l;
        const double dw = -2 * p.l * ds;
        const double d_share = tangent.masses.coordinate(id, 0) * p.l * p.l + p.mass * dw;
        d.contents.mass += d_share;
        d.contents.spread += d_share * p.s + share * ds;
        d.contents.count += dw;
        for (int a = 0; a < 3; ++a) {
          const double pushed = share * tangent.velocity(id, a);
          d.pull[a] += d_share * p.u[a] + share * du[a];
          d.contents.momentum[a] += d_share * p.v[a] + pushed;
          d.contents.energy += (d_share * p.v[a] + 2 * pushed) * p.v[a];
        }
      }
      return d;
    };
    const auto finish = [=] TORCHFOF_HD(int64_t h, const Change& d) {
      d_contents[h] = d.contents;
      if (held) {
        const double mass = balance[h].mass;
        double step[4] = {d.pull[0] / mass, d.pull[1] / mass, d.pull[2] / mass,
                          (d.contents.mass / (mass + spare) - d_log_due[h]) / 3};
        Stiffness(balance[h], spare).solve(step);
        const double radius = at.sphere[h].radius;
        motion[h] = {{radius * step[0], radius * step[1], radius * step[2]}, radius * step[3]};
      }
    };
    sum_over_lists<Change>(backend, at.lists, Every{}, sum, finish);
  }
}

// What one sphere hands to one particle, given the gradients by its contents, pull and mass.
struct MemberGradient {
  double u[3];
  double mass;
  double v[3];

  TORCHFOF_HD static MemberGradient of(const Member& p, const Contents& by, const Step& by_upset) {
    double worth = by.mass + by_upset.of[3] + by.spread * p.s;
    for (int a = 0; a < 3; ++a) {
      worth += by_upset.of[a] * p.u[a] + (by.momentum[a] + by.energy * p.v[a]) * p.v[a];
    }
    const double share = p.mass * p.l * p.l;
    const double outwards = 2 * share * by.spread - 4 * p.l * (p.mass * worth + by.count);
    MemberGradient result{{}, p.l * p.l * worth, {}};
    for (int a = 0; a < 3; ++a) {
      result.u[a] = outwards * p.u[a] + share * by_upset.of[a];
      result.v[a] = share * (by.momentum[a] + 2 * by.energy * p.v[a]);
    }
    return result;
  }
};

// A float32 or float64 array to write to, or none.
struct Gradient {
  void* data;
  bool is_double;

  TORCHFOF_HD void set(int64_t place, double value) const {
    if (data != nullptr && is_double) {
      static_cast<double*>(data)[place] = value;
    } else if (data != nullptr) {
      static_cast<float*>(data)[place] = static_cast<float>(value);
    }
  }
};

struct MatterGradients {
  Gradient positions;
  Gradient masses;
  Gradient velocities;
};

// Writes the gradients of the particles that are in a list, and leaves the others alone.
template <class Backend>
void pull_gradients(Backend& backend, const SoftSpheres& at, const Balance* balance, double spare,
                    const Ball* by_sphere, const Contents* by_contents, const MatterGradients& out,
                    double* by_log_due) {
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    Step by_step{};
    for (int64_t place = first; place < last; ++place) {
      const Member p = at.member(h, at.lists.members[place]);
      const MemberGradient by = MemberGradient::of(p, by_contents[h], Step{});
      for (int a = 0; a < 3; ++a) {
        by_step.of[a] -= by.u[a];
        by_step.of[3] -= by.u[a] * p.u[a];
      }
    }
    return by_step;
  };
  const auto upsets = backend.template allocate<Step>(at.lists.count);
  Step* by_upset = upsets.data();
  const auto solve = [=] TORCHFOF_HD(int64_t h, Step by) {
    for (int a = 0; a < 4; ++a) {
      by.of[a] += at.sphere[h].radius * (a < 3 ? by_sphere[h].center[a] : by_sphere[h].radius);
    }
    Stiffness(balance[h], spare).solve(by.of, true);
    by.of[3] /= 3;
    by_log_due[h] = -by.of[3];
    for (int a = 0; a < 4; ++a) {
      by_upset[h].of[a] = by.of[a] / (balance[h].mass + (a < 3 ? 0 : spare));
    }
  };
  sum_over_lists<Step>(backend, at.lists, Every{}, sum, solve);

  // Sorted by particle, so that one thread adds up what the few spheres around it hand over.
  const int64_t count = at.lists.member_count;
  auto ids = backend.template allocate<Index>(count);
  auto owners = backend.template allocate<Index>(count);
  Index* unsorted_id = ids.data();
  Index* unsorted_owner = owners.data();
  backend.for_ranges(count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    at.lists.visit(begin, end, [&](int64_t h, int64_t place) {
      unsorted_id[place] = static_cast<Index>(at.lists.members[place]);
      unsorted_owner[place] = static_cast<Index>(h);
    });
  });
  backend.sort_pairs(ids, owners, bit_width(at.matter.positions.count));
  const Index* particle = ids.data();
  const Index* owner = owners.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t k) {
    const int64_t id = particle[k];
    if (k > 0 && particle[k - 1] == id) {
      return;
    }
    MemberGradient total{};
    for (; k < count && particle[k] == id; ++k) {
      const int64_t h = owner[k];
      MemberGradient by = MemberGradient::of(at.member(h, id), by_contents[h], by_upset[h]);
      for (double& part : by.u) {
        part *= 1 / at.sphere[h].radius;
      }
      add_to(total, by);
    }
    out.masses.set(id, total.mass);
    for (int a = 0; a < 3; ++a) {
      out.positions.set(3 * id + a, total.u[a]);
      out.velocities.set(3 * id + a, total.v[a]);
    }
  });
}

}  // namespace torchfof
