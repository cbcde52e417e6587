// Sorts each halo's members by radius, and sums mass, momentum and angular momentum over them.
#pragma once

#include "catalog/moments.h"

namespace torchfof {

// One entry per member, sorted by radius within each list, in the units of the input.
struct RadialProfiles {
  int64_t* members;
  int64_t* segment_ids;
  double* points;  // [entries, 3], the offset from the center
  double* distances;
  double* masses;
};

// Distances that are equal in float32 keep the order of their list.
template <class Backend>
void sort_by_radius(Backend& backend, const WeightedValues& input, const RaggedLists& lists,
                    const double* centers, const RadialProfiles& out) {
  const auto offset_and_radius = [=] TORCHFOF_HD(int64_t h, int64_t id, double* x) {
    for (int axis = 0; axis < 3; ++axis) {
      x[axis] = input.offset(id, axis, centers[3 * h + axis]);
    }
    return std::sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
  };
  auto keys = backend.template allocate<uint64_t>(lists.member_count);
  uint64_t* key = keys.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      double x[3];
      const auto distance = static_cast<float>(offset_and_radius(h, lists.members[k], x));
      key[k] = (static_cast<uint64_t>(h) << 31) | (float_to_bits(distance) & 0x7fffffffU);
    });
  });
  auto order = arange(backend, lists.member_count);
  backend.sort_pairs(keys, order, 31 + bit_width(lists.count));
  const Index* entry = order.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      out.members[k] = lists.members[entry[k]];
      out.segment_ids[k] = h;
    });
    for (int64_t k = begin; k < end; ++k) {
      prefetch(input.values.address(out.members[min_of(k + 16, end - 1)]));
      out.distances[k] = offset_and_radius(out.segment_ids[k], out.members[k], out.points + 3 * k);
      out.masses[k] = input.mass(out.members[k]);
    }
  });
}

// The sums of m, m r, m x, m v and m (x cross v) over the inner and the outer part of a list.
struct KinematicSums {
  static constexpr int kTerms = 11;
  double inner[kTerms] = {};
  double outer[kTerms] = {};
};

// `points` and `masses` have an entry per member, and the inner part of list h ends with entry
// last[h]. Without velocities, the particles are at rest.
template <class Backend>
void sum_kinematics(Backend& backend, const double* points, const double* masses,
                    const Particles& velocities, const RaggedLists& lists, const int64_t* last,
                    KinematicSums* out) {
  const auto add = [=] TORCHFOF_HD(int64_t k, double* sums) {
    const double* x = points + 3 * k;
    double v[3] = {};
    for (int axis = 0; velocities.data != nullptr && axis < 3; ++axis) {
      v[axis] = velocities.coordinate(lists.members[k], axis);
    }
    sums[0] += masses[k];
    sums[1] += masses[k] * std::sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
    for (int i = 0; i < 3; ++i) {
      sums[2 + i] += masses[k] * x[i];
      sums[5 + i] += masses[k] * v[i];
      sums[8 + i] +=
          masses[k] * (x[(i + 1) % 3] * v[(i + 2) % 3] - x[(i + 2) % 3] * v[(i + 1) % 3]);
    }
  };
  const auto of_chunk = [=] TORCHFOF_HD(int64_t h, int64_t k, int64_t stop) {
    KinematicSums sums;
    for (; k < stop && k <= last[h]; ++k) {
      add(k, sums.inner);
    }
    for (; k < stop; ++k) {
      add(k, sums.outer);
    }
    return sums;
  };
  const auto finish = [=] TORCHFOF_HD(int64_t h, const KinematicSums& sums) { out[h] = sums; };
  sum_over_lists<KinematicSums>(backend, lists, AllLists{}, of_chunk, finish);
}

}  // namespace torchfof
