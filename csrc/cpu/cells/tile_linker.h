// Links one tile: sorts its entries by cell, and then links them chunk by chunk.
#pragma once

#include "cpu/cells/chunk_linker.h"
#include "cpu/cells/tile_sort.h"

namespace torchfof {

template <class Vector>
class TileLinker {
 public:
  static void link(const CellLayout& layout, TileWorkspace& workspace, Index* parent) {
    if (workspace.size > 1) {
      const SortedTile tile = TileSort<Vector>::sort(layout, workspace);
      auto* const labels = workspace.column<int32_t>(8);
      link_chunks(layout, tile, labels, workspace);
      write_parents(labels, workspace, parent);
    }
  }

 private:
  static constexpr int kLanes = Vector::kLanes;
  // With more entries than this near a chunk, the voxels of finder/hash.h are faster.
  static constexpr int kCrowded = 1024 * kLanes;

  // Returns the first entry from `entry` on whose cell is not below `limit`. A step is long enough
  // that nearly every search takes just one.
  static int32_t advance(const int32_t* cells, int32_t entry, int32_t limit) {
    constexpr int kStep = 3 * kLanes;
    static_assert(kStep <= TileWorkspace::kPadding);
    for (int passed = kStep; passed == kStep; entry += passed) {
      uint64_t below = 0;
      for (int k = 0; k < kStep; k += kLanes) {
        below |= uint64_t{Vector::bits(
                     Vector::less(Vector::load(cells + entry + k), Vector::splat(limit)))}
                 << k;
      }
      passed = lowest_bit(~below);
    }
    return entry;
  }

  static void link_chunks(const CellLayout& layout, const SortedTile& tile, int32_t* labels,
                          TileWorkspace& workspace) {
    ChunkLinker<Vector> linker(layout, tile, labels);
    const int32_t size = workspace.size;
    IndexRange own;
    IndexRange previous;  // the window in the previous row
    int32_t marked_until[2] = {};
    for (int32_t first = 0; first < size; first += kLanes) {
      own.end = std::min(first + kLanes, size);
      const int32_t low = tile.cells[first] - tile.reach_cells;
      const int32_t high = tile.cells[own.end - 1] + tile.reach_cells + 1;
      own.begin = advance(tile.cells, own.begin, low);
      previous.begin = advance(tile.cells, previous.begin, low - tile.row_cells);
      previous.end = advance(tile.cells, previous.end, std::min(low, high - tile.row_cells));
      Vector::store(labels + first, Vector::lane_numbers() + first);
      if (own.size() + previous.size() > kCrowded) {
        mark_crowded(tile, own, marked_until[0], workspace.crowded);
        mark_crowded(tile, previous, marked_until[1], workspace.crowded);
      } else {
        linker.link(first, own, previous);
      }
    }
  }

  // Appends the window's particles to `crowded`, except those before `done`, which it already has.
  static void mark_crowded(const SortedTile& tile, IndexRange window, int32_t& done,
                           std::vector<Index>& crowded) {
    for (done = std::max(window.begin, done); done < window.end; ++done) {
      crowded.push_back(tile.records[done].tag / 2);
    }
  }

  // Copies the tile's groups into the global forest. A root's record keeps the smallest tag of its
  // group so far. Each other entry is compared with it, and the larger tag of the two is later
  // attached to the group's smallest.
  static void write_parents(int32_t* __restrict labels, TileWorkspace& workspace, Index* parent) {
    auto* __restrict records = workspace.column<TileRecord>(4);
    auto* __restrict list = workspace.column<int32_t>(0);
    auto* __restrict roots = workspace.column<Index>(1);
    auto* __restrict highs = workspace.column<Index>(2);
    const int32_t joined = Vector::template select<Vector>(workspace.size, list, [=](int32_t k) {
      return Vector::load(labels + k) ^ (Vector::lane_numbers() + k);
    });
    for (int32_t i = 0; i < joined; ++i) {
      const int64_t k = list[i];
      const int64_t root = labels[k] = labels[labels[k]];  // earlier labels are roots already
      const Index own = records[k].tag;
      const Index smallest = records[root].tag;
      const Index low = std::min(own, smallest);
      const Index high = own ^ smallest ^ low;  // the other of the two tags
      records[root].tag = low;
      roots[i] = static_cast<Index>(root);
      highs[i] = high;
      __builtin_prefetch(parent + high / 2, 1);
    }
    const auto is_ghost = [=](int32_t i) {
      return Vector::load(reinterpret_cast<const int32_t*>(highs) + i) & int32_t{kGhost};
    };
    const int32_t ghosts = Vector::template select<Vector>(joined, list, is_ghost);
    workspace.links.resize(workspace.links.size() + ghosts);
    DeferredLink* deferred = workspace.links.data() + workspace.links.size() - ghosts;
    for (int32_t i = 0; i < ghosts; ++i) {
      deferred[i] = {highs[list[i]] / 2, records[roots[list[i]]].tag / 2};
    }
    const int32_t owned =
        Vector::template select<Vector>(joined, list, [=](int32_t i) { return is_ghost(i) ^ 1; });
    for (int32_t i = 0; i < owned; ++i) {
      parent[highs[list[i]] / 2] = records[roots[list[i]]].tag / 2;
    }
  }
};

}  // namespace torchfof
