// The smoothed density at a point, and its gradient, under the kernel (1 - r^2 / h^2)^3.
//
// The periodic cube is cut into blocks of side h, and each block into 3 x 3 x 3 cells. The
// particles of a cell count as one source at their centroid, so even a point in a dense core sums
// at most 27 x 27 sources.
#pragma once

#include "core/atomics.h"
#include "core/particles.h"

namespace torchfof {

// Sums of m u^3, m u^2 and m u^2 d, with d the offset to a source in units of h, and u = 1 - d^2.
enum DensitySum : uint8_t { kU3, kU2, kU2X, kU2Y, kU2Z, kDensitySums };

// The arrays are padded, so that a whole SIMD vector may be read starting at any source.
struct Sources {
  static constexpr int kPadding = 16;
  const float* x[3];
  const float* mass;
};

// A range of sources, and the query point shifted to the periodic image that is near them.
struct SourceRange {
  Index begin;
  Index end;
  float origin[3];
};

// Sums one source at a time. The CPU backend has a vectorized version.
struct ScalarDensitySum {
  TORCHFOF_HD void operator()(const Sources& sources, const SourceRange* ranges, int count,
                              float* sums) const {
    for (const SourceRange* range = ranges; range < ranges + count; ++range) {
      for (Index j = range->begin; j < range->end; ++j) {
        const float d[3] = {sources.x[0][j] - range->origin[0], sources.x[1][j] - range->origin[1],
                            sources.x[2][j] - range->origin[2]};
        const float u = max_of(1 - d[0] * d[0] - d[1] * d[1] - d[2] * d[2], 0.0F);
        const float mass_u2 = sources.mass[j] * u * u;
        sums[kU3] += mass_u2 * u;
        sums[kU2] += mass_u2;
        for (int axis = 0; axis < 3; ++axis) {
          sums[kU2X + axis] += mass_u2 * d[axis];
        }
      }
    }
  }
};

template <class Backend>
ScalarDensitySum density_summation(Backend& /*backend*/) {
  return {};
}

struct BlockGrid {
  static constexpr int kCells = 3;
  static constexpr int kCellBits = 5;  // the low bits of a key, for a block's 27 cells
  int64_t blocks;                      // along an axis
  double inverse_period;

  // Returns a coordinate in units of h. It is in [0, blocks) even after rounding to float.
  TORCHFOF_HD float coordinate(const Particles& particles, int64_t i, int axis) const {
    const double periods = particles.coordinate(i, axis) * inverse_period;
    const double inside = periods >= 0 && periods < 1 ? periods : periods - std::floor(periods);
    const auto x = static_cast<float>(inside * static_cast<double>(blocks));
    return x < static_cast<float>(blocks) ? x : 0;
  }

  TORCHFOF_HD uint64_t cell_key(const Particles& particles, int64_t i) const {
    uint64_t block = 0;
    uint64_t cell = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const float x = coordinate(particles, i, axis);
      const auto block_index = static_cast<int32_t>(x);
      block = block * blocks + block_index;
      cell = cell * kCells +
             min_of(static_cast<int>((x - static_cast<float>(block_index)) * kCells), kCells - 1);
    }
    return (block << kCellBits) | cell;
  }

  // Writes and counts the ranges of sources near x. `first` holds each block's first source.
  TORCHFOF_HD int ranges_around(const float* x, const Index* first, SourceRange* ranges) const {
    const auto period = static_cast<float>(blocks);
    const auto image = [&](int64_t k) { return k < 0 ? -1 : static_cast<int>(k >= blocks); };
    const auto z = static_cast<int64_t>(x[2]);
    int count = 0;
    for (int step = 0; step < 9; ++step) {
      const int64_t i = static_cast<int64_t>(x[0]) + step / 3 - 1;
      const int64_t j = static_cast<int64_t>(x[1]) + step % 3 - 1;
      const Index* column =
          first + ((i - image(i) * blocks) * blocks + j - image(j) * blocks) * blocks;
      const float origin[2] = {x[0] - image(i) * period, x[1] - image(j) * period};
      ranges[count] = {column[max_of<int64_t>(z - 1, 0)],
                       column[min_of(z + 2, blocks)],
                       {origin[0], origin[1], x[2]}};
      count += static_cast<int>(ranges[count].begin != ranges[count].end);
      if (z == 0) {
        ranges[count++] = {
            column[blocks - 1], column[blocks], {origin[0], origin[1], x[2] + period}};
      }
      if (z == blocks - 1) {
        ranges[count++] = {column[0], column[1], {origin[0], origin[1], x[2] - period}};
      }
    }
    return count;
  }
};

// Turns cells into sources. Sums are in fixed point, so the order of the particles does not matter.
struct CellCentroids {
  static constexpr int64_t kThreads = 1024;
  static constexpr float kFixedPointScale = 0x1p18F;  // 2^31 coordinates below 2^14 fit in 64 bits

  Particles particles;
  BlockGrid grid;
  const Index* id;
  const Index* start;
  float* columns;
  int64_t stride;

  TORCHFOF_HD bool is_large(int64_t cell) const { return start[cell + 1] - start[cell] > kThreads; }

  TORCHFOF_HD void add(int64_t cell, int64_t first, int64_t step, uint64_t* sum) const {
    for (int64_t k = start[cell] + first; k < start[cell + 1]; k += step) {
      for (int axis = 0; axis < 3; ++axis) {
        sum[axis] +=
            static_cast<int64_t>(grid.coordinate(particles, id[k], axis) * kFixedPointScale);
      }
    }
  }

  TORCHFOF_HD void write(int64_t cell, const uint64_t* sum) const {
    const auto mass = static_cast<float>(start[cell + 1] - start[cell]);
    const double share = 1 / (double{kFixedPointScale} * (start[cell + 1] - start[cell]));
    for (int axis = 0; axis < 3; ++axis) {
      columns[axis * stride + cell] = static_cast<float>(static_cast<int64_t>(sum[axis]) * share);
    }
    columns[3 * stride + cell] = mass;
  }
};

// Sums the cells with many particles, each with kThreads threads.
template <class Backend>
void sum_large_cells(Backend& backend, const CellCentroids& sums, int64_t cells) {
  const auto large = backend.select(cells, [=] TORCHFOF_HD(int64_t c) { return sums.is_large(c); });
  const auto totals = full(backend, 3 * large.size(), uint64_t{0});
  const Index* cell = large.data();
  uint64_t* total = totals.data();
  backend.for_each(large.size() * CellCentroids::kThreads, [=] TORCHFOF_HD(int64_t k) {
    uint64_t sum[3] = {};
    sums.add(cell[k / CellCentroids::kThreads], k % CellCentroids::kThreads,
             CellCentroids::kThreads, sum);
    for (int axis = 0; axis < 3; ++axis) {
      atomic_add(total[3 * (k / CellCentroids::kThreads) + axis], sum[axis]);
    }
  });
  backend.for_each(large.size(),
                   [=] TORCHFOF_HD(int64_t k) { sums.write(cell[k], total + 3 * k); });
}

// Writes kDensitySums numbers for each query.
template <class Backend>
void compute_density_sums(Backend& backend, const Particles& particles, const Particles& queries,
                          const BlockGrid& grid, float* result) {
  const int64_t count = particles.count;
  const int64_t blocks = grid.blocks * grid.blocks * grid.blocks;
  const auto cell_key = [=] TORCHFOF_HD(int64_t i) { return grid.cell_key(particles, i); };
  auto keys = tabulate<uint64_t>(backend, count, cell_key);
  auto ids = arange(backend, count);
  backend.sort_pairs(keys, ids, BlockGrid::kCellBits + bit_width(blocks - 1));

  const uint64_t* key = keys.data();
  const auto starts = backend.select(count + 1, [=] TORCHFOF_HD(int64_t i) {
    return i == 0 || i == count || key[i] != key[i - 1];
  });
  const Index* start = starts.data();
  const int64_t cells = starts.size() - 1;
  const int64_t stride = cells + Sources::kPadding;
  const auto columns = full(backend, 4 * stride, 0.0F);
  const auto firsts = full(backend, blocks + 1, Index{0});
  float* column = columns.data();
  Index* first = firsts.data();
  const CellCentroids sums{particles, grid, ids.data(), start, column, stride};
  backend.for_each(cells, [=] TORCHFOF_HD(int64_t c) {
    if (!sums.is_large(c)) {
      uint64_t sum[3] = {};
      sums.add(c, 0, 1, sum);
      sums.write(c, sum);
    }
    atomic_add(first[(key[start[c]] >> BlockGrid::kCellBits) + 1], Index{1});
  });
  sum_large_cells(backend, sums, cells);
  backend.inclusive_scan(first, blocks + 1);
  keys.release();

  const Sources sources{{column, column + stride, column + 2 * stride}, column + 3 * stride};
  const auto sum_density = density_summation(backend);
  const auto of_query = [=] TORCHFOF_HD(int64_t i) {
    const float x[3] = {grid.coordinate(queries, i, 0), grid.coordinate(queries, i, 1),
                        grid.coordinate(queries, i, 2)};
    SourceRange ranges[27];
    float query_sums[kDensitySums] = {};
    sum_density(sources, ranges, grid.ranges_around(x, first, ranges), query_sums);
    memcpy(result + i * kDensitySums, query_sums, sizeof query_sums);
  };
  backend.for_each(queries.count, of_query, 2048);
}

}  // namespace torchfof
