// The pairs of particles that could link, either searched for on every pass or read from a list.
#pragma once

#include "neighbors/search_tree.h"

namespace torchfof {

struct PairSet {
  Particles particles;
  Box box;
  double cut;  // no pair is further apart
  // If there is a list: the partners of i are partners[offsets[i] : offsets[i + 1]].
  const int64_t* offsets = nullptr;
  const int32_t* partners = nullptr;
};

using PairPoint = Point<double, 3>;

// f(a, b, squared distance) for every pair, in both orders. All calls with one `a` come from one
// thread, in an order that depends on the positions alone.
template <class Backend, class F>
void search_pairs(Backend& backend, const SearchTree<double, 3>& search, F f) {
  // A host thread shares one walk among a leaf's points.
  constexpr bool kAlone = Backend::kDevice;
  const auto of_task = [=] TORCHFOF_HD(int64_t task) {
    const auto own = static_cast<Index>(search.tree.first_leaf() + task);
    const int64_t begin = kAlone ? task : search.tree.begin(own);
    const int64_t end = kAlone ? task + 1 : search.tree.end(own);
    using Extent = NodeBox<double, 3>;
    const Extent box = kAlone ? Extent::around(search.tree.points[task].x) : search.tree.boxes[own];
    search.walk(box, search.metric.limit, [&](Index leaf) {
      const int64_t first = search.tree.begin(leaf);
      const int64_t last = search.tree.end(leaf);
      for (int64_t i = begin; i < end; ++i) {
        const PairPoint a = search.tree.points[i];
        if (separation(search.metric, Extent::around(a.x), search.tree.boxes[leaf]).nearest >
            search.metric.limit) {
          continue;
        }
        uint32_t near = 0;
        for (int64_t j = first; j < last; ++j) {
          const bool is_pair = search.metric.linked(a.x, search.tree.points[j].x) & (i != j);
          near |= static_cast<uint32_t>(is_pair) << (j - first);
        }
        for (; near != 0; near &= near - 1) {
          const PairPoint b = search.tree.points[first + lowest_bit(near)];
          f(a, b, search.metric.distance_squared(a.x, b.x));
        }
      }
    });
  };
  backend.for_each(kAlone ? search.tree.count : search.tree.first_leaf(), of_task, 64);
}

// As search_pairs. A list was written in that order, so both modes give the same bits.
template <class Backend, class F>
void for_pairs(Backend& backend, const PairSet& pairs, F f) {
  if (pairs.offsets != nullptr) {
    const Metric<double, 3> metric(pairs.box, pairs.cut);
    const auto of_particle = [=] TORCHFOF_HD(int64_t i) {
      const PairPoint a = pairs.particles.template point<double, 3>(static_cast<Index>(i));
      for (int64_t k = pairs.offsets[i]; k < pairs.offsets[i + 1]; ++k) {
        const PairPoint b = pairs.particles.template point<double, 3>(pairs.partners[k]);
        f(a, b, metric.distance_squared(a.x, b.x));
      }
    };
    backend.for_each(pairs.particles.count, of_particle, 1024);
  } else if (pairs.particles.count > 0) {
    const SearchIndex<double, 3> index(backend, pairs.particles, pairs.box, pairs.cut);
    search_pairs(backend, index.search, f);
  }
}

// Writes the N + 1 offsets of a list, and returns its length.
template <class Backend>
int64_t count_pairs(Backend& backend, const SearchTree<double, 3>& search, int64_t* offsets) {
  const int64_t count = search.tree.count;
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t i) { offsets[i] = 0; });
  search_pairs(backend, search, [=] TORCHFOF_HD(const PairPoint& a, const PairPoint&, double) {
    ++offsets[a.id + 1];
  });
  backend.inclusive_scan(offsets, count + 1);
  return backend.read(offsets + count);
}

template <class Backend>
void list_pairs(Backend& backend, const SearchTree<double, 3>& search, const int64_t* offsets,
                int32_t* partners) {
  const auto counts = filled(backend, search.tree.count, Index{0});
  Index* written = counts.data();
  search_pairs(backend, search, [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double) {
    partners[offsets[a.id] + written[a.id]++] = static_cast<int32_t>(b.id);
  });
}

}  // namespace torchfof
