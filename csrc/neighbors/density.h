// The density around a point, and its slope, under the kernel (1 - r^2 / h^2)^3.
//
// The periodic cube is cut into blocks of side h, and each block into 3 x 3 x 3 cells. The
// particles of a cell count as one source at their center, so a point in a dense core costs no more
// than 729.
#pragma once

#include <cstring>

#include "core/atomics.h"
#include "core/particles.h"

namespace torchfof {

// Sums over sources, with u = 1 - r^2 and d the offset to the source, in units of h.
enum Sum : uint8_t { kU3, kU2, kU2X, kU2Y, kU2Z, kSums };

// Padded, so that a whole vector may be read from any source on.
struct Sources {
  static constexpr int kPadding = 16;
  const float* x[3];
  const float* mass;
};

// A run of sources, and the point as seen from their image of the box.
struct Run {
  Index begin;
  Index end;
  float from[3];
};

TORCHFOF_HD inline void add_source(float* sums, const float* d, float mass) {
  const float u = greater(1 - d[0] * d[0] - d[1] * d[1] - d[2] * d[2], 0.0F);
  const float once = mass * u;
  sums[kU3] += once * u * u;
  sums[kU2] += once * u;
  for (int axis = 0; axis < 3; ++axis) {
    sums[kU2X + axis] += once * u * d[axis];
  }
}

// A source at a time. The host backend has a vectorized version.
struct SumRuns {
  TORCHFOF_HD void operator()(const Sources& sources, const Run* runs, int count,
                              float* sums) const {
    for (const Run* run = runs; run < runs + count; ++run) {
      for (Index j = run->begin; j < run->end; ++j) {
        const float d[3] = {sources.x[0][j] - run->from[0], sources.x[1][j] - run->from[1],
                            sources.x[2][j] - run->from[2]};
        add_source(sums, d, sources.mass[j]);
      }
    }
  }
};

template <class Backend>
SumRuns run_summation(Backend& /*backend*/) {
  return {};
}

struct BlockCube {
  static constexpr int kCells = 3;
  int64_t blocks;  // along an axis
  double inverse_period;

  // In [0, blocks), as a float too.
  TORCHFOF_HD float place(const Particles& particles, int64_t i, int axis) const {
    const double turns = particles.coordinate(i, axis) * inverse_period;
    const double inside = turns >= 0 && turns < 1 ? turns : turns - std::floor(turns);
    const auto x = static_cast<float>(inside * static_cast<double>(blocks));
    return x < static_cast<float>(blocks) ? x : 0;
  }

  TORCHFOF_HD uint64_t cell_key(const Particles& particles, int64_t i) const {
    uint64_t block = 0;
    uint64_t cell = 0;
    for (int axis = 0; axis < 3; ++axis) {
      const float x = place(particles, i, axis);
      const auto whole = static_cast<int32_t>(x);
      block = block * blocks + whole;
      cell = cell * kCells +
             lesser(static_cast<int>((x - static_cast<float>(whole)) * kCells), kCells - 1);
    }
    return (block << 5) | cell;
  }

  // The sources within reach of a point; `first` is each block's first source. Returns the count.
  TORCHFOF_HD int runs_around(const float* x, const Index* first, Run* runs) const {
    const auto period = static_cast<float>(blocks);
    const auto image = [&](int64_t k) { return k < 0 ? -1 : static_cast<int>(k >= blocks); };
    const auto z = static_cast<int64_t>(x[2]);
    int count = 0;
    for (int step = 0; step < 9; ++step) {
      const int64_t i = static_cast<int64_t>(x[0]) + step / 3 - 1;
      const int64_t j = static_cast<int64_t>(x[1]) + step % 3 - 1;
      const Index* column =
          first + ((i - image(i) * blocks) * blocks + j - image(j) * blocks) * blocks;
      const float from[2] = {x[0] - image(i) * period, x[1] - image(j) * period};
      runs[count] = {column[greater<int64_t>(z - 1, 0)],
                     column[lesser(z + 2, blocks)],
                     {from[0], from[1], x[2]}};
      count += static_cast<int>(runs[count].begin != runs[count].end);
      if (z == 0) {
        runs[count++] = {column[blocks - 1], column[blocks], {from[0], from[1], x[2] + period}};
      }
      if (z == blocks - 1) {
        runs[count++] = {column[0], column[1], {from[0], from[1], x[2] - period}};
      }
    }
    return count;
  }
};

// Turns cells into sources. Sums are in fixed point, so the order of the particles does not matter.
struct CellSums {
  static constexpr int64_t kLanes = 1024;
  static constexpr float kUnit = 0x1p18F;  // 2^31 coordinates below 2^14 fit in 64 bits

  Particles particles;
  BlockCube cube;
  const Index* id;
  const Index* start;
  float* columns;
  int64_t stride;

  TORCHFOF_HD bool is_large(int64_t cell) const { return start[cell + 1] - start[cell] > kLanes; }

  TORCHFOF_HD void add(int64_t cell, int64_t first, int64_t step, uint64_t* sum) const {
    for (int64_t k = start[cell] + first; k < start[cell + 1]; k += step) {
      for (int axis = 0; axis < 3; ++axis) {
        sum[axis] += static_cast<int64_t>(cube.place(particles, id[k], axis) * kUnit);
      }
    }
  }

  TORCHFOF_HD void write(int64_t cell, const uint64_t* sum) const {
    const auto mass = static_cast<float>(start[cell + 1] - start[cell]);
    const double share = 1 / (double{kUnit} * (start[cell + 1] - start[cell]));
    for (int axis = 0; axis < 3; ++axis) {
      columns[axis * stride + cell] = static_cast<float>(static_cast<int64_t>(sum[axis]) * share);
    }
    columns[3 * stride + cell] = mass;
  }
};

// Many threads share each.
template <class Backend>
void sum_large_cells(Backend& backend, const CellSums& sums, int64_t cells) {
  const auto large = backend.select(cells, [=] TORCHFOF_HD(int64_t c) { return sums.is_large(c); });
  const auto totals = filled(backend, 3 * large.size(), uint64_t{0});
  const Index* cell = large.data();
  uint64_t* total = totals.data();
  backend.for_each(large.size() * CellSums::kLanes, [=] TORCHFOF_HD(int64_t k) {
    uint64_t sum[3] = {};
    sums.add(cell[k / CellSums::kLanes], k % CellSums::kLanes, CellSums::kLanes, sum);
    for (int axis = 0; axis < 3; ++axis) {
      atomic_add(total[3 * (k / CellSums::kLanes) + axis], sum[axis]);
    }
  });
  backend.for_each(large.size(),
                   [=] TORCHFOF_HD(int64_t k) { sums.write(cell[k], total + 3 * k); });
}

// Writes kSums numbers for each query.
template <class Backend>
void sum_surroundings(Backend& backend, const Particles& particles, const Particles& queries,
                      const BlockCube& cube, float* result) {
  const int64_t count = particles.count;
  const int64_t blocks = cube.blocks * cube.blocks * cube.blocks;
  auto keys = backend.template allocate<uint64_t>(count);
  uint64_t* unsorted = keys.data();
  backend.for_each(count,
                   [=] TORCHFOF_HD(int64_t i) { unsorted[i] = cube.cell_key(particles, i); });
  auto ids = sequence(backend, count);
  backend.sort_pairs(keys, ids, 5 + bit_width(blocks - 1));

  const uint64_t* key = keys.data();
  const auto starts = backend.select(count + 1, [=] TORCHFOF_HD(int64_t i) {
    return i == 0 || i == count || key[i] != key[i - 1];
  });
  const Index* start = starts.data();
  const int64_t cells = starts.size() - 1;
  const int64_t stride = cells + Sources::kPadding;
  const auto columns = filled(backend, 4 * stride, 0.0F);
  const auto firsts = filled(backend, blocks + 1, Index{0});
  float* column = columns.data();
  Index* first = firsts.data();
  const CellSums sums{particles, cube, ids.data(), start, column, stride};
  backend.for_each(cells, [=] TORCHFOF_HD(int64_t c) {
    if (!sums.is_large(c)) {
      uint64_t sum[3] = {};
      sums.add(c, 0, 1, sum);
      sums.write(c, sum);
    }
    atomic_add(first[(key[start[c]] >> 5) + 1], Index{1});
  });
  sum_large_cells(backend, sums, cells);
  backend.inclusive_scan(first, blocks + 1);
  keys.release();

  const Sources sources{{column, column + stride, column + 2 * stride}, column + 3 * stride};
  const auto sum_runs = run_summation(backend);
  const auto of_query = [=] TORCHFOF_HD(int64_t i) {
    const float x[3] = {cube.place(queries, i, 0), cube.place(queries, i, 1),
                        cube.place(queries, i, 2)};
    Run runs[27];
    float found[kSums] = {};
    sum_runs(sources, runs, cube.runs_around(x, first, runs), found);
    memcpy(result + i * kSums, found, sizeof found);
  };
  backend.for_each(queries.count, of_query, 2048);
}

}  // namespace torchfof
