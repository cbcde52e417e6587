// Links a chunk, one SIMD vector of a tile's sorted particles (its entries), to its friends.
// They lie in two windows, or ranges of entries: in its own rows of cells, and in the previous row.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

// `labels` is a union-find forest over the tile's entries, with labels[k] <= k.
template <class Vector>
class ChunkLinker {
 public:
  ChunkLinker(const CellLayout& layout, const SortedTile& tile, int32_t* labels)
      : layout_(layout),
        tile_(tile),
        labels_(labels),
        inner_((1 - layout.band) * (1 - layout.band)),
        outer_((1 + layout.band) * (1 + layout.band)) {}

  // The chunk begins at `first` and lies at the end of `own`. Each of its entries is still a root.
  void link(int32_t first, IndexRange own, IndexRange previous) {
    first_ = first;
    windows_[0] = own;
    windows_[1] = previous;
    const Coordinates chunk = load_coordinates(first);
    const bool dense = own.size() + previous.size() > kDense;
    if (dense) {  // the nearest entries suffice to join most lanes to the dominant group
      own.begin = std::max(own.begin, first - kNearest);
      previous.begin = std::max(previous.begin, (previous.begin + previous.end - kNearest) / 2);
      previous.end = std::min(previous.end, previous.begin + kNearest);
    } else if (own.begin - previous.end < kUnroll) {  // the windows nearly touch, so join them
      own.begin = std::exchange(previous.begin, previous.end);
    }
    link_every_pair(chunk, own.begin, previous);
    if (dense) {
      link_around_largest_group(chunk);
    }
  }

 private:
  using Floats = typename Vector::Floats;
  using Ints = typename Vector::Ints;

  static constexpr int kLanes = Vector::kLanes;
  static constexpr int kUnroll = 4;
  // With more entries than this near a chunk, most of them are in one group already.
  static constexpr int kDense = 48 + 3 * kLanes;
  static constexpr int kNearest = 12;
  static_assert(2 * kNearest + kLanes <= kDense);

  struct Coordinates {
    Floats x;
    Floats y;
    Floats z;
  };

  Coordinates load_coordinates(int32_t entry) const {
    return {Vector::load(tile_.x[0] + entry), Vector::load(tile_.x[1] + entry),
            Vector::load(tile_.x[2] + entry)};
  }

  static Floats squared_distances(const Coordinates& points, const TileRecord& record) {
    const Floats dx = points.x - record.x[0];
    const Floats dy = points.y - record.x[1];
    const Floats dz = points.z - record.x[2];
    return Vector::fma(dz, dz, Vector::fma(dy, dy, dx * dx));
  }

  uint32_t candidate_lanes(const Coordinates& points, int32_t entry) const {
    const Floats squared = squared_distances(points, tile_.records[entry]);
    return Vector::bits(Vector::less(squared, Vector::splat(outer_)));
  }

  uint32_t differing(Ints labels, int32_t entry) const {
    return Vector::bits(Vector::differ(labels, Vector::splat(labels_[entry])));
  }

  static uint32_t lanes_below(int32_t count) { return (1U << std::min(count, kLanes)) - 1; }

  // Returns a bit for each entry from `begin` to `end` whose label differs from that of `entry`.
  uint32_t differing(int32_t begin, int32_t end, int32_t entry) const {
    return differing(Vector::load(labels_ + begin), entry) & lanes_below(end - begin);
  }

  // Gives each lane the smallest label among its certain friends in the window, and stores for each
  // entry the lanes that may be its friends. It may read a few entries past the end. The stores are
  // volatile, or the compiler would merge them, at twice the cost.
  void test_window(const Coordinates& chunk, Ints& min_labels, IndexRange window,
                   volatile uint16_t* candidates) const {
    const Floats inner = Vector::splat(inner_);
    const Floats outer = Vector::splat(outer_);
    const TileRecord* record = tile_.records + window.begin;
    const int32_t* label = labels_ + window.begin;
    for (const int32_t* end = labels_ + window.end; label < end;) {
#pragma GCC unroll 4
      for (int k = 0; k < kUnroll; ++k) {
        const Floats squared = squared_distances(chunk, *record++);
        *candidates++ = Vector::bits(Vector::less(squared, outer));
        min_labels =
            Vector::min_where(Vector::less(squared, inner), min_labels, Vector::splat(*label++));
      }
    }
  }

  void link_every_pair(const Coordinates& chunk, int32_t own_begin, IndexRange previous) {
    const int32_t first = first_;
    const IndexRange windows[2] = {previous, {own_begin / kUnroll * kUnroll, first + kLanes}};
    Ints labels = Vector::lane_numbers() + first;
    test_window(chunk, labels, windows[0], candidates_[0]);
    test_window(chunk, labels, windows[1], candidates_[1]);

    // A label inside the chunk refers to a lane. Pointer jumping follows such chains to the end.
    for (int length = 1; length < kLanes; length *= 2) {
      const Ints lane = labels - first;
      labels = lane >= 0 ? Vector::permute(labels, lane) : labels;
    }
    Vector::store(labels_ + first, labels);

    // Each lane now has one link. Few friends still differ in label: an entry has no such friend if
    // its last friend has its label, and its other friends have that label too.
    Ints other_groups{};
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      other_groups = labels != labels_[first + lane] ? other_groups | (1 << lane) : other_groups;
    }
    for (int side = 0; side < 2; ++side) {
      const IndexRange window = windows[side];
      for (int32_t k = 0; k < window.size(); k += kLanes) {
        const Ints friends = Vector::load(candidates_[side] + k);
        // The highest set bit is the exponent of the number as an IEEE 754 float.
        const Ints last_friend =
            (reinterpret_cast<Ints>(__builtin_convertvector(friends, Floats)) >> 23) - 127;
        const Ints unresolved =
            Vector::permute(labels, last_friend) == Vector::load(labels_ + window.begin + k)
                ? friends & Vector::permute(other_groups, last_friend)
                : friends;
        uint32_t remaining =
            Vector::bits(Vector::differ(unresolved, Ints{})) & lanes_below(window.size() - k);
        for (; remaining != 0; remaining &= remaining - 1) {
          const int32_t at = k + lowest_bit(remaining);
          link_lanes(window.begin + at, candidates_[side][at]);
        }
      }
    }
  }

  // The anchor is the middle lane if most share its label, or else has the smallest label. It
  // is likely in the largest group, within which no pair needs a test. So the chunk is tested only
  // against entries outside that group, and only lanes outside it against the windows.
  void link_around_largest_group(const Coordinates& chunk) {
    const int32_t end = windows_[0].end;
    int32_t anchor = first_ + kLanes / 2;
    if (anchor >= end || std::popcount(differing(first_, end, anchor)) >= kLanes / 2) {
      anchor = static_cast<int32_t>(std::min_element(labels_ + first_, labels_ + end) - labels_);
    }
    for (const IndexRange window : {IndexRange{windows_[0].begin, first_}, windows_[1]}) {
      for (int32_t k = window.begin; k < window.end; k += 64) {
        uint64_t outside = 0;
        for (int part = 0; part < 64; part += kLanes) {
          outside |= uint64_t{differing(Vector::load(labels_ + k + part), anchor)} << part;
        }
        outside &= ~uint64_t{0} >> std::max(k + 64 - window.end, 0);
        for (; outside != 0; outside &= outside - 1) {
          const int32_t entry = k + lowest_bit(outside);
          if (const uint32_t lanes = candidate_lanes(chunk, entry); lanes != 0) {
            link_lanes(entry, lanes);
          }
        }
      }
    }
    for (uint32_t lanes = differing(first_, end, anchor); lanes != 0; lanes &= lanes - 1) {
      link_until_joined(lowest_bit(lanes), anchor);
    }
  }

  void link_until_joined(int lane, int32_t anchor) {
    const int32_t entry = first_ + lane;
    for (const IndexRange window : windows_) {
      // Search backward, because the end of the chunk's own window is nearest.
      for (int32_t k = (window.end - 1) & -kLanes; k + kLanes > window.begin; k -= kLanes) {
        uint32_t found = candidate_lanes(load_coordinates(k), entry) &
                         differing(Vector::load(labels_ + k), entry);
        for (; found != 0; found &= found - 1) {
          link_lanes(k + lowest_bit(found), 1U << lane);
          if (labels_[entry] == labels_[anchor]) {
            return;
          }
        }
      }
    }
  }

  // Joins an entry to those of the lanes that are its friends.
  void link_lanes(int32_t entry, uint32_t lanes) {
    while ((lanes &= differing(Vector::load(labels_ + first_), entry)) != 0) {
      const int32_t other = first_ + lowest_bit(lanes);
      lanes &= lanes - 1;
      if (linked(tile_.records[other], tile_.records[entry])) {
        merge(labels_[other], entry);
      }
    }
  }

  bool linked(const TileRecord& a, const TileRecord& b) const {
    const float dx = a.x[0] - b.x[0];
    const float dy = a.x[1] - b.x[1];
    const float dz = a.x[2] - b.x[2];
    return dx * dx + dy * dy + dz * dz < inner_ ||
           layout_.metric.linked(layout_.particles.point<double, 3>(a.tag / 2).x,
                                 layout_.particles.point<double, 3>(b.tag / 2).x);
  }

  int32_t root_of(int32_t entry) {
    while (labels_[entry] != entry) {
      labels_[entry] = labels_[labels_[entry]];
      entry = labels_[entry];
    }
    return entry;
  }

  void relabel(int32_t entry, int32_t a, int32_t b, int32_t label) {
    const Ints labels = Vector::load(labels_ + entry);
    Vector::store(labels_ + entry, ((labels == a) | (labels == b)) ? Vector::splat(label) : labels);
  }

  // Merges label `a` of the chunk with that of an entry, and relabels both nearby. If they were one
  // group already, all the windows are relabeled, so that they are not tested again.
  void merge(int32_t a, int32_t entry) {
    const int32_t b = labels_[entry];
    if (std::max(a, b) >= first_) {  // a root, which no entry before the chunk refers to
      relabel(first_, a, b, std::min(a, b));
      return;
    }
    const int32_t root_a = root_of(a);
    const int32_t root_b = root_of(b);
    const int32_t root = std::min(root_a, root_b);
    if (root_a == root_b) {
      // No entry precedes its label. Whole vectors overrun the ends, where relabeling is valid too.
      const int32_t oldest = std::min(a, b) == root ? std::max(a, b) : std::min(a, b);
      for (const IndexRange window : windows_) {
        for (int32_t k = std::max(window.begin, oldest) & -kLanes; k < window.end; k += kLanes) {
          relabel(k, a, b, root);
        }
      }
    }
    relabel(entry & -kLanes, a, b, root);
    relabel(first_, a, b, root);
    labels_[std::max(root_a, root_b)] = root;
  }

  const CellLayout& layout_;
  const SortedTile tile_;
  int32_t* const labels_;
  const float inner_;      // a squared distance below this, in linking lengths, is surely a link
  const float outer_;      // one above this is surely none; between the two, float64 decides
  IndexRange windows_[2];  // the chunk's own, and the one in the row before
  int32_t first_ = 0;      // the chunk's first entry
  uint16_t candidates_[2][kDense + 2 * (kUnroll + kLanes)] = {};
};

}  // namespace torchfof
