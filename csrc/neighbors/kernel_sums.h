// Runs a pass of kernel_terms.h over all pairs within one kernel radius, in a periodic cube.
//
// The set `others` is sorted into columns along z, at least a radius wide, and cut into cells.
// Each point of the set `own` adds up the cells that its kernel reaches, in the nine columns around
// it. No two threads write to one total, so the result is the same on any number of them.
#pragma once

#include <cstring>
#include <type_traits>

#include "core/atomics.h"
#include "core/backend.h"
#include "neighbors/kernel_terms.h"

namespace torchfof {

// The widest box, in kernel radii. Beyond it, float32 would not resolve a kernel.
inline constexpr int kMaxPeriod = 100000;

// An array [channels, count].
template <class Real>
struct PointChannels {
  const Real* data;
  int64_t count;

  TORCHFOF_HD Real at(int channel, int64_t i) const { return data[channel * count + i]; }
};

// Lengths are in kernel radii.
template <class Real>
struct KernelGrid {
  static constexpr int kCellsPerWidth = 2;
  Real period;         // the side of the box
  int64_t side;        // columns along each of the first two axes
  Real inverse_width;  // side / period
  Real width;          // of a column: period / side

  TORCHFOF_HD int64_t column_height() const { return kCellsPerWidth * side; }

  // In [0, period]. A position that is not finite stays so.
  TORCHFOF_HD Real wrapped(Real x) const {
    return x >= 0 && x < period ? x : x - period * std::floor(x / period);
  }

  // The whole part of `scaled`, kept within [0, count).
  TORCHFOF_HD static int64_t bin(Real scaled, int64_t count) {
    return static_cast<int64_t>(scaled > 0 ? min_of(scaled, static_cast<Real>(count - 1)) : 0);
  }

  TORCHFOF_HD int64_t column_at(Real x) const { return bin(x * inverse_width, side); }
  TORCHFOF_HD int64_t cell_at(Real z) const {
    return bin(z * (kCellsPerWidth * inverse_width), column_height());
  }

  // The signed distance of `x`, in column `k`, from column k + step, for a step of -1, 0 or 1.
  TORCHFOF_HD Real gap(Real x, int64_t k, int step) const {
    return step == 0 ? 0 : x - static_cast<Real>(k + (step > 0)) * width;
  }
};

// Points in the order of their cells, followed by enough padding to read a vector from any of them.
template <class Real>
struct PointsInCells {
  static constexpr int kPadding = 8;
  PointChannels<Real> channels;
  const Index* cell_begin;
};

template <class Real, int kLanes>
struct LanesOf {
  // NOLINTBEGIN(modernize-use-using): an alias would lose the attributes.
  typedef Real Value __attribute__((vector_size(kLanes * sizeof(Real))));
  // For loads. GCC would split a memcpy in two halves, and then stall on joining them.
  typedef Real Unaligned
      __attribute__((vector_size(kLanes * sizeof(Real)), aligned(sizeof(Real)), may_alias));
  // NOLINTEND(modernize-use-using)
};

template <class Real>
struct LanesOf<Real, 1> {
  using Value = Real;
  using Unaligned = Real;
};

template <class Pass, class Real>
struct NeighborSums {
  KernelGrid<Real> grid;
  PointChannels<Real> own;
  PointsInCells<Real> others;
  Real* totals;  // [Pass::kTotals, own.count]

  template <int kLanes>
  TORCHFOF_HD TORCHFOF_INLINE void sum_point(int64_t i) const {
    using Value = typename LanesOf<Real, kLanes>::Value;
    Value point[Pass::kOwn];
    for (int channel = 0; channel < Pass::kOwn; ++channel) {
      point[channel] = Value{} + own.at(channel, i);
    }
    const Real x = grid.wrapped(own.at(kPosition, i));
    const Real y = grid.wrapped(own.at(kPosition + 1, i));
    const Real z = grid.wrapped(own.at(kPosition + 2, i));
    const int64_t side = grid.side;
    const int64_t own_a = grid.column_at(x);
    const int64_t own_b = grid.column_at(y);
    // -1 or 1 for a column beyond the box, which is searched from a periodic image of the point.
    const auto image = [side](int64_t k) { return k < 0 ? -1 : static_cast<int>(k >= side); };
    Value sums[Pass::kTotals] = {};
    for (int step_a = -1; step_a <= 1; ++step_a) {
      const int64_t a = own_a + step_a;
      const Real gap_a = grid.gap(x, own_a, step_a);
      point[kPosition] = Value{} + (x - image(a) * grid.period);
      for (int step_b = -1; step_b <= 1; ++step_b) {
        const int64_t b = own_b + step_b;
        const Real gap_b = grid.gap(y, own_b, step_b);
        const Real squared_reach = 1 - gap_a * gap_a - gap_b * gap_b;
        if (!(squared_reach > 0)) {
          continue;
        }
        const Real reach = std::sqrt(squared_reach);
        const int64_t column_index = (a - image(a) * side) * side + b - image(b) * side;
        const Index* column = others.cell_begin + column_index * grid.column_height();
        point[kPosition + 1] = Value{} + (y - image(b) * grid.period);
        const int last_image = static_cast<int>(z + reach > grid.period);
        for (int image_z = -static_cast<int>(z < reach); image_z <= last_image; ++image_z) {
          const Real shifted_z = z - image_z * grid.period;
          point[kPosition + 2] = Value{} + shifted_z;
          add_range<kLanes>(point, column[grid.cell_at(shifted_z - reach)],
                            column[grid.cell_at(shifted_z + reach) + 1], sums);
        }
      }
    }
    for (int channel = 0; channel < Pass::kTotals; ++channel) {
      Real lanes[kLanes];
      memcpy(lanes, &sums[channel], sizeof lanes);
      for (int half = kLanes / 2; half > 0; half /= 2) {
        for (int lane = 0; lane < half; ++lane) {
          lanes[lane] += lanes[lane + half];
        }
      }
      totals[channel * own.count + i] = lanes[0];
    }
  }

  template <int kLanes, class Value>
  TORCHFOF_HD TORCHFOF_INLINE void add_range(const Value* point, int64_t begin, int64_t end,
                                             Value* sums) const {
    using Unaligned = typename LanesOf<Real, kLanes>::Unaligned;
    for (int64_t j = begin; j < end; j += kLanes) {
      Value other[Pass::kOther];
      for (int channel = 0; channel < Pass::kOther; ++channel) {
        const Real* first = others.channels.data + channel * others.channels.count + j;
        other[channel] = *reinterpret_cast<const Unaligned*>(first);
      }
      if constexpr (kLanes > 1) {
        // A lane beyond the end is moved out of every kernel's reach, and so adds nothing.
        constexpr Real kFar = 10 * kMaxPeriod;
        static constexpr Real kShifts[] = {0,    0,    0,    0,    0,    0,    0,    0,
                                           kFar, kFar, kFar, kFar, kFar, kFar, kFar, kFar};
        other[kPosition] +=
            *reinterpret_cast<const Unaligned*>(kShifts + 8 - min_of<int64_t>(end - j, kLanes));
      }
      Pass::add(point, other, sums);
    }
  }
};

template <class Sums>
void sum_range_portably(const Sums& sums, int64_t begin, int64_t end) {
  for (int64_t i = begin; i < end; ++i) {
    sums.template sum_point<4>(i);
  }
}

#if defined(__x86_64__) && !defined(__CUDACC__)
// Unlike FoF's distance test, these sums need no exact rounding, so GCC may fuse multiply-adds.
#ifdef __clang__
#define TORCHFOF_AVX2 __attribute__((target("avx2,fma")))
#else
#define TORCHFOF_AVX2 __attribute__((target("avx2,fma"), optimize("fp-contract=fast")))
#endif

template <class Sums>
TORCHFOF_AVX2 void sum_range_with_avx2(const Sums& sums, int64_t begin, int64_t end) {
  for (int64_t i = begin; i < end; ++i) {
    sums.template sum_point<8>(i);
  }
}
#endif

// Writes [Pass::kTotals, own.count]. The `period` is the box's side in kernel radii, 1 or more.
template <class Pass, class Backend, class Real>
void sum_over_neighbors(Backend& backend, PointChannels<Real> own, PointChannels<Real> others,
                        Real period, Real* totals, [[maybe_unused]] bool with_avx2) {
  // A sparse set gets wider columns, because its empty cells would cost more than the extra pairs.
  constexpr int64_t kCubesPerPoint = 16;
  const auto max_side = static_cast<Real>(std::cbrt(kCubesPerPoint * (others.count + 1)));
  const auto side = static_cast<int64_t>(min_of(period, max_side));
  const KernelGrid<Real> grid{period, side, static_cast<Real>(side) / period,
                              period / static_cast<Real>(side)};
  const int64_t cells = side * side * grid.column_height();

  auto keys = backend.template allocate<uint64_t>(others.count);
  const auto cell_begins = full(backend, cells + 1, Index{0});
  uint64_t* key = keys.data();
  Index* cell_begin = cell_begins.data();
  backend.for_each(others.count, [=] TORCHFOF_HD(int64_t j) {
    const int64_t column = grid.column_at(grid.wrapped(others.at(kPosition, j))) * grid.side +
                           grid.column_at(grid.wrapped(others.at(kPosition + 1, j)));
    const int64_t cell =
        column * grid.column_height() + grid.cell_at(grid.wrapped(others.at(kPosition + 2, j)));
    key[j] = cell;
    atomic_add(cell_begin[cell + 1], Index{1});
  });
  backend.inclusive_scan(cell_begin, cells + 1);
  auto order = arange(backend, others.count);
  backend.sort_pairs(keys, order, max_of(bit_width(cells - 1), 1));

  const int64_t padded = others.count + PointsInCells<Real>::kPadding;
  const auto sorted_channels = backend.template allocate<Real>(Pass::kOther * padded);
  Real* sorted = sorted_channels.data();
  const Index* original = order.data();
  backend.for_each(padded, [=] TORCHFOF_HD(int64_t j) {
    for (int channel = 0; channel < Pass::kOther; ++channel) {
      const Real value = j < others.count ? others.at(channel, original[j]) : 0;
      sorted[channel * padded + j] = channel < kVelocity ? grid.wrapped(value) : value;
    }
  });

  const NeighborSums<Pass, Real> sums{grid, own, {{sorted, padded}, cell_begin}, totals};
  constexpr int64_t kGrain = 1024;
  if constexpr (Backend::kIsGpu || std::is_same_v<Real, double>) {
    backend.for_each(
        own.count, [=] TORCHFOF_HD(int64_t i) { sums.template sum_point<1>(i); }, kGrain);
  } else {
    auto* sum_range = sum_range_portably<NeighborSums<Pass, Real>>;
#if defined(__x86_64__) && !defined(__CUDACC__)
    sum_range = with_avx2 ? sum_range_with_avx2<NeighborSums<Pass, Real>> : sum_range;
#endif
    backend.for_ranges(
        own.count, [&](int64_t begin, int64_t end) { sum_range(sums, begin, end); }, kGrain);
  }
}

}  // namespace torchfof
