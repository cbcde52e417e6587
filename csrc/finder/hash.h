// Spatial hashing (Creasey 2018): link voxels, not particles, and store only the occupied blocks.
#pragma once

#include "core/union_find.h"
#include "finder/tree.h"
#include "finder/voxel_grid.h"

namespace torchfof {

struct alignas(16) Block {
  uint64_t key;
  uint64_t occupied;  // a bit per voxel
};

// A chained hash table from a block's key to its index. The hash keeps the order of the keys, so a
// chain is a run of the sorted blocks, and neighboring blocks look up neighboring memory; with a
// scrambling hash, every lookup would miss the cache. A long chain is searched by bisection.
struct BlockTable {
  const Block* blocks;
  const Index* chains;  // the first block of each chain
  int shift;

  // Returns the block with this key if there is one, and otherwise some other block.
  TORCHFOF_HD Index find(uint64_t key) const {
    Index first = chains[key >> shift];
    Index size = chains[(key >> shift) + 1] - first;
    for (; size > 4; size -= size / 2) {
      first += blocks[first + size / 2].key <= key ? size / 2 : 0;
    }
    for (int step = 0; step < 3; ++step) {
      first += static_cast<Index>(blocks[first].key < key);
    }
    return first;
  }
};

// `blocks` ends with one whose key is above `largest_key`. `chains` will own the table's memory.
template <class Backend>
BlockTable make_block_table(Backend& backend, const Buffer<Block>& blocks, uint64_t largest_key,
                            Buffer<Index>& chains) {
  const int64_t count = blocks.size() - 1;
  const int shift = bit_width(largest_key / static_cast<uint64_t>(2 * count + 1));
  chains = backend.template allocate<Index>(static_cast<int64_t>(largest_key >> shift) + 2);
  const Block* block = blocks.data();
  Index* chain = chains.data();
  backend.for_ranges(chains.size(), [=] TORCHFOF_HD(int64_t begin, int64_t end) {
    const auto before = [&](int64_t b) {
      return static_cast<int64_t>(block[b].key >> shift) < begin;
    };
    for (int64_t b = partition_point(0, count, before); begin < end; ++begin) {
      while (before(b)) {
        ++b;
      }
      chain[begin] = static_cast<Index>(b);
    }
  });
  return {block, chain, shift};
}

template <class T>
struct VoxelLinker {
  VoxelGrid grid;
  Metric<T, 3> metric;
  UnionFind forest;
  const Point<T, 3>* points;  // sorted by block, then by voxel
  int64_t point_count;
  const Index* first_point;  // per voxel
  int64_t voxel_count;
  const Index* first_voxel;  // per block
  BlockTable table;
  const Stencil* stencils;

  TORCHFOF_HD int64_t end_point(int64_t voxel) const {
    return voxel + 1 < voxel_count ? first_point[voxel + 1] : point_count;
  }

  TORCHFOF_HD int64_t voxel_of(int64_t point) const {
    return partition_point(0, voxel_count, [&](int64_t v) { return first_point[v] <= point; }) - 1;
  }

  // Joins each point in [begin, end) to the first point of its voxel.
  TORCHFOF_HD void join_voxels(int64_t begin, int64_t end) const {
    for (int64_t voxel = voxel_of(begin); begin < end; ++voxel) {
      const int64_t last = min_of(end_point(voxel), end);
      Index root = points[first_point[voxel]].id;
      for (int64_t i = max_of<int64_t>(begin, first_point[voxel] + 1); i < last; ++i) {
        root = forest.unite(root, points[i].id);
      }
      begin = last;
    }
  }

  // Looks for one link among the first `max_points` points of two voxels. Returns false if it is
  // still undecided whether they are linked.
  TORCHFOF_HD bool try_link(int64_t a, int64_t b, int64_t max_points) const {
    const int64_t a_begin = first_point[a];
    const int64_t b_begin = first_point[b];
    if (forest.find(points[a_begin].id) == forest.find(points[b_begin].id)) {
      return true;
    }
    const int64_t a_end = min_of(end_point(a), a_begin + max_points);
    const int64_t b_end = min_of(end_point(b), b_begin + max_points);
    for (int64_t i = a_begin; i < a_end; ++i) {
      for (int64_t j = b_begin; j < b_end; ++j) {
        if (metric.linked(points[i].x, points[j].x)) {
          forest.unite(points[i].id, points[j].id);
          return true;
        }
      }
    }
    return a_end == end_point(a) && b_end == end_point(b);
  }

  // Links a voxel to the earlier ones in reach, and flags both voxels of any undecided pair.
  TORCHFOF_HD void link(int64_t voxel, int64_t max_points, uint8_t* undecided) const {
    const VoxelAddress address = grid.address(points[first_point[voxel]].x);
    const Stencil& stencil = stencils[address.voxel];
    const uint64_t own_key = grid.block_key(address.block);
    const bool on_boundary = grid.on_boundary(address.block);
    // Most lookups find nothing in reach, so all are made first, with no branch on their result.
    Index found[kBlockSteps];
    uint32_t steps_in_reach = 0;
    for (uint32_t steps = stencil.steps; steps != 0; steps &= steps - 1) {
      const int step = lowest_bit(steps);
      const uint64_t key = on_boundary ? grid.key_after(address.block, step)
                                       : (own_key + grid.key_steps[step]) & VoxelGrid::kKeyMask;
      if (key != VoxelGrid::kNoKey) {
        found[step] = table.find(key);
        const Block block = table.blocks[found[step]];
        const bool in_reach = (block.key == key) & ((block.occupied & stencil.voxels[step]) != 0);
        steps_in_reach |= static_cast<uint32_t>(in_reach) << step;
      }
    }
    for (; steps_in_reach != 0; steps_in_reach &= steps_in_reach - 1) {
      const int step = lowest_bit(steps_in_reach);
      const uint64_t occupied = table.blocks[found[step]].occupied;
      // The last voxels are the nearest, and a link to one often makes the other tests needless.
      for (uint64_t near = occupied & stencil.voxels[step]; near != 0;) {
        const uint64_t below = (uint64_t{1} << (bit_width(near) - 1)) - 1;
        near &= below;
        const int64_t other = int64_t{first_voxel[found[step]]} + popcount(occupied & below);
        if (!try_link(voxel, other, max_points)) {
          set_flag(undecided[voxel]);
          set_flag(undecided[other]);
        }
      }
    }
  }
};

// The particles in order of block and voxel, and where each voxel and block begins.
template <class T>
struct SortedVoxels {
  Buffer<Point<T, 3>> points;
  Buffer<Index> first_point;
  Buffer<Index> first_voxel;
  Buffer<Block> blocks;  // followed by an empty sentinel
  bool keys_collide = false;
};

template <class T, class Backend>
SortedVoxels<T> sort_into_voxels(Backend& backend, const Particles& particles,
                                 const VoxelGrid& grid) {
  const auto id_at = [=] TORCHFOF_HD(int64_t i) { return particles.id_at(i); };
  auto ids = tabulate<Index>(backend, particles.count, id_at);
  auto keys = tabulate<uint64_t>(backend, particles.count, [=] TORCHFOF_HD(int64_t i) {
    const VoxelAddress address = grid.address(particles.template point<T, 3>(particles.id_at(i)).x);
    return (grid.block_key(address.block) << kVoxelBits) | static_cast<uint64_t>(address.voxel);
  });
  backend.sort_pairs(keys, ids, kVoxelBits + bit_width(grid.largest_key));

  SortedVoxels<T> sorted;
  const uint64_t* key = keys.data();
  sorted.first_point = backend.select(
      particles.count, [=] TORCHFOF_HD(int64_t i) { return i == 0 || key[i] != key[i - 1]; });
  const Index* first_point = sorted.first_point.data();
  const int64_t voxels = sorted.first_point.size();
  sorted.first_voxel = backend.select(voxels, [=] TORCHFOF_HD(int64_t v) {
    return v == 0 || key[first_point[v]] >> kVoxelBits != key[first_point[v - 1]] >> kVoxelBits;
  });
  const Index* first_voxel = sorted.first_voxel.data();
  const int64_t block_count = sorted.first_voxel.size();
  sorted.blocks = tabulate<Block>(backend, block_count + 1, [=] TORCHFOF_HD(int64_t b) {
    Block block{~uint64_t{0} >> 1, 0};
    const int64_t end = b + 1 < block_count ? first_voxel[b + 1] : voxels;
    for (int64_t v = b < block_count ? first_voxel[b] : end; v < end; ++v) {
      block.key = key[first_point[v]] >> kVoxelBits;
      block.occupied |= uint64_t{1} << (key[first_point[v]] % kBlockVoxels);
    }
    return block;
  });

  const Index* order = ids.data();
  const auto collides = [=] TORCHFOF_HD(int64_t i) {
    const VoxelAddress a = grid.address(particles.template point<T, 3>(order[i]).x);
    const VoxelAddress b = grid.address(particles.template point<T, 3>(order[i + 1]).x);
    return key[i] >> kVoxelBits == key[i + 1] >> kVoxelBits &&
           (a.block[0] != b.block[0] || a.block[1] != b.block[1] || a.block[2] != b.block[2]);
  };
  sorted.keys_collide = grid.keys_repeat && any_of(backend, particles.count - 1, collides);
  keys.release();
  sorted.points = gather_points<T, 3>(backend, particles, ids);
  return sorted;
}

// Links what a bounded number of tests per pair of voxels can decide, and returns the particles of
// the undecided voxels. Those are well-filled voxels that nearly touch, which is rare.
template <class T, class Backend>
Buffer<Index> link_voxels(Backend& backend, const FofProblem& problem, UnionFind forest) {
  const int64_t count = problem.particles.count;
  const VoxelGrid grid(problem);
  SortedVoxels<T> sorted = sort_into_voxels<T>(backend, problem.particles, grid);
  const Point<T, 3>* points = sorted.points.data();
  Buffer<Index> remaining;
  if (sorted.keys_collide) {
    remaining = arange(backend, count);
  } else {
    Buffer<Index> chains;
    const auto stencils = make_stencils(backend, grid, problem.length + problem.rounding_error());
    const int64_t voxels = sorted.first_point.size();
    const VoxelLinker<T> linker{grid,
                                Metric<T, 3>(problem.box, problem.length),
                                forest,
                                points,
                                count,
                                sorted.first_point.data(),
                                voxels,
                                sorted.first_voxel.data(),
                                make_block_table(backend, sorted.blocks, grid.largest_key, chains),
                                stencils.data()};
    backend.for_ranges(
        count, [=] TORCHFOF_HD(int64_t begin, int64_t end) { linker.join_voxels(begin, end); });

    // A quick pass over 4 points per voxel joins most of a core, leaving little to a pass over 64.
    auto marks = full(backend, 2 * voxels, uint8_t{0});
    uint8_t* after_quick_pass = marks.data();
    uint8_t* after_full_pass = marks.data() + voxels;
    backend.for_each(voxels, [=] TORCHFOF_HD(int64_t v) { linker.link(v, 4, after_quick_pass); });
    backend.for_each(voxels, [=] TORCHFOF_HD(int64_t v) {
      if (after_quick_pass[v] != 0) {
        linker.link(v, 64, after_full_pass);
      }
    });
    chains.release();
    if (any_of(backend, voxels, [=] TORCHFOF_HD(int64_t v) { return after_full_pass[v] != 0; })) {
      remaining = backend.select(
          count, [=] TORCHFOF_HD(int64_t i) { return after_full_pass[linker.voxel_of(i)] != 0; });
    }
  }
  Index* id = remaining.data();
  backend.for_each(remaining.size(), [=] TORCHFOF_HD(int64_t i) { id[i] = points[id[i]].id; });
  return remaining;
}

// Requires problem.fits_grid().
template <class Backend>
void link_by_hash(Backend& backend, const FofProblem& problem, UnionFind forest) {
  const Buffer<Index> remaining = problem.needs_double()
                                      ? link_voxels<double>(backend, problem, forest)
                                      : link_voxels<float>(backend, problem, forest);
  if (remaining.size() > 0) {
    link_by_tree(backend, problem.among(remaining), forest);
  }
}

}  // namespace torchfof
