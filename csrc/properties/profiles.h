// Member lists from their centers outwards, and sums over their inner and outer parts.
#pragma once

#include <cstring>

#include "catalog/moments.h"

namespace torchfof {

// An entry for each member.
struct Profiles {
  int64_t* members;
  int64_t* rows;
  double* points;  // three each: the offset from the center
  double* distances;
  double* masses;
};

// Distances that are equal in float32 keep the order of their list.
template <class Backend>
void sort_outwards(Backend& backend, const Field& field, const MemberLists& lists,
                   const double* centers, const Profiles& out) {
  const auto locate = [=] TORCHFOF_HD(int64_t h, int64_t id, double* x) {
    for (int axis = 0; axis < 3; ++axis) {
      x[axis] = field.offset(id, axis, centers[3 * h + axis]);
    }
    return std::sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
  };
  auto keys = backend.template allocate<uint64_t>(lists.member_count);
  uint64_t* key = keys.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      double x[3];
      const auto distance = static_cast<float>(locate(h, lists.members[k], x));
      // The bits of a float that is not negative sort as the float does.
      uint32_t bits = 0;
      memcpy(&bits, &distance, sizeof(bits));
      key[k] = (static_cast<uint64_t>(h) << 31) | (bits & 0x7fffffffU);
    });
  });
  auto order = sequence(backend, lists.member_count);
  backend.sort_pairs(keys, order, 31 + bit_width(lists.count));
  const Index* place = order.data();
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      out.members[k] = lists.members[place[k]];
      out.rows[k] = h;
    });
    for (int64_t k = begin; k < end; ++k) {
      prefetch(field.values.address(out.members[lesser(k + 16, end - 1)]));
      out.distances[k] = locate(out.rows[k], out.members[k], out.points + 3 * k);
      out.masses[k] = field.mass(out.members[k]);
    }
  });
}

// The sums of m times 1, r, x, v and x cross v.
struct OrbitSums {
  static constexpr int kTerms = 11;
  double inner[kTerms] = {};
  double outer[kTerms] = {};
};

// `points` and `masses` go with the lists' members, and the inner part of list h ends with place
// last[h]. Without velocities, the particles are at rest.
template <class Backend>
void sum_orbits(Backend& backend, const double* points, const double* masses,
                const Particles& velocities, const MemberLists& lists, const int64_t* last,
                OrbitSums* out) {
  const Pieces pieces{lists};
  const auto by_piece = backend.template allocate<OrbitSums>(pieces.slots());
  OrbitSums* partial = by_piece.data();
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
  const auto sum_pieces = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    pieces.visit(begin, end, [&](int64_t h, int64_t slot, int64_t k, int64_t stop) {
      OrbitSums sums;
      for (; k < stop && k <= last[h]; ++k) {
        add(k, sums.inner);
      }
      for (; k < stop; ++k) {
        add(k, sums.outer);
      }
      partial[slot] = sums;
    });
  };
  backend.for_ranges(pieces.slots(), sum_pieces, 64);
  backend.for_each(lists.count * OrbitSums::kTerms, [=] TORCHFOF_HD(int64_t cell) {
    const int64_t h = cell / OrbitSums::kTerms;
    const int64_t term = cell % OrbitSums::kTerms;
    double inner = 0;
    double outer = 0;
    for (int64_t slot = pieces.first_slot(h); slot < pieces.first_slot(h + 1); ++slot) {
      inner += partial[slot].inner[term];
      outer += partial[slot].outer[term];
    }
    out[h].inner[term] = inner;
    out[h].outer[term] = outer;
  });
}

}  // namespace torchfof
