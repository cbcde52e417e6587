// The kernels behind soft haloes, on clouds whose centers are known.
#pragma once

#include <random>
#include <stdexcept>
#include <vector>

#include "cpu/host_backend.h"
#include "soft/derivatives.h"
#include "soft/solver.h"

namespace torchfof {

// Gaussian clouds on a lattice, some across the faces, with two seeds each. Moving all particles
// along x moves each sphere alike, and so the gradient of a center adds up to 1.
inline void check_soft() {
  constexpr int64_t kClouds = 1000;
  constexpr int64_t kCount = 60 * kClouds;
  std::mt19937 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp,bugprone-random-generator-seed)
  std::normal_distribution<double> normal(0, 0.1);
  std::vector<double> positions(3 * kCount);
  std::vector<double> along_x(3 * kCount);
  std::vector<Sphere> seeds;
  for (int64_t i = 0; i < kCount; ++i) {
    const int64_t cloud = std::min(i / 30, kClouds - 1);  // the last takes many pieces
    const int64_t site[3] = {cloud % 10, cloud / 10 % 10, cloud / 100};
    for (int axis = 0; axis < 3; ++axis) {
      positions[3 * i + axis] = 20 * static_cast<double>(site[axis]) + normal(random);
    }
    along_x[3 * i] = 1;
    if (i % 15 == 0 && i < 30 * kClouds) {
      seeds.push_back({{positions[3 * i], positions[3 * i + 1], positions[3 * i + 2]}, 0.6});
    }
  }
  const std::vector<double> ones(kCount, 1);
  const std::vector<double> zeros(kCount);
  const ParticleFields fields{
      {positions.data(), true, 3, kCount}, {ones.data(), true, 1, kCount}, {}};
  const Box box{{200, 200, 0}};

  HostBackend backend;
  const SortedPoints sorted = sort_into_cells(backend, fields.positions, fields.masses, box, 2);
  const auto spheres =
      solve_spheres(backend, sorted, {50, 6, 5, 0.4, 0.3, 2}, seeds.data(), std::ssize(seeds));
  if (spheres.size() != kClouds) {
    throw std::runtime_error("soft spheres: not one for each cloud");
  }
  const SphereLists near = points_within(backend, sorted, spheres.data(), kClouds);
  for (int64_t k = 0; k < near.members.size(); ++k) {
    near.members.data()[k] = sorted.ids.data()[near.members.data()[k]];
  }
  const SoftSpheres halos{fields, box, near.view(), spheres.data()};
  std::vector<WindowMoments> moments(kClouds);
  std::vector<ResidualSums> residuals(kClouds);
  measure_spheres(backend, halos, moments.data(), residuals.data());

  std::vector<Sphere> d_spheres(kClouds);
  const ParticleFields tangent{
      {along_x.data(), true, 3, kCount}, {zeros.data(), true, 1, kCount}, {}};
  spheres_jvp(backend, halos, residuals.data(), 6, tangent, zeros.data(), d_spheres.data(),
              moments.data());
  const std::vector<WindowMoments> unused(kClouds);
  std::vector<double> gradient(3 * kCount);
  std::vector<double> grad_log_unit_mass(kClouds);
  spheres_backward(backend, halos, residuals.data(), 6, d_spheres.data(), unused.data(),
                   {{gradient.data(), true}, {}, {}}, grad_log_unit_mass.data());
  const double total = std::inner_product(gradient.begin(), gradient.end(), along_x.begin(), 0.0);
  if (!(std::fabs(total - kClouds) < 1e-6)) {
    throw std::runtime_error("soft spheres: the derivatives of a shift");
  }
}

}  // namespace torchfof
