// Sorts particles along a Hilbert curve, so that consecutive particles are close in space. A GPU
// gets its tree from this one sort, whereas splitting at medians would take a sort per level.
#pragma once

#include "core/atomics.h"
#include "core/hilbert.h"
#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

// Particles sorted by key. A long run of equal keys is a region that the curve has not resolved,
// and gets a finer curve of its own through its bounding cube.
struct HilbertRuns {
  static constexpr int64_t kLongRun = 64;  // a run of more particles is long
  static constexpr uint64_t kSign = uint64_t{1} << 63;

  Particles particles;
  Box periods;
  const uint64_t* key;
  uint64_t* extremes;  // per long run and axis: the maxima of x and -x, as sortable bits

  // The coordinate is halved, so that no difference overflows.
  TORCHFOF_HD double coordinate(int64_t i, int axis) const {
    return 0.5 *
           minimum_image(particles.coordinate(particles.id_at(i), axis), periods.length[axis]);
  }

  TORCHFOF_HD int64_t start_of(int64_t i) const {
    const bool is_first = i == 0 || key[i - 1] != key[i];
    return is_first ? i : partition_point(0, i, [&](int64_t j) { return key[j] < key[i]; });
  }

  // Returns null if the run that begins at `start` is short.
  TORCHFOF_HD uint64_t* extremes_of(int64_t start) const {
    const bool is_long = start + kLongRun < particles.count && key[start + kLongRun] == key[start];
    return is_long ? extremes + start / kLongRun * 2 * particles.dims : nullptr;
  }

  TORCHFOF_HD static uint64_t to_sortable(double value) {
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof bits);
    return (bits & kSign) != 0 ? ~bits : bits | kSign;
  }

  TORCHFOF_HD static double from_sortable(uint64_t sortable) {
    const uint64_t bits = (sortable & kSign) != 0 ? sortable ^ kSign : ~sortable;
    double value = 0;
    memcpy(&value, &bits, sizeof value);
    return value;
  }

  TORCHFOF_HD void include(int64_t i) const {
    uint64_t* extreme = extremes_of(start_of(i));
    for (int64_t axis = 0; extreme != nullptr && axis < particles.dims; ++axis) {
      const double x = coordinate(i, static_cast<int>(axis));
      atomic_max(extreme[2 * axis], to_sortable(x));
      atomic_max(extreme[2 * axis + 1], to_sortable(-x));
    }
  }

  // Returns the side of a run's bounding cube: zero if it is short, or its particles coincide.
  TORCHFOF_HD double side(const uint64_t* extreme) const {
    double widest = 0;
    for (int64_t axis = 0; extreme != nullptr && extreme[0] != 0 && axis < particles.dims; ++axis) {
      widest =
          max_of(widest, from_sortable(extreme[2 * axis]) + from_sortable(extreme[2 * axis + 1]));
    }
    return widest;
  }

  TORCHFOF_HD uint64_t finer_key(int64_t i, int bits) const {
    const int64_t start = start_of(i);
    const uint64_t* extreme = extremes_of(start);
    const double width = side(extreme);
    uint32_t cell[kMaxDims] = {};
    for (int axis = 0; axis < kMaxDims; ++axis) {
      if (axis < particles.dims && width > 0) {
        const double fraction =
            (coordinate(i, axis) + from_sortable(extreme[2 * axis + 1])) / width;
        cell[axis] = min_of(static_cast<uint32_t>(fraction * (1 << bits)), (1U << bits) - 1);
      }
    }
    return (static_cast<uint64_t>(start) << (bits * particles.dims)) |
           hilbert_index(cell, particles.dims, bits);
  }
};

// Returns the particles' indices in curve order. A further sort is needed only if a cell of the
// curve holds a long run, as it does when an outlier stretches the first cube.
template <class Backend>
Buffer<Index> hilbert_order(Backend& backend, const Particles& particles, const Box& periods) {
  const int64_t count = particles.count;
  const int64_t per_run = int64_t{2} * particles.dims;
  const int64_t max_runs = ceil_div(count, HilbertRuns::kLongRun);
  auto keys = full(backend, count, uint64_t{0});
  auto ids =
      tabulate<Index>(backend, count, [=] TORCHFOF_HD(int64_t i) { return particles.id_at(i); });
  for (int start_bits = 0;; start_bits = bit_width(count)) {
    const auto extremes = full(backend, max_runs * per_run, uint64_t{0});
    Particles sorted = particles;
    sorted.subset = ids.data();
    const HilbertRuns runs{sorted, periods, keys.data(), extremes.data()};
    backend.for_each(count, [=] TORCHFOF_HD(int64_t i) { runs.include(i); });
    const auto is_wide = [=] TORCHFOF_HD(int64_t k) {
      return runs.side(runs.extremes + k * per_run) > 0;
    };
    if (start_bits > 0 && !any_of(backend, max_runs, is_wide)) {
      return ids;
    }
    const int bits = min_of((63 - start_bits) / particles.dims, 16);
    const auto finer_key = [=] TORCHFOF_HD(int64_t i) { return runs.finer_key(i, bits); };
    keys = tabulate<uint64_t>(backend, count, finer_key);
    backend.sort_pairs(keys, ids, start_bits + bits * particles.dims);
  }
}

}  // namespace torchfof
