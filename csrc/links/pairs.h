// The pairs of particles that could link, either searched for on every pass or read from a list.
#pragma once

#include <optional>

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

// A search in float32 if the particles are, and otherwise in float64. Its steps are not inlined,
// so that every pass shares one copy of each.
struct PairSearch {
  SearchTree<float, 3> narrow;
  SearchTree<double, 3> wide;

  TORCHFOF_HD bool is_wide() const { return wide.tree.points != nullptr; }
  TORCHFOF_HD KdTree<double, 3> shape() const {
    return is_wide() ? wide.tree
                     : KdTree<double, 3>{nullptr, nullptr, narrow.tree.count, narrow.tree.depth};
  }

  TORCHFOF_HD PairPoint point(int64_t i) const {
    if (is_wide()) {
      return wide.tree.points[i];
    }
    const Point<float, 3> point = narrow.tree.points[i];
    return {{point.x[0], point.x[1], point.x[2]}, point.id};
  }

  // From `node` on, the first leaf in reach of leaf `own`, or of point i if that is 0; or else 0.
  TORCHFOF_HD TORCHFOF_COLD Index next_leaf(Index own, int64_t i, Index node) const {
    return is_wide() ? next_leaf(wide, own, i, node) : next_leaf(narrow, own, i, node);
  }

  // A bit for each of a leaf's points that is a partner of point i.
  TORCHFOF_HD TORCHFOF_COLD uint32_t partners(int64_t i, Index leaf) const {
    return is_wide() ? partners(wide, i, leaf) : partners(narrow, i, leaf);
  }

  template <class T>
  TORCHFOF_HD static Index next_leaf(const SearchTree<T, 3>& search, Index own, int64_t i,
                                     Index node) {
    const KdTree<T, 3> tree = search.tree;
    const auto box = own != 0 ? tree.boxes[own] : NodeBox<T, 3>::around(tree.points[i].x);
    while (node != 0) {
      const bool near =
          separation(search.metric, box, tree.boxes[node]).nearest <= search.metric.outer;
      if (near && tree.is_leaf(node)) {
        break;
      }
      node = near ? 2 * node : tree.after(node);
    }
    return node;
  }

  template <class T>
  TORCHFOF_HD static uint32_t partners(const SearchTree<T, 3>& search, int64_t i, Index leaf) {
    const KdTree<T, 3> tree = search.tree;
    const Point<T, 3> a = tree.points[i];
    uint32_t near = 0;
    if (separation(search.metric, NodeBox<T, 3>::around(a.x), tree.boxes[leaf]).nearest <=
        search.metric.outer) {
      for (int64_t first = tree.begin(leaf), j = tree.end(leaf) - 1; j >= first; --j) {
        near = 2 * near +
               static_cast<uint32_t>(search.metric.linked(a.x, tree.points[j].x) & (i != j));
      }
    }
    return near;
  }
};

// Owns the memory of a PairSearch over at least one particle.
struct PairIndex {
  std::optional<SearchIndex<float, 3>> narrow;
  std::optional<SearchIndex<double, 3>> wide;
  PairSearch search;

  template <class Backend>
  PairIndex(Backend& backend, const PairSet& pairs)
      : search{{{}, {pairs.box, 1}}, {{}, {pairs.box, pairs.cut}}} {
    if (pairs.particles.is_double || !suits_float(pairs.cut)) {
      search.wide = wide.emplace(backend, pairs.particles, pairs.box, pairs.cut).search;
    } else {
      search.narrow = narrow.emplace(backend, pairs.particles, pairs.box, pairs.cut).search;
    }
  }
};

// f(a, b, squared distance) for every pair, in both orders. All calls with one `a` come from one
// thread, in an order that depends on the positions alone.
template <class Backend, class F>
void search_pairs(Backend& backend, const PairSearch& search, F f) {
  // A host thread shares one walk among a leaf's points.
  constexpr bool kAlone = Backend::kDevice;
  const KdTree<double, 3> tree = search.shape();
  const auto of_task = [=] TORCHFOF_HD(int64_t task) {
    const auto own = static_cast<Index>(kAlone ? 0 : tree.first_leaf() + task);
    const int64_t begin = kAlone ? task : tree.begin(own);
    const int64_t end = kAlone ? task + 1 : tree.end(own);
    for (Index leaf = 1; (leaf = search.next_leaf(own, task, leaf)) != 0; leaf = tree.after(leaf)) {
      for (int64_t i = begin; i < end; ++i) {
        for (uint32_t near = search.partners(i, leaf); near != 0; near &= near - 1) {
          const PairPoint a = search.point(i);
          const PairPoint b = search.point(tree.begin(leaf) + lowest_bit(near));
          f(a, b, search.wide.metric.distance_squared(a.x, b.x));
        }
      }
    }
  };
  backend.for_each(kAlone ? tree.count : tree.first_leaf(), of_task, 64);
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
    const PairIndex index(backend, pairs);
    search_pairs(backend, index.search, f);
  }
}

// Writes the N + 1 offsets of a list, and returns its length.
template <class Backend>
int64_t count_pairs(Backend& backend, const PairSearch& search, int64_t* offsets) {
  const int64_t count = search.shape().count;
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t i) { offsets[i] = 0; });
  search_pairs(backend, search, [=] TORCHFOF_HD(const PairPoint& a, const PairPoint&, double) {
    ++offsets[a.id + 1];
  });
  backend.inclusive_scan(offsets, count + 1);
  return backend.read(offsets + count);
}

template <class Backend>
void list_pairs(Backend& backend, const PairSearch& search, const int64_t* offsets,
                int32_t* partners) {
  const auto counts = filled(backend, search.shape().count, Index{0});
  Index* written = counts.data();
  search_pairs(backend, search, [=] TORCHFOF_HD(const PairPoint& a, const PairPoint& b, double) {
    partners[offsets[a.id] + written[a.id]++] = static_cast<int32_t>(b.id);
  });
}

}  // namespace torchfof
