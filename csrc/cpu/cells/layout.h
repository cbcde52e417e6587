// The data that the linked-cell kernels share. No code here depends on an instruction set.
//
// Particles are bucketed into layers at least one linking length thick. A few layers and the one
// after them make a slab, which fits in cache and is linked on its own. A periodic face is handled
// by images of the particles next to it, so that the kernels see only open space.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <vector>

#include "cpu/host_backend.h"

namespace torchfof {

// A particle in linking lengths from the grid's corner.
struct alignas(16) Record {
  float x[3];
  Index id;
};

// In an id: an image or a visitor from the next slab, whose parent some other entry writes.
inline constexpr Index kGhost = Index{1} << 31;

inline Index plain_id(int32_t id) { return static_cast<Index>(id) & ~kGhost; }

struct CellLayout {
  Particles particles;
  Metric<double, 3> metric;

  double origin[3] = {};
  double inverse_period[3] = {};  // zero on an open axis
  double period[3] = {};
  double inverse_length = 0;
  float image_below[3] = {};  // a record below this gets an image, a period further on
  float image_shift[3] = {};
  float extent[3] = {};  // images included

  int layer_axis = 0;
  int row_axis = 1;
  int sweep_axis = 2;
  int64_t layers = 1;
  float layer_scale = 0;

  float band = 0;  // bounds the error of a distance between records

  explicit CellLayout(const Problem& problem);

  // Records further apart than this along an axis are no friends, even after one more rounding.
  float reach() const { return 1 + 2 * band; }
};

struct Link {
  Index a;
  Index b;
};

// One thread's memory, reused from slab to slab, and what its slabs leave for later.
struct alignas(64) SlabWorkspace {
  struct Candidate {
    int32_t entry;
    uint32_t possible;  // lanes within the band's outer edge
  };

  Buffer<int32_t> entries;  // keys, two orders and a list of links, for each entry
  std::vector<int32_t> row_starts;
  std::vector<int32_t> bin_starts;
  std::vector<float> rows;
  std::vector<Candidate> candidates;

  std::vector<Link> links;  // of ghosts, to be made once no slab writes parents any more
  std::vector<Index> crowded;
};

struct Slab {
  const Record* records;
  int32_t owned;  // the rest are the next layer's
  int32_t size;
};

// A row's coordinates, with a vector of far-away padding. Entry `first + k` is at place k.
struct Row {
  float* x;
  float* y;
  float* z;
  int32_t first = 0;
  int32_t size = 0;
  int32_t handed_over = 0;  // the crowded list needs no entry before this place again
};

// Places in a row.
struct Window {
  int32_t begin = 0;
  int32_t end = 0;

  int32_t size() const { return end - begin; }
};

struct CellKernels {
  const char* name;
  Bounds (*bounds)(const Particles& particles, int64_t begin, int64_t end);
  void (*count)(const CellLayout& layout, int64_t begin, int64_t end, int64_t* tally);
  void (*scatter)(const CellLayout& layout, int64_t begin, int64_t end, int64_t* cursors,
                  Record* records);
  void (*link)(const CellLayout& layout, const Slab& slab, SlabWorkspace& workspace, Index* parent);
  RunSummation sum_runs;
};

const CellKernels& portable_kernels();
const CellKernels& avx2_kernels();
const CellKernels& avx512_kernels();

}  // namespace torchfof
