// Finds the nearest target particle to each query point.
#pragma once

#include "neighbors/search_tree.h"

namespace torchfof {

// Distances are those of the link test. Of equally near targets, the first in the input wins.
// A query with none within `max_distance` gets -1.
template <class T, int D, class Backend>
void find_nearest_as(Backend& backend, const Particles& targets, const Particles& queries,
                     const Box& box, double max_distance, int64_t* nearest) {
  const OwnedSearchTree<T, D> index(backend, targets, box,
                                    1);  // metric.outer is 1 + the error band
  const SearchTree<T, D> search = index.search;
  const auto of_query = [=] TORCHFOF_HD(int64_t i) {
    const auto query = queries.template point<T, D>(static_cast<Index>(i));
    const auto query_box = BoundingBox<T, D>::around(query.x);
    // A target beyond this squared distance in T cannot be nearer in float64.
    const auto cutoff_for = [&](double squared) {
      const double widened = sizeof(T) == 4 ? squared * search.metric.outer + FLT_MIN : squared;
      return sizeof(T) == 4 && widened > FLT_MAX ? HUGE_VALF : static_cast<T>(widened);
    };
    double best_squared = max_distance * max_distance;
    T cutoff = cutoff_for(best_squared);
    int64_t best = -1;
    search.walk(query_box, cutoff, [&](Index leaf) {
      for (int64_t j = search.tree.begin(leaf), end = search.tree.end(leaf); j < end; ++j) {
        const Point<T, D> target = search.tree.points[j];
        if (search.metric.squared_lower_bound(query.x, target.x) > cutoff) {
          continue;
        }
        const double distance = search.metric.distance_squared(query.x, target.x);
        if (distance < best_squared ||
            (distance == best_squared && (best < 0 || target.id < best))) {
          best_squared = distance;
          best = target.id;
          cutoff = cutoff_for(best_squared);
        }
      }
    });
    nearest[i] = best;
  };
  backend.for_each(queries.count, of_query, 512);
}

template <class Backend>
void find_nearest(Backend& backend, const Particles& targets, const Particles& queries,
                  const Box& box, double max_distance, int64_t* nearest) {
  const bool in_double = targets.is_double || queries.is_double;
  const auto find = targets.dims > 3 ? find_nearest_as<double, 6, Backend>
                    : in_double      ? find_nearest_as<double, 3, Backend>
                                     : find_nearest_as<float, 3, Backend>;
  find(backend, targets, queries, box, max_distance, nearest);
}

}  // namespace torchfof
