// The nearest of some particles to each of others.
#pragma once

#include "neighbors/search_tree.h"

namespace torchfof {

// Distances are those of the link test. Of equally near targets, the first in the input wins.
template <int D, class Backend>
void find_nearest(Backend& backend, const Particles& targets, const Particles& queries,
                  const Box& box, int64_t* nearest) {
  const SearchIndex<double, D> index(backend, targets, box, 1);
  const SearchTree<double, D> search = index.search;
  const auto of_one = [=] TORCHFOF_HD(int64_t i) {
    const auto query = queries.template point<double, D>(static_cast<Index>(i));
    double least = HUGE_VAL;
    Index best = ~Index{0};
    search.walk(NodeBox<double, D>::around(query.x), least, [&](Index leaf) {
      for (int64_t j = search.tree.begin(leaf), end = search.tree.end(leaf); j < end; ++j) {
        const Point<double, D> target = search.tree.points[j];
        const double distance = search.metric.distance_squared(query.x, target.x);
        if (distance < least || (distance == least && target.id < best)) {
          least = distance;
          best = target.id;
        }
      }
    });
    nearest[i] = best;
  };
  backend.for_each(queries.count, of_one, 512);
}

}  // namespace torchfof
