// Friends-of-friends: check the input, choose an algorithm, and turn the forest into labels.
#pragma once

#include <sstream>
#include <stdexcept>
#include <string>

#include "finder/device_cells.h"
#include "finder/hash.h"
#include "finder/tree.h"

namespace torchfof {

inline void check_fof_arguments(int64_t count, int64_t dims, double length,
                                const std::string& algorithm) {
  const bool on_grid = algorithm == "cells" || algorithm == "hash";
  const int max_dims = on_grid ? 3 : kMaxDims;
  std::ostringstream message;
  if (!on_grid && algorithm != "tree" && algorithm != "auto") {
    message << "algorithm must be 'auto', 'cells', 'hash' or 'tree', not '" << algorithm << "'";
  } else if (dims < 1 || dims > max_dims) {
    message << "algorithm '" << algorithm << "' takes positions of shape [N, D] with D from 1 to "
            << max_dims << ", not [" << count << ", " << dims << "]"
            << (dims > 3 && dims <= kMaxDims ? "; use algorithm='tree'" : "");
  } else if (!std::isfinite(length) || length <= 0) {
    message << "linking_length must be positive and finite, not " << length;
  } else if (count > kMaxParticles) {
    message << "algorithm '" << algorithm << "' can index " << kMaxParticles << " particles, not "
            << count << "; split the volume into overlapping parts";
  } else {
    return;
  }
  throw std::invalid_argument(message.str());
}

// Returns the parents of a union-find forest whose trees are the groups. `length` is the linking
// length. `scratch` is null, or one word per particle that may be overwritten.
template <class Backend>
Buffer<Index> build_fof_forest(Backend& backend, const Particles& particles, const Box& box,
                               double length, const std::string& algorithm, int64_t* scratch) {
  if (particles.count == 0) {
    return {};
  }
  const Bounds bounds = bounds_of(backend, particles);
  if (!bounds.finite) {
    throw std::invalid_argument(
        "positions contain NaN or infinity; remove those particles, or mask them out");
  }
  const FofProblem problem(particles, box, length, bounds);
  const bool on_grid = particles.dims <= 3 && problem.fits_grid();
  if (!on_grid && (algorithm == "cells" || algorithm == "hash")) {
    std::ostringstream message;
    message << "algorithm '" << algorithm << "' cannot index cells of a linking_length of "
            << length << " over the range of these positions; use algorithm='tree' or 'auto'";
    throw std::invalid_argument(message.str());
  }

  auto parents = arange(backend, particles.count);
  const UnionFind forest{parents.data()};
  if (!on_grid || algorithm == "tree") {
    link_by_tree(backend, problem, forest);
  } else if (algorithm == "hash") {
    link_by_hash(backend, problem, forest);
  } else {
    // Each backend has its own linked cells, which leave the crowded ones to voxels.
    const Buffer<Index> crowded = link_sparse_cells(backend, problem, forest, scratch);
    if (crowded.size() > 0) {
      link_by_hash(backend, problem.among(crowded), forest);
    }
  }
  return parents;
}

template <class Backend>
void write_labels(Backend& backend, const Buffer<Index>& parents, int64_t* labels) {
  const UnionFind forest{parents.data()};
  backend.for_each(parents.size(), [=] TORCHFOF_HD(int64_t i) {
    // Earlier particles already point to their roots, so two steps nearly always reach one.
    const Index ancestor = atomic_load(forest.parent[atomic_load(forest.parent[i])]);
    const Index root = forest.find(ancestor);
    atomic_store(forest.parent[i], root);
    labels[i] = root;
  });
}

}  // namespace torchfof
