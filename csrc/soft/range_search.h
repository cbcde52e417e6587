// Finds the points inside each of many spheres, whose radii may differ by any factor.
//
// The work is split by rows of cells and then into chunks, so no thread has a whole large sphere.
#pragma once

#include "catalog/ragged_lists.h"
#include "core/metric.h"
#include "core/particles.h"

namespace torchfof {

struct Sphere {
  double center[3];  // like the radius, in the units of the positions
  double radius;
};

// The offsets of ragged lists, and the total number of their entries.
struct ListOffsets {
  Buffer<int64_t> offsets;
  int64_t total = 0;

  RaggedLists view(const int64_t* members = nullptr) const {
    return {members, offsets.data(), total, offsets.size() - 1};
  }
};

// `sizes` holds a zero and then the size of each list. It is turned into the offsets in place.
template <class Backend>
ListOffsets offsets_from_sizes(Backend& backend, const Buffer<int64_t>& sizes) {
  backend.inclusive_scan(sizes.data(), sizes.size());
  return {sizes, backend.read(sizes.data() + sizes.size() - 1)};
}

struct SphereLists {
  Buffer<int64_t> members;
  ListOffsets layout;

  RaggedLists view() const { return layout.view(members.data()); }
};

// A grid that repeats along every axis, open or not, so that the number of cells scales with the
// number of points and not with the volume. Distant points in one cell fail the distance test.
struct PeriodicCells {
  int64_t count[3];
  double inv_size[3];

  PeriodicCells(const Box& box, double cell_size, int64_t points) {
    const double max_cells = std::ceil(std::cbrt(static_cast<double>(points) + 1));
    for (int axis = 0; axis < 3; ++axis) {
      const double period = box.length[axis];
      const double along = period > 0 ? max_of(std::rint(period / cell_size), 1.0) : max_cells;
      const double repeats = std::ceil(along / max_cells);
      const double cells = std::ceil(along / repeats);
      count[axis] = static_cast<int64_t>(cells);
      inv_size[axis] = period > 0 ? repeats * cells / period : 1 / cell_size;
    }
  }

  TORCHFOF_HD int64_t cell_of(double x, int axis) const {
    const auto period = static_cast<double>(count[axis]);
    double cell = x * inv_size[axis];
    if (!(cell >= 0 && cell < period)) {
      cell = std::floor(cell);
      cell -= period * std::floor(cell / period);
      cell = cell >= 0 && cell < period ? cell : 0;  // beyond 2^53, or not a number
    }
    return static_cast<int64_t>(cell);
  }

  TORCHFOF_HD int64_t after(int64_t cell, int64_t steps, int axis) const {
    return cell + steps - (cell + steps < count[axis] ? 0 : count[axis]);
  }

  struct Span {
    int64_t first;
    int64_t size;
  };

  TORCHFOF_HD Span span(const Sphere& sphere, int axis) const {
    const double low = sphere.center[axis] - sphere.radius;
    const double high = sphere.center[axis] + sphere.radius;
    const double size = std::floor(high * inv_size[axis]) - std::floor(low * inv_size[axis]);
    const bool all = !(size < static_cast<double>(count[axis]));
    return {cell_of(low, axis), all ? count[axis] : static_cast<int64_t>(size) + 1};
  }
};

struct SortedParticle {
  double x[3];
  double mass;
};

// Writes the offset from the sphere's center to x, and returns its squared length.
TORCHFOF_HD inline double offset_from(const Sphere& sphere, const double* x, const Box& box,
                                      double* offset) {
  for (int axis = 0; axis < 3; ++axis) {
    offset[axis] = minimum_image(x[axis] - sphere.center[axis], box.length[axis]);
  }
  return offset[0] * offset[0] + offset[1] * offset[1] + offset[2] * offset[2];
}

struct SortedPoints {
  Box box;
  PeriodicCells cells;
  Buffer<SortedParticle> particles;
  Buffer<Index> ids;     // each sorted particle's index in the input
  Buffer<Index> starts;  // the offsets of the cells in `particles`
};

// Sorts by cells of about `cell_size`. Only three columns of `points` count; `masses` may be empty.
template <class Backend>
SortedPoints sort_into_cells(Backend& backend, const Particles& points, const Particles& masses,
                             const Box& box, double cell_size) {
  const PeriodicCells cells(box, cell_size, points.count);
  const int64_t total = cells.count[0] * cells.count[1] * cells.count[2];
  auto keys = backend.template allocate<Index>(points.count);
  auto order = backend.template allocate<Index>(points.count);
  Index* key = keys.data();
  Index* id = order.data();
  backend.for_each(points.count, [=] TORCHFOF_HD(int64_t i) {
    int64_t cell = 0;
    for (int axis = 0; axis < 3; ++axis) {
      cell = cell * cells.count[axis] + cells.cell_of(points.coordinate(i, axis), axis);
    }
    key[i] = static_cast<Index>(cell);
    id[i] = static_cast<Index>(i);
  });
  auto starts = backend.histogram(points.count, total + 1,
                                  [=] TORCHFOF_HD(int64_t i) { return int64_t{key[i]} + 1; });
  backend.inclusive_scan(starts.data(), starts.size());
  backend.sort_pairs(keys, order, bit_width(total));
  keys.release();
  const auto particles = backend.template allocate<SortedParticle>(points.count);
  SortedParticle* particle = particles.data();
  const Index* sorted_id = order.data();
  backend.for_each(points.count, [=] TORCHFOF_HD(int64_t k) {
    const int64_t i = sorted_id[k];
    particle[k] = {{points.coordinate(i, 0), points.coordinate(i, 1), points.coordinate(i, 2)},
                   masses.data != nullptr ? masses.coordinate(i, 0) : 0.0};
  });
  return {box, cells, particles, order, starts};
}

// The ranges of sorted points that a sphere may touch. Each row of cells along z gives one, and a
// second if the row wraps around.
struct CellRanges {
  PeriodicCells cells;
  const Index* starts;
  PeriodicCells::Span* spans;

  struct Range {
    Index begin;
    Index end;
    Index sphere;
  };

  // Returns the number of ranges of sphere h, and stores its spans for `at`.
  TORCHFOF_HD int64_t count(const Sphere* spheres, int64_t h) const {
    PeriodicCells::Span* span = spans + 3 * h;
    for (int axis = 0; axis < 3; ++axis) {
      span[axis] = cells.span(spheres[h], axis);
    }
    return span[0].size * span[1].size * (span[2].first + span[2].size > cells.count[2] ? 2 : 1);
  }

  TORCHFOF_HD Range at(int64_t h, int64_t index) const {
    const PeriodicCells::Span x = spans[3 * h];
    const PeriodicCells::Span y = spans[3 * h + 1];
    const PeriodicCells::Span z = spans[3 * h + 2];
    const bool wraps = index >= x.size * y.size;
    const auto across = static_cast<Index>(wraps ? index - x.size * y.size : index);
    const int64_t i = cells.after(x.first, across / static_cast<Index>(y.size), 0);
    const int64_t j = cells.after(y.first, across % static_cast<Index>(y.size), 1);
    const Index* row = starts + (i * cells.count[1] + j) * cells.count[2];
    const int64_t end = z.first + z.size;
    const auto owner = static_cast<Index>(h);
    return wraps ? Range{row[0], row[end - cells.count[2]], owner}
                 : Range{row[z.first], row[min_of(end, cells.count[2])], owner};
  }
};

// Up to 64 sorted points, with a bit for each that lies in the sphere.
struct TestedChunk {
  uint64_t inside;
  int64_t begin;
};

// Lists each sphere's indices into sorted.particles, in an order that depends on the input alone.
template <class Backend>
SphereLists points_within(Backend& backend, const SortedPoints& sorted, const Sphere* spheres,
                          int64_t count) {
  const auto spans = backend.template allocate<PeriodicCells::Span>(3 * count);
  const CellRanges cell_ranges{sorted.cells, sorted.starts.data(), spans.data()};
  const auto sphere_offsets = backend.template allocate<int64_t>(count + 1);
  int64_t* first = sphere_offsets.data();
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t h) {
    first[h] = h > 0 ? cell_ranges.count(spheres, h - 1) : 0;
  });
  const RaggedLists sphere_ranges = offsets_from_sizes(backend, sphere_offsets).view();

  const auto ranges = backend.template allocate<CellRanges::Range>(sphere_ranges.member_count);
  const auto range_offsets = full(backend, ranges.size() + 1, int64_t{0});
  CellRanges::Range* range = ranges.data();
  int64_t* first_chunk = range_offsets.data();
  backend.for_ranges(ranges.size(), [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    sphere_ranges.visit(begin, end, [&](int64_t h, int64_t k) {
      range[k] = cell_ranges.at(h, k - first[h]);
      first_chunk[k + 1] = ceil_div(range[k].end - range[k].begin, 64);
    });
  });
  const RaggedLists range_chunks = offsets_from_sizes(backend, range_offsets).view();

  const auto tested = backend.template allocate<TestedChunk>(range_chunks.member_count);
  const auto chunk_offsets = full(backend, tested.size() + 1, int64_t{0});
  TestedChunk* chunk = tested.data();
  int64_t* found = chunk_offsets.data();
  const SortedParticle* particle = sorted.particles.data();
  const Box box = sorted.box;
  const auto test = [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    range_chunks.visit(begin, end, [&](int64_t k, int64_t p) {
      const Sphere sphere = spheres[range[k].sphere];
      const int64_t from = range[k].begin + 64 * (p - first_chunk[k]);
      uint64_t inside = 0;
      for (int64_t i = min_of<int64_t>(from + 64, range[k].end) - 1; i >= from; --i) {
        double offset[3];
        const double squared = offset_from(sphere, particle[i].x, box, offset);
        inside = 2 * inside + static_cast<uint64_t>(squared <= sphere.radius * sphere.radius);
      }
      chunk[p] = {inside, from};
      found[p + 1] = popcount(inside);
    });
  };
  backend.for_ranges(tested.size(), test, 1024);

  const int64_t total = offsets_from_sizes(backend, chunk_offsets).total;
  const auto members = backend.template allocate<int64_t>(total);
  int64_t* member = members.data();
  backend.for_each(tested.size(), [=] TORCHFOF_HD(int64_t p) {
    int64_t* next = member + found[p];
    for (uint64_t inside = chunk[p].inside; inside != 0; inside &= inside - 1) {
      *next++ = chunk[p].begin + lowest_bit(inside);
    }
  });
  backend.for_each(count + 1,
                   [=] TORCHFOF_HD(int64_t h) { first[h] = found[first_chunk[first[h]]]; });
  return {members, {sphere_offsets, total}};
}

}  // namespace torchfof
