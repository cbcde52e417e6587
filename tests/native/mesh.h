// For the sanitizers: painting is the transpose of reading, on the host's paths and on a GPU's.
#pragma once

#include <random>
#include <stdexcept>
#include <vector>

#include "cpu/host_backend.h"
#include "mesh/painting.h"

namespace torchfof {

template <class Backend>
void check_transposes(const Mesh& mesh) {
  constexpr int64_t kCount = 33000;  // enough for four threads
  std::mt19937_64 random(mesh.nodes());
  const auto draw = [&](int64_t size) {
    std::vector<double> values(size);
    std::ranges::generate(values,
                          [&] { return std::uniform_real_distribution(-30., 30.)(random); });
    return values;
  };
  const auto positions = draw(mesh.dims * kCount);
  const auto weights = draw(mesh.channels() * kCount);
  const auto field = draw(mesh.nodes());
  std::vector<double> painted(field.size());
  std::vector<double> read(weights.size());
  Backend backend;
  const MeshParticles<double> points{positions.data(), weights.data(), kCount};
  paint_mesh(backend, mesh, points, painted.data());
  interpolate_mesh(backend, mesh, points, field.data(), read.data());
  const double on_mesh = std::inner_product(field.begin(), field.end(), painted.begin(), 0.0);
  const double at_points = std::inner_product(read.begin(), read.end(), weights.begin(), 0.0);
  if (!(std::fabs(on_mesh - at_points) < 1e-9 * std::fabs(on_mesh))) {
    throw std::runtime_error("painting is not the transpose of reading");
  }
}

template <class Backend>
void check_mesh() {
  check_transposes<Backend>({.dims = 3, .size = {9, 1, 4}, .gradient = true});
  check_transposes<Backend>({.dims = 3, .size = {2, 7, 3}, .order = 1, .partials = 3});
  check_transposes<Backend>({.dims = 2, .size = {11, 2}, .width = 3});
}

}  // namespace torchfof
