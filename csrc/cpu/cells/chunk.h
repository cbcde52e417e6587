// Links a chunk, which is a vector of consecutive entries of a row, to the entries near it in its
// own row and in the row before.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

// `labels` is a forest over the slab's entries, with labels[k] <= k.
template <class Vector>
class ChunkLinker {
 public:
  using Candidate = SlabWorkspace::Candidate;
  static constexpr int kLanes = Vector::kLanes;
  // With more entries than this near a chunk, most of them are in one group already.
  static constexpr int kDense = 48 + 3 * kLanes;

  // There is room for kDense + 1 candidates.
  ChunkLinker(const CellLayout& layout, const Row& row, const Row& before, int32_t* labels,
              const int32_t* ids, Candidate* candidates)
      : layout_(layout),
        rows_{row, before},
        labels_(labels),
        ids_(ids),
        candidates_(candidates),
        inner_((1 - layout.band) * (1 - layout.band)),
        outer_((1 + layout.band) * (1 + layout.band)) {}

  // The chunk begins at `place`, and ends its own window. Its labels are its own entries so far.
  void link(int32_t place, Window own, Window other) {
    first_ = rows_[0].first + place;
    windows_[0] = own;
    windows_[1] = other;
    const Points chunk = points_from(rows_[0], place);
    const bool dense = own.size() + other.size() > kDense;
    if (dense) {  // the nearest entries are enough to tie most lanes to that group
      own.begin = std::max(own.begin, place - kNearest);
      other.begin = std::max(other.begin, (other.begin + other.end - kNearest) / 2);
      other.end = std::min(other.end, other.begin + kNearest);
    }
    link_every_pair(chunk, own, other);
    if (dense) {
      link_around_largest_group(chunk, place);
    }
  }

 private:
  using Floats = typename Vector::Floats;
  using Ints = typename Vector::Ints;

  static constexpr int kNearest = 16;
  static_assert(2 * kNearest + kLanes <= kDense);

  struct Points {
    Floats x;
    Floats y;
    Floats z;
  };

  static Points points_from(const Row& row, int32_t place) {
    return {Vector::load(row.x + place), Vector::load(row.y + place), Vector::load(row.z + place)};
  }

  static Floats squared_distances(const Points& points, const Row& row, int32_t place) {
    const Floats dx = points.x - row.x[place];
    const Floats dy = points.y - row.y[place];
    const Floats dz = points.z - row.z[place];
    return Vector::fma(dz, dz, Vector::fma(dy, dy, dx * dx));
  }

  uint32_t possible_friends(const Points& points, const Row& row, int32_t place) const {
    return Vector::bits(Vector::less(squared_distances(points, row, place), Vector::splat(outer_)));
  }

  uint32_t differing(Ints labels, int32_t entry) const {
    return Vector::bits(Vector::differ(labels, Vector::splat(labels_[entry])));
  }

  // Of the vector of entries from `begin` on, those before `end` that lack the label of `entry`.
  uint32_t differing(int32_t begin, int32_t end, int32_t entry) const {
    const uint32_t inside = (1U << std::min(end - begin, kLanes)) - 1;
    return differing(Vector::load(labels_ + begin), entry) & inside;
  }

  // Gives each lane the least label among its certain friends in the window, and lists the
  // entries that are, or may be, a friend of any lane.
  Candidate* test_window(const Points& chunk, Ints& least, const Row row, Window window,
                         Candidate* next) const {
    const Floats inner = Vector::splat(inner_);
    const Floats outer = Vector::splat(outer_);
    const int32_t* labels = labels_ + row.first;
    for (int32_t k = window.begin; k < window.end; ++k) {
      const Floats sum = squared_distances(chunk, row, k);
      const uint32_t possible = Vector::bits(Vector::less(sum, outer));
      least = Vector::min_where(Vector::less(sum, inner), least, Vector::splat(labels[k]));
      *next = {row.first + k, possible};
      next += static_cast<int>(possible != 0);
    }
    return next;
  }

  void link_every_pair(const Points& chunk, Window own, Window other) {
    const int32_t first = first_;
    Ints labels = Vector::lane_numbers() + first;
    Candidate* last = test_window(chunk, labels, rows_[1], other, candidates_);
    last = test_window(chunk, labels, rows_[0], own, last);

    // A label inside the chunk names a lane: jump along those until each reaches its end.
    for (int length = 1; length < kLanes; length *= 2) {
      const Ints lane = labels - first;
      labels = lane >= 0 ? Vector::permute(labels, lane) : labels;
    }
    Vector::store(labels_ + first, labels);

    // That made one link per lane. Friends that still differ in label are few.
    for (const Candidate* candidate = candidates_; candidate != last; ++candidate) {
      if ((differing(labels, candidate->entry) & candidate->possible) != 0) [[unlikely]] {
        labels = resolve(*candidate);
      }
    }
  }

  // Two entries of one group need no test. So only the entries outside the anchor's group meet the
  // chunk, and only the lanes outside it meet the windows. The oldest label is likely the largest.
  void link_around_largest_group(const Points& chunk, int32_t place) {
    const int32_t end = first_ + windows_[0].end - place;
    const auto anchor =
        static_cast<int32_t>(std::min_element(labels_ + first_, labels_ + end) - labels_);
    for (int side = 0; side < 2; ++side) {
      const Row& row = rows_[side];
      const int32_t stop = side == 0 ? place : windows_[1].end;
      for (int32_t k = windows_[side].begin; k < stop; k += kLanes) {
        uint32_t outside = differing(row.first + k, row.first + stop, anchor);
        for (; outside != 0; outside &= outside - 1) {
          const int32_t at = k + lowest_bit(outside);
          resolve({row.first + at, possible_friends(chunk, row, at)});
        }
      }
    }
    for (uint32_t lanes = differing(first_, end, anchor); lanes != 0; lanes &= lanes - 1) {
      link_until_joined(lowest_bit(lanes), anchor);
    }
  }

  void link_until_joined(int lane, int32_t anchor) {
    const int32_t entry = first_ + lane;
    for (int side = 0; side < 2; ++side) {
      const Row& row = rows_[side];
      const int32_t stop = windows_[side].end;
      for (int32_t k = windows_[side].begin; k < stop; k += kLanes) {
        uint32_t found = possible_friends(points_from(row, k), rows_[0], entry - rows_[0].first) &
                         differing(row.first + k, row.first + stop, entry);
        for (; found != 0; found &= found - 1) {
          resolve({row.first + k + lowest_bit(found), 1U << lane});
          if (labels_[entry] == labels_[anchor]) {
            return;
          }
        }
      }
    }
  }

  // Joins a candidate to the lanes that are its friends, and returns the chunk's new labels.
  Ints resolve(Candidate candidate) {
    uint32_t lanes = candidate.possible;
    while (true) {
      const Ints labels = Vector::load(labels_ + first_);
      lanes &= differing(labels, candidate.entry);
      if (lanes == 0) {
        return labels;
      }
      const int32_t entry = first_ + lowest_bit(lanes);
      lanes &= lanes - 1;
      if (linked(entry, candidate.entry)) {
        merge(labels_[entry], labels_[candidate.entry]);
      }
    }
  }

  // `a` is in the chunk.
  bool linked(int32_t a, int32_t b) const {
    const Row& own = rows_[0];
    const Row& other = rows_[static_cast<int>(b < own.first)];
    const float dx = own.x[a - own.first] - other.x[b - other.first];
    const float dy = own.y[a - own.first] - other.y[b - other.first];
    const float dz = own.z[a - own.first] - other.z[b - other.first];
    return dx * dx + dy * dy + dz * dz < inner_ ||
           layout_.metric.linked(layout_.particles.point<double, 3>(plain_id(ids_[a])).x,
                                 layout_.particles.point<double, 3>(plain_id(ids_[b])).x);
  }

  int32_t root_of(int32_t entry) {
    while (labels_[entry] != entry) {
      labels_[entry] = labels_[labels_[entry]];
      entry = labels_[entry];
    }
    return entry;
  }

  void rename(int32_t entry, int32_t a, int32_t b, int32_t name) {
    const Ints labels = Vector::load(labels_ + entry);
    Vector::store(labels_ + entry, ((labels == a) | (labels == b)) ? Vector::splat(name) : labels);
  }

  // Joins two labels, and renames both in the windows, so that they do not differ there again.
  void merge(int32_t a, int32_t b) {
    if (std::max(a, b) >= first_) {  // a root, which no entry before the chunk refers to
      rename(first_, a, b, std::min(a, b));
      return;
    }
    const int32_t root_a = root_of(a);
    const int32_t root_b = root_of(b);
    const int32_t root = std::min(root_a, root_b);
    for (int side = 0; side < 2; ++side) {
      // Whole vectors may pass the end of a window, where renaming is just as right.
      const int32_t end = side == 0 ? first_ : rows_[1].first + windows_[1].end;
      for (int32_t k = rows_[side].first + windows_[side].begin; k < end; k += kLanes) {
        rename(k, a, b, root);
      }
    }
    rename(first_, a, b, root);
    labels_[std::max(root_a, root_b)] = root;
  }

  const CellLayout& layout_;
  const Row rows_[2];  // the chunk's own, and the one before
  int32_t* const labels_;
  const int32_t* const ids_;
  Candidate* const candidates_;
  const float inner_;
  const float outer_;
  Window windows_[2];
  int32_t first_ = 0;  // the chunk's first entry
};

}  // namespace torchfof
