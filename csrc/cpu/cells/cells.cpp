// Linked cells on the CPU (Horowitz & Bayer, section 2.2): the layout, and the threads' work.
#include "cpu/cells/layout.h"
#include "cpu/instruction_set.h"

namespace torchfof {
namespace {

// Thicker slabs visit fewer particles twice; thinner ones test fewer pairs.
constexpr int64_t kSlabLayers = 7;
constexpr int64_t kMostLayers = 4096;
constexpr int64_t kLargestSlab = kMaxParticles - 1024;

struct Layers {
  Buffer<Record> records;
  std::vector<int64_t> starts;

  // Of the slab whose own layers begin at `layer`, with `extra` layers after them.
  int64_t slab_size(int64_t layer, int extra) const {
    return starts[std::min(layer + kSlabLayers + extra, std::ssize(starts) - 1)] - starts[layer];
  }
};

Layers bucket_into_layers(HostBackend& backend, const CellLayout& layout,
                          const CellKernels& kernels) {
  const int64_t count = layout.particles.count;
  const int64_t stride = layout.layers + 8;  // a cache line between the threads' cursors
  const int64_t parts = backend.parts(count);
  std::vector<int64_t> cursors(parts * stride);
  backend.for_parts(count, [&](int64_t part, int64_t begin, int64_t end) {
    kernels.count(layout, begin, end, &cursors[part * stride]);
  });
  Layers layers{{}, {0}};
  for (int64_t layer = 0, sum = 0; layer < layout.layers; ++layer) {
    for (int64_t part = 0; part < parts; ++part) {
      sum += std::exchange(cursors[part * stride + layer], sum);
    }
    layers.starts.push_back(sum);
  }
  layers.records = backend.allocate<Record>(layers.starts.back() + 4);  // with room to prefetch
  backend.for_parts(count, [&](int64_t part, int64_t begin, int64_t end) {
    kernels.scatter(layout, begin, end, &cursors[part * stride], layers.records.data());
  });
  return layers;
}

void link_ghosts(HostBackend& backend, const std::vector<Link>& links, Forest forest) {
  const int64_t count = std::ssize(links);
  backend.for_each(count, [=, link = links.data()](int64_t i) {
    const Link ahead = link[std::min(i + 16, count - 1)];
    prefetch(forest.parent + ahead.a);
    prefetch(forest.parent + ahead.b);
    forest.unite(link[i].a, link[i].b);
  });
}

// Each once, in order: a particle may have been crowded in several rows and slabs.
Buffer<Index> crowded_particles(HostBackend& backend, const std::vector<SlabWorkspace>& workspaces,
                                int64_t count) {
  if (std::ranges::all_of(workspaces, [](const auto& one) { return one.crowded.empty(); })) {
    return {};
  }
  auto marks = filled(backend, count, uint8_t{0});
  uint8_t* marked = marks.data();
  for (const SlabWorkspace& workspace : workspaces) {
    backend.for_each(std::ssize(workspace.crowded),
                     [=, id = workspace.crowded.data()](int64_t i) { raise_flag(marked[id[i]]); });
  }
  return backend.select(count, [=](int64_t i) { return marked[i] != 0; });
}

}  // namespace

CellLayout::CellLayout(const Problem& problem)
    : particles(problem.particles),
      metric(problem.box, problem.length),
      inverse_length(1 / problem.length) {
  double widths[3];
  for (int axis = 0; axis < 3; ++axis) {
    widths[axis] = problem.extent(axis) * inverse_length;
  }
  // A coordinate is rounded to float32 once, or three times in an image; a distance involves
  // six of them and a few roundings of its own.
  const double widest = *std::max_element(widths, widths + 3);
  band = static_cast<float>(0x1p-21 * (widest + 4) + problem.slack() * inverse_length);

  for (int axis = 0; axis < 3; ++axis) {
    origin[axis] = problem.origin(axis);
    if (problem.periodic(axis)) {
      period[axis] = problem.box.length[axis];
      inverse_period[axis] = 1 / period[axis];
      image_shift[axis] = static_cast<float>(widths[axis]);
      image_below[axis] = std::min(reach(), image_shift[axis] / 2 + band);
    }
    // With room to spare, so that no record scales to one past the last layer, row or bin.
    extent[axis] = (static_cast<float>(widths[axis]) + image_below[axis] + band) * 1.00001F;
  }

  // The first axis makes the layers if it can, since most files are ordered along it.
  if (2 * extent[layer_axis] < extent[sweep_axis]) {
    std::swap(layer_axis, sweep_axis);
  }
  if (2 * extent[layer_axis] < extent[row_axis]) {
    std::swap(layer_axis, row_axis);
  }
  if (2 * extent[sweep_axis] < extent[row_axis]) {
    std::swap(sweep_axis, row_axis);
  }
  const int64_t most = std::clamp<int64_t>(particles.count / 128, 1, kMostLayers);
  layers = std::clamp<int64_t>(static_cast<int64_t>(extent[layer_axis] / reach()), 1, most);
  layer_scale = static_cast<float>(layers) / extent[layer_axis];
}

Bounds bounds_of(HostBackend& backend, const Particles& particles) {
  constexpr int64_t kRows = 1 << 15;
  const auto of_rows = [&, bounds = cell_kernels().bounds](int64_t k) {
    return bounds(particles, k * kRows, std::min(particles.count, (k + 1) * kRows));
  };
  return backend.reduce(divide_up(particles.count, kRows), Bounds::empty(), of_rows, MergeBounds{},
                        1);
}

RunSummation run_summation(HostBackend& /*backend*/) { return cell_kernels().sum_runs; }

Buffer<Index> link_sparse_cells(HostBackend& backend, const Problem& problem, Forest forest) {
  const int64_t count = problem.particles.count;
  const CellLayout layout(problem);
  if (layout.band > 0.125F) {
    return sequence(backend, count);  // float32 cannot resolve cells over this range
  }
  const CellKernels& kernels = cell_kernels();
  Layers layers = bucket_into_layers(backend, layout, kernels);
  for (int64_t layer = 0; layer < layout.layers; layer += kSlabLayers) {
    if (layers.slab_size(layer, 1) > kLargestSlab) {
      return sequence(backend, count);
    }
  }

  std::vector<SlabWorkspace> workspaces(backend.threads());
  backend.for_tasks(divide_up(layout.layers, kSlabLayers), [&](int64_t task, int worker) {
    const int64_t layer = task * kSlabLayers;
    const Slab slab{layers.records.data() + layers.starts[layer],
                    static_cast<int32_t>(layers.slab_size(layer, 0)),
                    static_cast<int32_t>(layers.slab_size(layer, 1))};
    if (slab.owned > 0) {
      kernels.link(layout, slab, workspaces[worker], forest.parent);
    }
  });
  layers.records.release();
  for (const SlabWorkspace& workspace : workspaces) {
    link_ghosts(backend, workspace.links, forest);
  }
  return crowded_particles(backend, workspaces, count);
}

}  // namespace torchfof
