// The data that the linked-cell kernels share. No code here depends on an instruction set.
//
// Space is cut into tiles, which fit in cache and are linked one at a time. Along each axis a tile
// also sees the margin of the next one, across a periodic face too, so every pair of friends meets
// in some tile and the kernels see only open space. Tiles are thin along the layer axis.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <utility>
#include <vector>

#include "bound/list_trees.h"
#include "cpu/cells/paged_buckets.h"
#include "cpu/host_backend.h"

namespace torchfof {

// A coordinate becomes a 32-bit fraction of the axis's extent. In its product with the number of
// tiles, the high word is the tile, and the low word is the position within that tile.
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
  float band = 0;  // the largest error of a distance between records, in linking lengths

  explicit CellLayout(const FofProblem& problem);

  // Records further apart than this along an axis are not friends, even after another rounding.
  float reach() const { return 1 + 2 * band; }
};

struct DeferredLink {
  Index a;
  Index b;
};

// One thread's scratch memory, reused from tile to tile, and the work that its tiles defer.
struct alignas(64) TileWorkspace {
  static constexpr int kColumns = 9;  // twice a record's four words, and an order or a label
  static constexpr int kPadding = 64;

  Buffer<int32_t> memory;
  int32_t size = 0;  // the tile's record count; they fill the first four columns
  std::vector<int32_t> digit_starts;

  std::vector<DeferredLink> links;  // links of ghosts, made after all tiles are finished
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

// A tile's entries, sorted by cell, row after row. The padding after them has NaN coordinates.
struct SortedTile {
  const TileRecord* records;
  const float* x[3];
  const int32_t* cells;
  int32_t row_cells;
  int32_t reach_cells;  // how many cells along a row a friend may be
};

// A range of consecutive entries of a SortedTile.
struct IndexRange {
  int32_t begin = 0;
  int32_t end = 0;

  int32_t size() const { return end - begin; }
};

struct VectorKernels {
  const char* name;
  Bounds (*bounds)(const Particles& particles, int64_t begin, int64_t end);
  void (*distribute)(const CellLayout& layout, int64_t begin, int64_t end, PagedBuckets& buckets);
  void (*link)(const CellLayout& layout, TileWorkspace& workspace, Index* parent);
  DensitySummation sum_density;
  LeafWalk walk_leaf;
};

const VectorKernels& portable_kernels();
const VectorKernels& avx2_kernels();
const VectorKernels& avx512_kernels();

}  // namespace torchfof
