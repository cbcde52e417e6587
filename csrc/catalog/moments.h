// Mass, mean and variance of a per-particle vector over each member list, and their gradients.
//
// Sums are taken in float64, in one fixed order on every backend. They are about an anchor point,
// chosen so that a halo is cut open at its widest gap along each periodic axis.
#pragma once

#include <array>

#include "catalog/list_sums.h"
#include "core/atomics.h"
#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

struct WeightedValues {
  Particles values;
  Particles masses;  // if its data is null, each particle weighs `common_mass`
  Box box;
  double common_mass = 1;

  TORCHFOF_HD double mass(int64_t id) const {
    return masses.data != nullptr ? masses.coordinate(id, 0) : common_mass;
  }

  TORCHFOF_HD double offset(int64_t id, int axis, double anchor) const {
    return minimum_image(values.coordinate(id, axis) - anchor, box.length[axis]);
  }
};

// The moments of each list, in the units of the values and masses. The mean is anchor + shift.
template <class Number>
struct MomentArrays {
  Number* mass;
  Number* anchor;
  Number* shift;
  Number* variance;
};

template <int D>
struct PartialMoments {
  double mass = 0;
  double first[D] = {};
  double second = 0;
  double low[D] = {};
  double high[D] = {};
};

template <int D>
TORCHFOF_HD void add_to(PartialMoments<D>& total, const PartialMoments<D>& part) {
  total.mass += part.mass;
  total.second += part.second;
  for (int axis = 0; axis < D; ++axis) {
    total.first[axis] += part.first[axis];
    total.low[axis] = min_of(total.low[axis], part.low[axis]);
    total.high[axis] = max_of(total.high[axis], part.high[axis]);
  }
}

template <class T, int D>
TORCHFOF_HD PartialMoments<D> sum_chunk(const WeightedValues& input, const RaggedLists& lists,
                                        const double* anchor, int64_t begin, int64_t end) {
  const auto* values = static_cast<const T*>(input.values.data);
  PartialMoments<D> sum;
  for (int64_t k = begin; k < end; ++k) {
    const int64_t ahead = lists.members[min_of(k + 48, lists.member_count - 1)];
    prefetch(values + ahead * D);
    if (input.masses.data != nullptr) {
      prefetch(input.masses.address(ahead));
    }
    const int64_t id = lists.members[k];
    const double mass = input.mass(id);
    double squared = 0;
    for (int axis = 0; axis < D; ++axis) {
      const double u = minimum_image(values[id * D + axis] - anchor[axis], input.box.length[axis]);
      sum.first[axis] += mass * u;
      sum.low[axis] = min_of(sum.low[axis], u);
      sum.high[axis] = max_of(sum.high[axis], u);
      squared += u * u;
    }
    sum.mass += mass;
    sum.second += mass * squared;
  }
  return sum;
}

// Sums the moments, and sets a bit in wide[h] for each periodic axis that list h spans half of.
template <class T, int D, class Backend>
void sum_about_anchors(Backend& backend, const WeightedValues& input, const RaggedLists& lists,
                       const MomentArrays<double>& out, int* wide) {
  const auto of_chunk = [=] TORCHFOF_HD(int64_t h, int64_t first, int64_t last) {
    return sum_chunk<T, D>(input, lists, out.anchor + h * D, first, last);
  };
  const auto finish = [=] TORCHFOF_HD(int64_t h, const PartialMoments<D>& sum) {
    double variance = sum.second / sum.mass;
    wide[h] = 0;
    for (int axis = 0; axis < D; ++axis) {
      const double shift = sum.first[axis] / sum.mass;
      const double period = input.box.length[axis];
      out.shift[h * D + axis] = shift;
      variance -= shift * shift;
      const bool is_wide = period > 0 && sum.high[axis] - sum.low[axis] >= period / 2;
      wide[h] |= static_cast<int>(is_wide) << axis;
    }
    out.mass[h] = sum.mass;
    out.variance[h] = max_of(variance, 0.0);
  };
  sum_over_lists<PartialMoments<D>>(backend, lists, AllLists{}, of_chunk, finish);
}

// For the lists that are wide on this axis, puts the anchor opposite the middle of the widest gap.
// Gaps are compared in steps of 2^-32 of the period, and of equal ones the last wins.
template <class Backend>
void anchor_by_widest_gap(Backend& backend, const WeightedValues& input, const RaggedLists& lists,
                          const int* wide, int axis, double* anchors) {
  auto entries = backend.select(lists.member_count, [=] TORCHFOF_HD(int64_t k) {
    return ((wide[lists.segment_id(k)] >> axis) & 1) != 0;
  });
  const int64_t count = entries.size();
  const Index* entry = entries.data();
  const double period = input.box.length[axis];
  auto keys = tabulate<uint64_t>(backend, count, [=] TORCHFOF_HD(int64_t i) {
    const double periods = input.values.coordinate(lists.members[entry[i]], axis) / period;
    const auto step = static_cast<uint64_t>((periods - std::floor(periods)) * 0x1p32);
    return (static_cast<uint64_t>(lists.segment_id(entry[i])) << 32) | (step & 0xffffffffU);
  });
  backend.sort_pairs(keys, entries, 32 + bit_width(lists.count));

  auto gaps = full(backend, lists.count, uint64_t{0});
  uint64_t* widest = gaps.data();
  const uint64_t* key = keys.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) {
    const auto h = static_cast<int64_t>(key[i] >> 32);
    const bool is_last = i + 1 == count || key[i + 1] >> 32 != key[i] >> 32;
    const int64_t next = i + 1 - (is_last ? lists.offsets[h + 1] - lists.offsets[h] : 0);
    atomic_max(widest[h], ((key[next] - key[i]) << 32) | (key[i] & 0xffffffffU));
  });
  backend.for_each(lists.count, [=] TORCHFOF_HD(int64_t h) {
    if (((wide[h] >> axis) & 1) != 0) {
      const double middle = static_cast<double>(widest[h] & 0xffffffffU) + 0.5 +
                            0.5 * static_cast<double>(widest[h] >> 32);
      anchors[h * input.values.dims + axis] = (middle * 0x1p-32 - 0.5) * period;
    }
  });
}

template <class T, class Backend>
auto summation_for(int dims) {
  constexpr std::array<decltype(&sum_about_anchors<T, 1, Backend>), kMaxDims> kByDims = {
      sum_about_anchors<T, 1, Backend>, sum_about_anchors<T, 2, Backend>,
      sum_about_anchors<T, 3, Backend>, sum_about_anchors<T, 4, Backend>,
      sum_about_anchors<T, 5, Backend>, sum_about_anchors<T, 6, Backend>};
  return kByDims.at(dims - 1);
}

template <class Backend>
void compute_moments(Backend& backend, const WeightedValues& input, const RaggedLists& lists,
                     const MomentArrays<double>& out) {
  const int dims = input.values.dims;
  const auto sum = input.values.is_double ? summation_for<double, Backend>(dims)
                                          : summation_for<float, Backend>(dims);
  // Any member is a good anchor for a halo that spans less than half the box.
  backend.for_each(lists.count * dims, [=] TORCHFOF_HD(int64_t k) {
    const int64_t first = lists.members[lists.offsets[k / dims]];
    out.anchor[k] = input.values.coordinate(first, static_cast<int>(k % dims));
  });
  auto flags = backend.template allocate<int>(lists.count);
  int* wide = flags.data();
  sum(backend, input, lists, out, wide);
  const int wide_axes =
      backend.reduce(lists.count, 0, [=] TORCHFOF_HD(int64_t h) { return wide[h]; }, BitwiseOr{});
  if (wide_axes != 0) {
    for (int axis = 0; axis < dims; ++axis) {
      if (((wide_axes >> axis) & 1) != 0) {
        anchor_by_widest_gap(backend, input, lists, wide, axis, out.anchor);
      }
    }
    sum(backend, input, lists, out, wide);
  }
}

// Writes the gradients with respect to each member's values and mass, in the order of the lists.
template <class T, class Backend>
void compute_member_gradients(Backend& backend, const WeightedValues& input,
                              const RaggedLists& lists, const MomentArrays<const double>& moments,
                              const MomentArrays<const double>& grad, T* grad_values,
                              double* grad_mass) {
  const int dims = input.values.dims;
  backend.for_ranges(lists.member_count, [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    lists.visit(begin, end, [&](int64_t h, int64_t k) {
      prefetch(input.values.address(lists.members[min_of(k + 16, lists.member_count - 1)]));
      const int64_t id = lists.members[k];
      const double mass_fraction = input.mass(id) / moments.mass[h];
      double grad_weight = -grad.variance[h] * moments.variance[h];
      for (int axis = 0; axis < dims; ++axis) {
        const int64_t i = h * dims + axis;
        const double u = input.offset(id, axis, moments.anchor[i]) - moments.shift[i];
        grad_values[k * dims + axis] =
            static_cast<T>(mass_fraction * (grad.shift[i] + 2 * grad.variance[h] * u));
        grad_weight += (grad.shift[i] + grad.variance[h] * u) * u;
      }
      grad_mass[k] = grad.mass[h] + grad_weight / moments.mass[h];
    });
  });
}

}  // namespace torchfof
