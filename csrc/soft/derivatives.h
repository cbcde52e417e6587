// The moments within converged spheres, and the forward and reverse derivatives of both.
//
// A change of the particles changes a sphere's residuals by r. By the implicit function theorem,
// the sphere then moves by the inverse of its Jacobian times r, in units of its radius.
#pragma once

#include "catalog/list_sums.h"
#include "soft/equations.h"

namespace torchfof {

// Sums over a window, or their tangents or gradients. _ops/soft.py relies on this order.
struct WindowMoments {
  double mass;         // m w
  double u_squared;    // m w u^2
  double momentum[3];  // m w v
  double v_squared;    // m w v^2
  double count;        // w
  double moment1[3];   // as in ResidualSums; these two tell how stable the sphere is
  double moment2[6];
};

// The particles' fields, or their tangents, in the caller's units.
struct ParticleFields {
  Particles positions;
  Particles masses;
  Particles velocities;  // if its data is null, the particles are at rest

  TORCHFOF_HD double velocity(int64_t id, int axis) const {
    return velocities.data != nullptr ? velocities.coordinate(id, axis) : 0.0;
  }
};

// A particle relative to one sphere. u is its offset from the center, in units of the radius.
struct WindowMember {
  double u[3];
  double u2;
  double l;  // 1 - u^2, or 0 outside
  double mass;
  double v[3];
};

// Spheres, each with a list of the particles in its window.
struct SoftSpheres {
  ParticleFields fields;
  Box box;
  RaggedLists lists;
  const Sphere* sphere;

  TORCHFOF_HD TORCHFOF_INLINE WindowMember member(int64_t h, int64_t id) const {
    WindowMember p{};
    const double inv_radius = 1 / sphere[h].radius;
    for (int a = 0; a < 3; ++a) {
      const double offset = fields.positions.coordinate(id, a) - sphere[h].center[a];
      p.u[a] = minimum_image(offset, box.length[a]) * inv_radius;
      p.u2 += p.u[a] * p.u[a];
      p.v[a] = fields.velocity(id, a);
    }
    p.l = max_of(1 - p.u2, 0.0);
    p.mass = fields.masses.coordinate(id, 0);
    return p;
  }
};

// A vector over the unknowns (center / radius, ln radius), or over the four equations.
struct Vector4 {
  double value[4];
};

struct WindowSums {
  WindowMoments moments;
  ResidualSums residuals;
};

template <class Backend>
void measure_spheres(Backend& backend, const SoftSpheres& halos, WindowMoments* moments,
                     ResidualSums* residuals) {
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    WindowSums total{};
    for (int64_t entry = first; entry < last; ++entry) {
      const WindowMember p = halos.member(h, halos.lists.members[entry]);
      const double weight = p.mass * p.l * p.l;
      total.residuals.add(p.u, p.mass);
      total.moments.u_squared += weight * p.u2;
      for (int a = 0; a < 3; ++a) {
        total.moments.momentum[a] += weight * p.v[a];
        total.moments.v_squared += weight * p.v[a] * p.v[a];
      }
    }
    total.moments.mass = total.residuals.mass;
    total.moments.count = total.residuals.count;
    return total;
  };
  const auto store = [=] TORCHFOF_HD(int64_t h, const WindowSums& total) {
    moments[h] = total.moments;
    memcpy(moments[h].moment1, total.residuals.moment1, sizeof total.residuals.moment1);
    memcpy(moments[h].moment2, total.residuals.moment2, sizeof total.residuals.moment2);
    residuals[h] = total.residuals;
  };
  sum_over_lists<WindowSums>(backend, halos.lists, AllLists{}, sum, store);
}

struct TangentSums {
  WindowMoments moments;
  double dipole[3];
};

// Forward mode: writes the tangents of the spheres and of their moments.
template <class Backend>
void spheres_jvp(Backend& backend, const SoftSpheres& halos, const ResidualSums* residuals,
                 double regularizing_mass, const ParticleFields& tangent,
                 const double* d_log_unit_mass, Sphere* d_sphere, WindowMoments* d_moments) {
  // The first pass holds the spheres fixed and solves for their tangents. The second uses these.
  for (const bool fixed : {true, false}) {
    const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
      const Sphere shift = fixed ? Sphere{} : d_sphere[h];
      const double inv_radius = 1 / halos.sphere[h].radius;
      TangentSums d{};
      for (int64_t entry = first; entry < last; ++entry) {
        const int64_t id = halos.lists.members[entry];
        const WindowMember p = halos.member(h, id);
        double du[3];
        double du2 = 0;
        for (int a = 0; a < 3; ++a) {
          const double dx = tangent.positions.coordinate(id, a) - shift.center[a];
          du[a] = (dx - p.u[a] * shift.radius) * inv_radius;
          du2 += 2 * p.u[a] * du[a];
        }
        const double weight = p.mass * p.l * p.l;
        const double dw = -2 * p.l * du2;
        const double d_weight = tangent.masses.coordinate(id, 0) * p.l * p.l + p.mass * dw;
        d.moments.mass += d_weight;
        d.moments.u_squared += d_weight * p.u2 + weight * du2;
        d.moments.count += dw;
        const double mass_l = p.mass * p.l;
        const double d_mass_l =
            p.l > 0 ? tangent.masses.coordinate(id, 0) * p.l - p.mass * du2 : 0.0;
        for (int a = 0; a < 3; ++a) {
          const int b = (a + 1) % 3;
          const double d_mass_l_u = d_mass_l * p.u[a] + mass_l * du[a];
          d.moments.moment1[a] += d_mass_l_u;
          d.moments.moment2[a] += d_mass_l_u * p.u[a] + mass_l * p.u[a] * du[a];
          d.moments.moment2[3 + a] += d_mass_l_u * p.u[b] + mass_l * p.u[a] * du[b];
          const double weighted_dv = weight * tangent.velocity(id, a);
          d.dipole[a] += d_weight * p.u[a] + weight * du[a];
          d.moments.momentum[a] += d_weight * p.v[a] + weighted_dv;
          d.moments.v_squared += (d_weight * p.v[a] + 2 * weighted_dv) * p.v[a];
        }
      }
      return d;
    };
    const auto finish = [=] TORCHFOF_HD(int64_t h, const TangentSums& d) {
      d_moments[h] = d.moments;
      if (fixed) {
        const double mass = residuals[h].mass;
        double step[4] = {d.dipole[0] / mass, d.dipole[1] / mass, d.dipole[2] / mass,
                          (d.moments.mass / (mass + regularizing_mass) - d_log_unit_mass[h]) / 3};
        Jacobian(residuals[h], regularizing_mass).solve(step);
        const double radius = halos.sphere[h].radius;
        d_sphere[h] = {{radius * step[0], radius * step[1], radius * step[2]}, radius * step[3]};
      }
    };
    sum_over_lists<TangentSums>(backend, halos.lists, AllLists{}, sum, finish);
  }
}

// One sphere's term in a particle's gradient, given the gradients of its moments and residuals.
struct MemberGradient {
  double u[3];
  double mass;
  double v[3];

  TORCHFOF_HD static MemberGradient from_sphere(const WindowMember& p, const WindowMoments& grad,
                                                const Vector4& grad_residual) {
    double grad_weight = grad.mass + grad_residual.value[3] + grad.u_squared * p.u2;
    double grad_mass_l = 0;
    for (int a = 0; a < 3; ++a) {
      grad_weight +=
          grad_residual.value[a] * p.u[a] + (grad.momentum[a] + grad.v_squared * p.v[a]) * p.v[a];
      grad_mass_l += p.u[a] * (grad.moment1[a] + grad.moment2[a] * p.u[a] +
                               grad.moment2[3 + a] * p.u[(a + 1) % 3]);
    }
    const double weight = p.mass * p.l * p.l;
    const double grad_l =
        p.l > 0 ? 2 * p.l * (p.mass * grad_weight + grad.count) + p.mass * grad_mass_l : 0.0;
    const double grad_radial = 2 * (weight * grad.u_squared - grad_l);
    MemberGradient result{{}, p.l * (p.l * grad_weight + grad_mass_l), {}};
    for (int a = 0; a < 3; ++a) {
      const int next = (a + 1) % 3;
      const int previous = (a + 2) % 3;
      const double along_axis = grad.moment1[a] + 2 * grad.moment2[a] * p.u[a] +
                                grad.moment2[3 + a] * p.u[next] +
                                grad.moment2[3 + previous] * p.u[previous];
      result.u[a] =
          grad_radial * p.u[a] + weight * grad_residual.value[a] + p.mass * p.l * along_axis;
      result.v[a] = weight * (grad.momentum[a] + 2 * grad.v_squared * p.v[a]);
    }
    return result;
  }
};

// A float32 or float64 array to write to. If `data` is null, nothing is written.
struct GradientArray {
  void* data;
  bool is_double;

  TORCHFOF_HD void set(int64_t entry, double value) const {
    if (data != nullptr && is_double) {
      static_cast<double*>(data)[entry] = value;
    } else if (data != nullptr) {
      static_cast<float*>(data)[entry] = static_cast<float>(value);
    }
  }
};

struct ParticleGradients {
  GradientArray positions;
  GradientArray masses;
  GradientArray velocities;
};

// Reverse mode: writes the gradients of the particles that are in a list, and leaves the others.
template <class Backend>
void spheres_backward(Backend& backend, const SoftSpheres& halos, const ResidualSums* residuals,
                      double regularizing_mass, const Sphere* grad_sphere,
                      const WindowMoments* grad_moments, const ParticleGradients& out,
                      double* grad_log_unit_mass) {
  const auto sum = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    Vector4 grad_step{};
    for (int64_t entry = first; entry < last; ++entry) {
      const WindowMember p = halos.member(h, halos.lists.members[entry]);
      const MemberGradient grad = MemberGradient::from_sphere(p, grad_moments[h], Vector4{});
      for (int a = 0; a < 3; ++a) {
        grad_step.value[a] -= grad.u[a];
        grad_step.value[3] -= grad.u[a] * p.u[a];
      }
    }
    return grad_step;
  };
  const auto buffer = backend.template allocate<Vector4>(halos.lists.count);
  Vector4* grad_residual = buffer.data();
  const auto solve = [=] TORCHFOF_HD(int64_t h, Vector4 grad) {
    for (int a = 0; a < 4; ++a) {
      grad.value[a] +=
          halos.sphere[h].radius * (a < 3 ? grad_sphere[h].center[a] : grad_sphere[h].radius);
    }
    Jacobian(residuals[h], regularizing_mass).solve(grad.value, true);
    grad.value[3] /= 3;
    grad_log_unit_mass[h] = -grad.value[3];
    for (int a = 0; a < 4; ++a) {
      grad_residual[h].value[a] =
          grad.value[a] / (residuals[h].mass + (a < 3 ? 0 : regularizing_mass));
    }
  };
  sum_over_lists<Vector4>(backend, halos.lists, AllLists{}, sum, solve);

  // Entries are sorted by particle, so that one thread adds up all the terms of one particle.
  const int64_t count = halos.lists.member_count;
  auto ids = backend.template allocate<Index>(count);
  auto list_ids = backend.template allocate<Index>(count);
  Index* unsorted_id = ids.data();
  Index* unsorted_list = list_ids.data();
  backend.for_ranges(count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    halos.lists.visit(begin, end, [&](int64_t h, int64_t entry) {
      unsorted_id[entry] = static_cast<Index>(halos.lists.members[entry]);
      unsorted_list[entry] = static_cast<Index>(h);
    });
  });
  backend.sort_pairs(ids, list_ids, bit_width(halos.fields.positions.count));
  const Index* particle = ids.data();
  const Index* list_id = list_ids.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t k) {
    const int64_t id = particle[k];
    if (k > 0 && particle[k - 1] == id) {
      return;
    }
    MemberGradient total{};
    for (; k < count && particle[k] == id; ++k) {
      const int64_t h = list_id[k];
      MemberGradient grad =
          MemberGradient::from_sphere(halos.member(h, id), grad_moments[h], grad_residual[h]);
      for (double& part : grad.u) {
        part *= 1 / halos.sphere[h].radius;
      }
      add_to(total, grad);
    }
    out.masses.set(id, total.mass);
    for (int a = 0; a < 3; ++a) {
      out.positions.set(3 * id + a, total.u[a]);
      out.velocities.set(3 * id + a, total.v[a]);
    }
  });
}

}  // namespace torchfof
