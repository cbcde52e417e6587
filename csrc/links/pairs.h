// The pairs of particles that could link, either searched for on every pass or read from a list.
#pragma once

#include "links/leaf_search.h"

namespace torchfof {

struct CandidatePairs {
  Particles particles;
  Box box;
  double cutoff;  // the largest distance of a pair, in the units of the positions
  // If the pairs are stored, the partners of i are partners[offsets[i] : offsets[i + 1]].
  const int64_t* offsets = nullptr;
  const int32_t* partners = nullptr;
};

using PairPoint = Point<double, 3>;

// Owns the memory of a LeafSearch over at least one particle.
template <class T>
struct OwnedLeafSearch {
  OwnedKdTree<T, 3> index;
  Buffer<LeafLanes<T>> lanes;

  template <class Backend>
  LeafSearch<T> build(Backend& backend, const CandidatePairs& pairs) {
    index = build_kd_tree<T, 3>(backend, pairs.particles, Box{});
    const KdTree<T, 3> tree = index.tree;
    if constexpr (!Backend::kIsGpu) {
      lanes = backend.template allocate<LeafLanes<T>>(tree.first_leaf());
      backend.for_each(lanes.size(), [&](int64_t k) {
        const auto leaf = static_cast<Index>(tree.first_leaf() + k);
        for (int lane = 0; lane < LeafLanes<T>::kCount; ++lane) {
          const Point<T, 3> point =
              tree.points[min_of(tree.begin(leaf) + lane, tree.end(leaf) - 1)];
          for (int axis = 0; axis < 3; ++axis) {
            lanes.data()[k].x[axis][lane] = point.x[axis];
          }
        }
      });
    }
    return {tree, {pairs.box, pairs.cutoff}, lanes.data()};
  }
};

// Owns the memory of a PairSearch over at least one particle.
struct OwnedPairSearch {
  OwnedLeafSearch<float> in_float;
  OwnedLeafSearch<double> in_double;
  PairSearch search;

  template <class Backend>
  OwnedPairSearch(Backend& backend, const CandidatePairs& pairs)
      : search{{{}, {pairs.box, 1}}, {{}, {pairs.box, 1}}} {
    if (pairs.particles.is_double || !is_float32_safe(pairs.cutoff)) {
      search.in_double = in_double.build(backend, pairs);
    } else {
      search.in_float = in_float.build(backend, pairs);
    }
  }
};

// Calls f(i, first, near) until it has reported every partner of each point i: point first + k is a
// partner if bit k of `near` is set. All calls with one i come from one thread, in an order that
// depends on the positions alone.
template <class Backend, class F>
void search_partners(Backend& backend, const PairSearch& search, F f) {
  // A host thread shares one walk among the points of eight leaves.
  constexpr bool kThreadPerPoint = Backend::kIsGpu;
  const KdTree<double, 3> tree = search.shape();
  const int shared_levels = min_of(tree.leaf_level, 3);
  const auto of_task = [=] TORCHFOF_HD(int64_t task) {
    const auto subtree =
        static_cast<Index>(kThreadPerPoint ? 0 : (tree.first_leaf() >> shared_levels) + task);
    const auto next_leaf = [&](Index node) {
      return search.dispatch(
          [&](const auto& typed) { return typed.next_leaf(subtree, task, node); });
    };
    for (Index leaf = 1; (leaf = next_leaf(leaf)) != 0; leaf = tree.skip_subtree(leaf)) {
      const int64_t first = tree.begin(leaf);
      if (kThreadPerPoint) {
        f(task, first,
          search.dispatch([&](const auto& typed) { return typed.partners(task, leaf); }));
      } else {
        for (Index own = subtree << shared_levels; own < (subtree + 1) << shared_levels; ++own) {
          LeafPartners found;
          search.dispatch([&](const auto& typed) { typed.partners(own, leaf, found); });
          for (uint32_t remaining = found.points; remaining != 0; remaining &= remaining - 1) {
            f(tree.begin(own) + lowest_bit(remaining), first, found.near[lowest_bit(remaining)]);
          }
        }
      }
    }
  };
  backend.for_each(kThreadPerPoint ? tree.count : tree.first_leaf() >> shared_levels, of_task, 8);
}

// Calls f(a, b, squared distance) for every pair, in both orders, for which wanted(a.id, b.id).
// Stored pairs keep the order of search_partners, so storing and streaming give the same bits.
template <class Backend, class Wanted, class F>
void for_pairs(Backend& backend, const CandidatePairs& pairs, Wanted wanted, F f) {
  const Metric<double, 3> metric(pairs.box, pairs.cutoff);
  const auto visit = [=] TORCHFOF_HD(Index i, Index j) {
    if (wanted(i, j)) {
      const PairPoint a = pairs.particles.template point<double, 3>(i);
      const PairPoint b = pairs.particles.template point<double, 3>(j);
      f(a, b, metric.distance_squared(a.x, b.x));
    }
  };
  if (pairs.offsets != nullptr) {
    const auto of_particle = [=] TORCHFOF_HD(int64_t i) {
      for (int64_t k = pairs.offsets[i], end = pairs.offsets[i + 1]; k < end; ++k) {
        visit(static_cast<Index>(i), static_cast<Index>(pairs.partners[k]));
      }
    };
    backend.for_each(pairs.particles.count, of_particle, 1024);
  } else if (pairs.particles.count > 0) {
    const OwnedPairSearch index(backend, pairs);
    const PairSearch search = index.search;
    search_partners(backend, search, [=] TORCHFOF_HD(int64_t i, int64_t first, uint32_t near) {
      for (; near != 0; near &= near - 1) {
        visit(search.id(i), search.id(first + lowest_bit(near)));
      }
    });
  }
}

// Writes the N + 1 offsets of the pair list, and returns the number of pairs.
template <class Backend>
int64_t count_pairs(Backend& backend, const PairSearch& search, int64_t* offsets) {
  const int64_t count = search.shape().count;
  backend.for_each(count + 1, [=] TORCHFOF_HD(int64_t i) { offsets[i] = 0; });
  search_partners(backend, search, [=] TORCHFOF_HD(int64_t i, int64_t, uint32_t near) {
    offsets[search.id(i) + 1] += popcount(near);
  });
  backend.inclusive_scan(offsets, count + 1);
  return backend.read(offsets + count);
}

template <class Backend>
void list_pairs(Backend& backend, const PairSearch& search, const int64_t* offsets,
                int32_t* partners) {
  const int64_t count = search.shape().count;
  const auto cursors = backend.template allocate<int64_t>(count);
  int64_t* next = cursors.data();
  backend.for_each(count, [=] TORCHFOF_HD(int64_t i) { next[i] = offsets[search.id(i)]; });
  search_partners(backend, search, [=] TORCHFOF_HD(int64_t i, int64_t first, uint32_t near) {
    for (; near != 0; near &= near - 1) {
      partners[next[i]++] = static_cast<int32_t>(search.id(first + lowest_bit(near)));
    }
  });
}

}  // namespace torchfof
