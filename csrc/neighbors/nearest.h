// The nearest of some particles to each of others.
#pragma once

#include "neighbors/search_tree.h"

namespace torchfof {

// Distances are those of the link test. Of equally near targets, the first in the input wins.
// A query with none within `limit` gets -1.
template <class T, int D, class Backend>
void find_nearest_as(Backend& backend, const Particles& targets, const Particles& queries,
                     const Box& box, double limit, int64_t* nearest) {
  const SearchIndex<T, D> index(backend, targets, box, 1);  // so metric.outer is 1 + the error band
  const SearchTree<T, D> search = index.search;
  const auto of_one = [=] TORCHFOF_HD(int64_t i) {
    const auto query = queries.template point<T, D>(static_cast<Index>(i));
    const auto place = NodeBox<T, D>::around(query.x);
    // What is further than this in T cannot be as near in float64.
    const auto reach_of = [&](double squared) {
      const double widened = sizeof(T) == 4 ? squared * search.metric.outer + FLT_MIN : squared;
      return sizeof(T) == 4 && widened > FLT_MAX ? HUGE_VALF : static_cast<T>(widened);
    };
    double least = limit * limit;
    T reach = reach_of(least);
    int64_t best = -1;
    search.walk(place, reach, [&](Index leaf) {
      for (int64_t j = search.tree.begin(leaf), end = search.tree.end(leaf); j < end; ++j) {
        const Point<T, D> target = search.tree.points[j];
        if (search.metric.least_squared(query.x, target.x) > reach) {
          continue;
        }
        const double distance = search.metric.distance_squared(query.x, target.x);
        if (distance < least || (distance == least && (best < 0 || target.id < best))) {
          least = distance;
          best = target.id;
          reach = reach_of(least);
        }
      }
    });
    nearest[i] = best;
  };
  backend.for_each(queries.count, of_one, 512);
}

template <class Backend>
void find_nearest(Backend& backend, const Particles& targets, const Particles& queries,
                  const Box& box, double limit, int64_t* nearest) {
  const bool in_double = targets.is_double || queries.is_double;
  const auto find = targets.dims > 3 ? find_nearest_as<double, 6, Backend>
                    : in_double      ? find_nearest_as<double, 3, Backend>
                                     : find_nearest_as<float, 3, Backend>;
  find(backend, targets, queries, box, limit, nearest);
}

}  // namespace torchfof
