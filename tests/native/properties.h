// The kernels behind measure_halos, on haloes whose answers are known.
#pragma once

#include <random>
#include <stdexcept>
#include <vector>

#include "cpu/host_backend.h"
#include "properties/profiles.h"
#include "properties/shapes.h"

namespace torchfof {

// A single particle, two, and a Gaussian cloud with axes of 1, 0.7 and 0.4 across a corner.
inline void check_properties() {
  constexpr int64_t kCount = 40000;
  const std::vector<int64_t> offsets{0, 1, 3, kCount};
  const std::vector<int64_t> last{0, 1, 9000};
  std::mt19937 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp,bugprone-random-generator-seed)
  std::normal_distribution<double> normal;
  std::vector<double> positions(3 * kCount);
  for (int64_t k = 0; k < 3 * kCount; ++k) {
    positions[k] = std::fmod(20 + normal(random) * (1 - 0.3 * static_cast<double>(k % 3)), 20);
  }
  std::vector<int64_t> places(kCount);
  std::iota(places.begin(), places.end(), 0);
  const Particles particles{positions.data(), true, 3, kCount};
  const RaggedLists lists{places.data(), offsets.data(), kCount, 3};

  HostBackend backend;
  std::vector<int64_t> members(kCount);
  std::vector<int64_t> rows(kCount);
  std::vector<double> points(3 * kCount);
  std::vector<double> distances(kCount);
  std::vector<double> masses(kCount);
  const std::vector<double> centers(9);
  sort_by_radius(backend, {particles, {}, Box{{20, 20, 20}}}, lists, centers.data(),
                 {members.data(), rows.data(), points.data(), distances.data(), masses.data()});
  KinematicSums sums[3];
  sum_kinematics(backend, points.data(), masses.data(), particles,
                 {members.data(), offsets.data(), kCount, 3}, last.data(), sums);
  Ellipsoid shapes[3];
  const double radii[3] = {3, 3, 3};
  fit_ellipsoids(backend, points.data(), masses.data(), lists, radii, 10, shapes);

  const bool sorted = std::is_sorted(distances.begin() + 3, distances.end(),
                                     [](double a, double b) { return a < b - 1e-6; });
  if (!sorted || sums[2].inner[0] != 8998 || sums[2].outer[0] != kCount - 9001 ||
      !std::isnan(shapes[1].ratios[1]) || !(std::fabs(shapes[2].ratios[1] - 0.7) < 0.02) ||
      !(std::fabs(shapes[2].ratios[2] - 0.4) < 0.02)) {
    throw std::runtime_error("a halo's profile or shape is wrong");
  }
}

}  // namespace torchfof
