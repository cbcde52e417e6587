// The data that the linked-cell kernels share. No code here depends on an instruction set.
//
// Space is cut into tiles, which fit in cache and are linked one at a time. Along each axis a tile
// also sees the margin of the next one, across a periodic face too, so every pair of friends meets
// in some tile, and the kernels see only open space. Tiles are thin along the layer axis.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <utility>
#include <vector>

#include "cpu/cells/paged_buckets.h"
#include "cpu/host_backend.h"

namespace torchfof {

// A coordinate becomes a 32-bit fraction of the axis's extent. Times the number of tiles, its high
// word is the tile, and its low word the place in that tile.
struct TileAxis {
  // How many periods a particle may lie outside the box before its fraction loses bits.
  static constexpr double kMaxPeriods = 0x1p19;

  double origin = 0;
  double inverse_extent = 0;
  float width = 0;  // of a tile, in linking lengths
  uint32_t tiles = 1;
  int32_t stride = 0;  // between the buckets of successive tiles
  bool periodic = false;
};

// A tile has two buckets. The second holds its margin along the layer axis, which the tile before
// reads too. The margins along the other axes are a small part, and are copied.
struct CellLayout {
  Particles particles;
  Metric<double, 3> metric;
  TileAxis axes[3];
  int layer_axis = 0;
  int sweep_axis = 1;
  int row_axis = 2;
  int32_t buckets = 2;
  float band = 0;  // bounds the error of a distance between records

  explicit CellLayout(const FofProblem& problem);

  // Records further apart than this along an axis are no friends, even after one more rounding.
  float reach() const { return 1 + 2 * band; }
};

struct DeferredLink {
  Index a;
  Index b;
};

// One thread's memory, reused from tile to tile, and what its tiles leave for later.
struct alignas(64) TileWorkspace {
  static constexpr int kColumns =
      9;  // twice a record's four words, and one for an order or a label
  static constexpr int kPadding = 64;

  Buffer<int32_t> memory;
  int32_t size = 0;  // of the tile, whose records fill the first four columns
  std::vector<int32_t> digit_starts;

  std::vector<DeferredLink> links;  // of ghosts, to be made once no tile writes parents any more
  std::vector<Index> crowded;

  int64_t stride() const { return ceil_div(size, 16) * 16 + kPadding; }

  void resize(int32_t entries) {
    size = entries;
    if (const int64_t needed = kColumns * stride(); memory.size() < needed) {
      memory.release();
      memory = {allocate_host(2 * needed * sizeof(int32_t)), 2 * needed};
    }
  }

  template <class T>
  T* column(int number) const {
    return reinterpret_cast<T*>(memory.data() + number * stride());
  }
};

// A tile's entries in order of their cells, row after row. Beyond the last, coordinates are NaN.
struct SortedTile {
  const TileRecord* records;
  const float* x[3];
  const int32_t* cells;
  int32_t row_cells;
  int32_t reach_cells;  // how far along a row a friend may be
};

// A stretch of those entries.
struct IndexRange {
  int32_t begin = 0;
  int32_t end = 0;

  int32_t size() const { return end - begin; }
};

struct CellKernels {
  const char* name;
  Bounds (*bounds)(const Particles& particles, int64_t begin, int64_t end);
  void (*distribute)(const CellLayout& layout, int64_t begin, int64_t end, PagedBuckets& buckets);
  void (*link)(const CellLayout& layout, TileWorkspace& workspace, Index* parent);
  DensitySummation sum_density;
};

const CellKernels& portable_kernels();
const CellKernels& avx2_kernels();
const CellKernels& avx512_kernels();

}  // namespace torchfof
