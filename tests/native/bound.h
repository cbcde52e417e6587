// The bound finder's kernels, from curves to haloes, on a cold clump inside a hot cloud.
#pragma once

#include <random>
#include <stdexcept>
#include <vector>

#include "bound/candidates.h"
#include "bound/hilbert_sort.h"
#include "bound/unbinding.h"

namespace torchfof {

template <class Backend>
void check_bound() {
  const std::vector<int64_t> offsets{0, 9000, 9001, 9018, 9400};
  const int64_t count = offsets.back();
  const int64_t lists = std::ssize(offsets) - 1;
  std::mt19937_64 random(count);
  std::normal_distribution<float> normal;
  std::vector<float> positions(3 * count);
  std::vector<int64_t> members(count);
  for (int64_t i = 0; i < count; ++i) {
    members[i] = i;
    for (int axis = 0; axis < 3; ++axis) {
      positions[3 * i + axis] = i < 500 ? 15 + normal(random) / 4 : 10 * normal(random);
      if (i >= 9100) {  // a clump inside one cell of its list's curve
        positions[3 * i + axis] *= 1e-6F;
      }
    }
  }

  Backend backend;
  const std::vector<double> centers(3 * lists);
  const RaggedLists groups{members.data(), offsets.data(), count, lists};
  const BodySource frames{
      {positions.data(), false, 3, count}, {}, groups, centers.data(), {}, 1, 1};
  std::vector<Body> bodies(count);
  std::vector<int64_t> entries(count);
  bool right = sort_lists_by_hilbert_key(backend, frames, bodies.data(), entries.data());
  const auto memory = build_list_trees(backend, bodies.data(), nullptr, offsets.data(), lists);
  std::vector<int32_t> integers(10 * count);
  const auto row = [&](int64_t k) { return integers.data() + k * count; };
  find_denser_neighbors(backend, memory.trees, count, row(0), row(1));
  const RegionGrowth regions{row(0), row(1), 20, row(3), row(4), row(5), row(6), row(7)};
  for (int64_t h = 0; h < lists; ++h) {
    right &= regions.grow(static_cast<int32_t>(offsets[h]), static_cast<int32_t>(offsets[h + 1]));
  }

  std::vector<ScaledVelocity> velocities(count);
  for (int64_t k = 0; k < count; ++k) {
    velocities[k].u[0] = entries[k] < 500 ? 0 : 1e3F * normal(random);
  }
  std::vector<float> energies(count);
  std::vector<float> well_depths(count);
  const Candidates all{bodies.data(),   velocities.data(), row(4), row(5), count, 20, row(3),
                       energies.data(), well_depths.data()};
  unbind(backend, all);
  std::vector<int64_t> labels(count);
  write_bound_halos(backend, all, entries.data(), count, {labels.data(), row(8), row(9)});
  int64_t found = 0;
  for (int64_t i = 0; i < 500; ++i) {
    found += static_cast<int64_t>(labels[i] >= 0);
  }
  if (!right || found < 490) {
    throw std::runtime_error("the cold clump is not found bound");
  }
}

}  // namespace torchfof
