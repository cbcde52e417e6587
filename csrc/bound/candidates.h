// Finds the subhalo candidates in each group, as in SUBFIND (Springel et al. 2001): as a density
// threshold falls, regions grow around the peaks, and where two meet the smaller one is complete.
#pragma once

#include "bound/run_walks.h"

namespace torchfof {

// Writes each list's entries by falling density, and each entry's two nearest denser neighbors.
template <class Backend>
void find_denser_neighbors(Backend& backend, const ListTrees& trees, int64_t count, int32_t* order,
                           int32_t* links) {
  const auto smoothings = walk_values(backend, TreeWalk::kSmoothing, trees);
  const auto neighbors = backend.template allocate<int32_t>(2 * smoothings.size());
  walk_all(backend, {TreeWalk::kDenserNeighbors, trees, smoothings.data(), neighbors.data()});
  auto keys = backend.template allocate<uint64_t>(count);
  uint64_t* key = keys.data();
  const float* smoothing = smoothings.data();
  const int32_t* neighbor = neighbors.data();
  const auto collect = [=] TORCHFOF_HD(int64_t j) {
    const LeafRange range = trees.ranges[j];
    for (int slot = 0; slot < range.count; ++slot) {
      const int64_t entry = range.first_entry + slot;
      key[entry] =
          (uint64_t{range.first_leaf} << 31) | float_to_bits(smoothing[j * kLeafSlots + slot]);
      links[2 * entry] = neighbor[2 * j * kLeafSlots + slot];
      links[2 * entry + 1] = neighbor[(2 * j + 1) * kLeafSlots + slot];
    }
  };
  backend.for_each(trees.leaf_count, collect, 512);
  auto sorted = arange(backend, count);
  backend.sort_pairs(keys, sorted, 31 + bit_width(trees.leaf_count));
  const Index* entry = sorted.data();
  backend.for_each(count,
                   [=] TORCHFOF_HD(int64_t k) { order[k] = static_cast<int32_t>(entry[k]); });
}

// A region is identified by the entry at its density peak, and so is the candidate it becomes.
struct RegionGrowth {
  const int32_t* order;
  const int32_t* links;
  int32_t min_members;
  int32_t* candidate;  // per entry: the innermost candidate that holds it
  int32_t* parent;     // per candidate: the one that encloses it, or -1 for a whole group
  int32_t* height;     // per candidate: its levels of nested candidates; -1 for other entries
  int32_t* forest;     // scratch: a union-find, with -1 for an entry not yet reached
  int32_t* size;       // scratch

  TORCHFOF_HD int32_t find(int32_t entry) const {
    while (forest[entry] != entry) {
      forest[entry] = forest[forest[entry]];
      entry = forest[entry];
    }
    return entry;
  }

  // Merges two regions at a saddle, and returns the larger, which keeps growing.
  TORCHFOF_HD int32_t join(int32_t a, int32_t b) const {
    const bool keeps_a = size[a] > size[b] || (size[a] == size[b] && a < b);
    const int32_t kept = keeps_a ? a : b;
    const int32_t absorbed = keeps_a ? b : a;
    forest[absorbed] = parent[absorbed] = kept;
    size[kept] += size[absorbed];
    if (size[absorbed] >= min_members) {
      height[kept] = max_of(height[kept], height[absorbed] + 1);
    } else {
      height[absorbed] = -1;
    }
    return kept;
  }

  // Returns the candidate that a region is, or has become a part of.
  TORCHFOF_HD int32_t candidate_of(int32_t region) const {
    while (height[region] < 0) {
      region = parent[region];
    }
    return region;
  }

  // Grows one group serially. False if `order` and `links` are not from find_denser_neighbors.
  TORCHFOF_HD bool grow(int32_t begin, int32_t end) const {
    const auto inside = [&](int32_t entry) { return entry >= begin && entry < end; };
    for (int32_t entry = begin; entry < end; ++entry) {
      forest[entry] = parent[entry] = height[entry] = -1;
    }
    for (int32_t k = begin; k < end; ++k) {
      const int32_t entry = order[k];
      if (!inside(entry) || forest[entry] >= 0) {
        return false;
      }
      int32_t region = entry;
      for (int which = 0; which < 2; ++which) {
        if (const int32_t link = links[2 * int64_t{entry} + which]; link >= 0) {
          if (!inside(link) || forest[link] < 0) {
            return false;
          }
          const int32_t other = find(link);
          const bool is_saddle = region != entry && region != other;
          region = is_saddle ? join(region, other) : other;
        }
      }
      if (region == entry) {
        size[entry] = height[entry] = 0;
      }
      forest[entry] = candidate[entry] = region;
      ++size[region];
    }
    // Regions that never met are merged into the largest.
    int32_t largest = find(order[begin]);
    for (int32_t entry = begin; entry < end; ++entry) {
      largest = forest[entry] == entry && size[entry] > size[largest] ? entry : largest;
    }
    for (int32_t entry = begin; entry < end; ++entry) {
      largest = forest[entry] == entry && entry != largest ? join(largest, entry) : largest;
    }
    for (int32_t entry = begin; entry < end; ++entry) {
      candidate[entry] = candidate_of(candidate[entry]);
    }
    return true;
  }
};

}  // namespace torchfof
