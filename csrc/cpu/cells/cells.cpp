// Linked cells on the CPU (Horowitz & Bayer, section 2.2): chooses the tiles and runs the threads.
#include <array>

#include "cpu/cells/layout.h"
#include "cpu/instruction_set.h"

namespace torchfof {
namespace {

// In linking lengths. Thicker tiles visit fewer particles twice; thinner ones test fewer pairs.
constexpr double kThickness = 7;
constexpr double kMinWidth = 32;
constexpr int64_t kTileParticles = 3072;  // the target, so that a tile fits in cache
constexpr int64_t kMaxLayers = 512;
constexpr int64_t kMaxTiles = 1 << 15;
constexpr int64_t kMaxTileSize = kMaxParticles - 1024;  // leaves room for padding in an int32

// The records of every tile, in the buckets of each thread.
class Tiles {
 public:
  Tiles(HostBackend& backend, const CellLayout& layout, const VectorKernels& kernels,
        int64_t* scratch)
      : layout_(layout), parts_(backend.parts(layout.particles.count)) {
    // Every thread may leave a page of every bucket half empty.
    const auto page =
        static_cast<int64_t>(std::bit_floor(std::clamp<size_t>(512 / parts_.size(), 16, 128)));
    backend.for_parts(layout.particles.count, [&](int64_t part, int64_t begin, int64_t end) {
      const auto own_scratch =
          scratch != nullptr ? std::span(scratch + begin, scratch + end) : std::span<int64_t>();
      PagedBuckets buckets(layout.buckets, page, own_scratch, (end - begin) * 3 / 4);
      kernels.distribute(layout, begin, end, buckets);
      parts_[part] = std::move(buckets);
    });
  }

  int64_t count() const { return layout_.buckets / 2; }

  int64_t size(int64_t tile) const {
    int64_t sum = 0;
    for (const int32_t bucket : buckets_of(tile)) {
      for (const PagedBuckets& part : parts_) {
        sum += bucket < 0 ? 0 : part.size(bucket);
      }
    }
    return sum;
  }

  void load(int64_t tile, TileWorkspace& workspace) const {
    workspace.resize(static_cast<int32_t>(size(tile)));
    const auto [inner, margin, next] = buckets_of(tile);
    TileRecord* ghost = copy(margin, copy(inner, workspace.column<TileRecord>(0)));
    const int axis = layout_.layer_axis;
    const float width = layout_.axes[axis].width;
    for (const TileRecord* end = next < 0 ? ghost : copy(next, ghost); ghost != end; ++ghost) {
      ghost->x[axis] += width;
      ghost->tag |= kGhost;
    }
  }

 private:
  // Returns the tile's own two buckets, and the next tile's margin bucket (-1 at an open end).
  std::array<int32_t, 3> buckets_of(int64_t tile) const {
    const TileAxis& axis = layout_.axes[layout_.layer_axis];
    const int64_t layer = tile % axis.tiles;
    const int64_t next = step_along(layer, 1, axis.tiles, axis.periodic);
    const auto own = static_cast<int32_t>(2 * tile);
    return {own, own + 1, next < 0 ? -1 : static_cast<int32_t>(own + 2 * (next - layer) + 1)};
  }

  TileRecord* copy(int32_t bucket, TileRecord* target) const {
    for (const PagedBuckets& part : parts_) {
      target = part.copy(bucket, target);
    }
    return target;
  }

  const CellLayout& layout_;
  std::vector<PagedBuckets> parts_;
};

bool lies_far_outside(const FofProblem& problem) {
  bool is_far = false;
  for (int axis = 0; axis < problem.particles.dims; ++axis) {
    const double farthest = std::max(-problem.bounds.low[axis], problem.bounds.high[axis]);
    is_far |=
        problem.periodic(axis) && farthest > (TileAxis::kMaxPeriods - 1) * problem.extent(axis);
  }
  return is_far;
}

void link_ghosts(HostBackend& backend, const std::vector<DeferredLink>& links, UnionFind forest) {
  const int64_t count = std::ssize(links);
  backend.for_each(count, [=, link = links.data()](int64_t i) {
    const DeferredLink ahead = link[std::min(i + 16, count - 1)];
    prefetch(forest.parent + ahead.a);
    prefetch(forest.parent + ahead.b);
    forest.unite(link[i].a, link[i].b);
  });
}

// Returns each crowded particle once, in order, although several tiles may have listed it.
Buffer<Index> crowded_particles(HostBackend& backend, const std::vector<TileWorkspace>& workspaces,
                                int64_t count) {
  if (std::ranges::all_of(workspaces, [](const auto& one) { return one.crowded.empty(); })) {
    return {};
  }
  auto marks = full(backend, count, uint8_t{0});
  uint8_t* marked = marks.data();
  for (const TileWorkspace& workspace : workspaces) {
    backend.for_each(std::ssize(workspace.crowded),
                     [=, id = workspace.crowded.data()](int64_t i) { set_flag(marked[id[i]]); });
  }
  return backend.select(count, [=](int64_t i) { return marked[i] != 0; });
}

}  // namespace

CellLayout::CellLayout(const FofProblem& problem)
    : particles(problem.particles), metric(problem.box, problem.length) {
  double widths[3];
  for (int axis = 0; axis < 3; ++axis) {
    // An open axis is padded by a linking length, so that nothing on it wraps.
    const bool periodic = problem.periodic(axis);
    const double extent =
        problem.extent(axis) + (periodic ? 0 : problem.length + 1e-9 * problem.span(axis));
    axes[axis].periodic = periodic;
    axes[axis].origin = problem.origin(axis);
    axes[axis].inverse_extent = 1 / extent;
    widths[axis] = extent / problem.length;
  }

  // The axes keep their roles if they can, since most files are ordered by x and then by y.
  if (2 * widths[row_axis] < widths[layer_axis]) {
    std::swap(layer_axis, row_axis);
  }
  if (2 * widths[sweep_axis] < widths[layer_axis]) {
    std::swap(layer_axis, sweep_axis);
  }
  if (2 * widths[sweep_axis] < widths[row_axis]) {
    std::swap(sweep_axis, row_axis);
  }
  const auto divide = [&](int index, double min_width, int64_t max_tiles) {
    TileAxis& axis = axes[index];
    axis.tiles = static_cast<uint32_t>(
        std::max(1.0, std::min(widths[index] / min_width, static_cast<double>(max_tiles))));
    axis.width = static_cast<float>(widths[index] / axis.tiles);
    axis.stride = buckets;
    buckets *= static_cast<int32_t>(axis.tiles);
  };
  const int64_t target_tiles = std::min(particles.count / kTileParticles, kMaxTiles);
  divide(layer_axis, kThickness, std::min(particles.count / 1024, kMaxLayers));
  divide(sweep_axis, kMinWidth, 2 * target_tiles / buckets);
  divide(row_axis, kMinWidth, 2 * target_tiles / buckets);

  // Each component of a difference is off by 2^-32 of the extent, and by eight float32 roundings of
  // a tile's width: three per record and two in a ghost. The rest covers rounding the distance.
  const double norm = std::hypot(axes[0].width, axes[1].width, axes[2].width);
  const double longest = *std::max_element(widths, widths + 3);
  band = static_cast<float>(0x1.4p-21 * (norm + 4) + 0x1p-31 * longest +
                            problem.rounding_error() / problem.length);
}

Bounds bounds_of(HostBackend& backend, const Particles& particles) {
  constexpr int64_t kChunk = 1 << 15;
  const auto of_chunk = [&, bounds = vector_kernels().bounds](int64_t k) {
    return bounds(particles, k * kChunk, std::min(particles.count, (k + 1) * kChunk));
  };
  return backend.reduce(ceil_div(particles.count, kChunk), Bounds::empty(), of_chunk, MergeBounds{},
                        1);
}

DensitySummation density_summation(HostBackend& /*backend*/) {
  return vector_kernels().sum_density;
}

Buffer<Index> link_sparse_cells(HostBackend& backend, const FofProblem& problem, UnionFind forest,
                                int64_t* scratch) {
  const int64_t count = problem.particles.count;
  const CellLayout layout(problem);
  if (layout.band > 0.125F || lies_far_outside(problem)) {
    return arange(backend, count);  // 32 bits cannot resolve cells over this range
  }
  const VectorKernels& kernels = vector_kernels();
  std::vector<TileWorkspace> workspaces(backend.threads());
  {
    const Tiles tiles(backend, layout, kernels, scratch);
    const auto is_too_large = [&](int64_t tile) { return tiles.size(tile) > kMaxTileSize; };
    if (8 * count > kMaxTileSize && any_of(backend, tiles.count(), is_too_large)) {
      return arange(backend, count);
    }
    for (TileWorkspace& workspace : workspaces) {
      workspace.links.reserve(count / 6 / backend.threads());
    }
    backend.for_tasks(tiles.count(), [&](int64_t tile, int worker) {
      tiles.load(tile, workspaces[worker]);
      kernels.link(layout, workspaces[worker], forest.parent);
    });
  }
  for (const TileWorkspace& workspace : workspaces) {
    link_ghosts(backend, workspace.links, forest);
  }
  return crowded_particles(backend, workspaces, count);
}

}  // namespace torchfof
