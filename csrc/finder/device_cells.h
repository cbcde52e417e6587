// Linked cells on a GPU (Horowitz & Bayer, section 2.2), with a thread per particle in cell order.
//
// No thread ever loops over a crowded cell. Its particles search the sparse cells around them
// instead, and pairs between two crowded cells are left to finder/hash.h.
#pragma once

#include "core/union_find.h"
#include "finder/problem.h"

namespace torchfof {

// Cells at least a linking length wide, in columns along the input's last axis.
struct ColumnGrid {
  GridAxis along[3];
  int axes[3] = {};

  explicit ColumnGrid(const FofProblem& problem) {
    const double reach = problem.length + problem.rounding_error();
    // Columns get a dense table, so they widen until they are fewer than the particles.
    const int dims = problem.particles.dims;
    const auto columns = static_cast<double>(problem.particles.count);
    for (int k = 0; k < 3; ++k) {
      axes[k] = (k + dims) % 3;
      const double max_cells = k == 2 ? 0x1p30 : (dims == 3 ? std::sqrt(columns / 2) : columns / 2);
      const double extent = problem.extent(axes[k]);
      const auto cells = static_cast<int64_t>(min_of(extent / reach, max_cells));
      // Among fewer than three periodic cells, one would be its own neighbor.
      along[k] = GridAxis(problem, axes[k], max_of(extent, reach), cells < 3 ? 1 : cells);
    }
  }

  TORCHFOF_HD int64_t columns() const { return along[0].cells * along[1].cells; }

  template <class T>
  TORCHFOF_HD int64_t cell(const T* x, int k) const {
    return along[k].cell(axes[k] == 0 ? x[0] : (axes[k] == 1 ? x[1] : x[2]));
  }

  TORCHFOF_HD int64_t step(int64_t cell, int offset, int k) const {
    return step_along(cell, offset, along[k].cells, along[k].periodic && along[k].cells > 1);
  }
};

template <class T>
struct CellLinker {
  static constexpr int64_t kCrowded = 32;  // a cell with more particles is crowded

  ColumnGrid grid;
  Metric<T, 3> metric;
  UnionFind forest;
  const Point<T, 3>* points;
  const Index* first_point;  // offsets into `points`, per occupied cell
  const Index* height;       // per occupied cell: its index along its column
  const Index* first_cell;   // offsets into the occupied cells, per column

  TORCHFOF_HD bool crowded(int64_t cell) const {
    return first_point[cell + 1] - first_point[cell] > kCrowded;
  }

  // Returns the first occupied cell of a column whose height is at least `lowest`.
  TORCHFOF_HD int64_t find(int64_t column, int64_t lowest) const {
    return partition_point(first_cell[column], first_cell[column + 1],
                           [&](int64_t cell) { return height[cell] < lowest; });
  }

  TORCHFOF_HD bool in_crowded_cell(int64_t i) const {
    const Point<T, 3> point = points[i];
    const int64_t column = grid.cell(point.x, 0) * grid.along[1].cells + grid.cell(point.x, 1);
    return crowded(find(column, grid.cell(point.x, 2)));
  }

  // Links a point to the points before index `limit` in the sparse cells of part of a column.
  TORCHFOF_HD void link_cell_range(const Point<T, 3>& point, int64_t limit, int64_t column,
                                   int64_t lowest, int64_t highest) const {
    const int64_t last = first_cell[column + 1];
    for (int64_t cell = find(column, lowest); cell < last && height[cell] <= highest; ++cell) {
      const int64_t end = crowded(cell) ? 0 : min_of<int64_t>(first_point[cell + 1], limit);
      for (int64_t j = first_point[cell]; j < end; ++j) {
        const Point<T, 3> other = points[j];
        if (metric.linked(point.x, other.x)) {
          forest.unite(point.id, other.id);
        }
      }
    }
  }

  TORCHFOF_HD void link(int64_t i) const {
    const Point<T, 3> point = points[i];
    const int64_t limit = in_crowded_cell(i) ? kMaxParticles : i;
    const int64_t own[3] = {grid.cell(point.x, 0), grid.cell(point.x, 1), grid.cell(point.x, 2)};
    for (int step = 0; step < 9; ++step) {
      const int64_t x = grid.step(own[0], step / 3 - 1, 0);
      const int64_t y = grid.step(own[1], step % 3 - 1, 1);
      const int64_t column = x * grid.along[1].cells + y;
      if (x < 0 || y < 0 || first_point[first_cell[column]] >= limit) {
        continue;
      }
      link_cell_range(point, limit, column, own[2] - 1, own[2] + 1);
      for (int offset = -1; offset <= 1; offset += 2) {
        if (const int64_t z = grid.step(own[2], offset, 2); z >= 0 && z != own[2] + offset) {
          link_cell_range(point, limit, column, z, z);
        }
      }
    }
  }
};

template <class T, class Backend>
Buffer<Index> link_cells_as(Backend& backend, const FofProblem& problem, UnionFind forest) {
  const Particles particles = problem.particles;
  const int64_t count = particles.count;
  const ColumnGrid grid(problem);
  const int height_bits = bit_width(grid.along[2].cells - 1);
  auto keys = tabulate<uint64_t>(backend, count, [=] TORCHFOF_HD(int64_t i) {
    const Point<T, 3> point = particles.template point<T, 3>(static_cast<Index>(i));
    const int64_t column = grid.cell(point.x, 0) * grid.along[1].cells + grid.cell(point.x, 1);
    return (column << height_bits) | grid.cell(point.x, 2);
  });
  auto ids = arange(backend, count);
  backend.sort_pairs(keys, ids, height_bits + bit_width(grid.columns() - 1));

  const uint64_t* key = keys.data();
  const auto starts = backend.select(count + 1, [=] TORCHFOF_HD(int64_t i) {
    return i == 0 || i == count || key[i] != key[i - 1];
  });
  const int64_t cells = starts.size() - 1;
  const Index* first_point = starts.data();
  const auto heights = tabulate<Index>(backend, cells, [=] TORCHFOF_HD(int64_t c) {
    return key[first_point[c]] & ((uint64_t{1} << height_bits) - 1);
  });
  const auto columns =
      tabulate<Index>(backend, grid.columns() + 1, [=] TORCHFOF_HD(int64_t column) {
        return partition_point(0, cells, [&](int64_t c) {
          return static_cast<int64_t>(key[first_point[c]] >> height_bits) < column;
        });
      });
  keys.release();

  const auto points = gather_points<T, 3>(backend, particles, ids);
  const Metric<T, 3> metric(problem.box, problem.length);
  const CellLinker<T> linker{grid,        metric,         forest,        points.data(),
                             first_point, heights.data(), columns.data()};
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) { linker.link(i); });
  ids = backend.select(count, [=] TORCHFOF_HD(int64_t i) { return linker.in_crowded_cell(i); });
  Index* id = ids.data();
  backend.for_each(ids.size(), [=] TORCHFOF_HD(int64_t i) { id[i] = linker.points[id[i]].id; });
  return ids;
}

// Links all pairs except those among the crowded particles, which it returns.
template <class Backend>
  requires Backend::kIsGpu
Buffer<Index> link_sparse_cells(Backend& backend, const FofProblem& problem, UnionFind forest,
                                int64_t* /*scratch*/) {
  return problem.needs_double() ? link_cells_as<double>(backend, problem, forest)
                                : link_cells_as<float>(backend, problem, forest);
}

}  // namespace torchfof
