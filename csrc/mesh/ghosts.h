// A copy of a three-dimensional mesh, padded with a few periodic ghost nodes beyond each face.
//
// In it a particle's nodes are at fixed offsets from its first, with no wrapping. Its planes also
// do not lie a power of two apart, which would cause cache conflicts.
#pragma once

#include "mesh/assignment.h"
#include "mesh/rows.h"

namespace torchfof {

inline constexpr int kGhostsBefore = 2;
inline constexpr int kGhosts = 5;  // per axis: a cell's 2 corners and 2 more on each side, less 1

inline int64_t nodes_with_ghosts(const Mesh& mesh) {
  return (mesh.size[0] + kGhosts) * (mesh.size[1] + kGhosts) * (mesh.size[2] + kGhosts);
}

// Fills the copy from the field, or sums each node's images in the copy into the field.
template <class T>
struct GhostCopy {
  Mesh mesh;
  const T* source;
  T* target;
  bool summing;

  // Handles the field's nodes in [begin, end).
  TORCHFOF_HD void operator()(int64_t begin, int64_t end) const {
    const int64_t* size = mesh.size;
    for_row_segments(begin, end, size[2], [&](int64_t row, int64_t from, int64_t to) {
      const int64_t x = row / size[1];
      const int64_t y = row - x * size[1];
      for (int64_t z = from; summing && z < to; ++z) {
        target[row * size[2] + z] = 0;
      }
      for (int64_t i = wrap_node(x + kGhostsBefore, size[0]); i < size[0] + kGhosts; i += size[0]) {
        for (int64_t j = wrap_node(y + kGhostsBefore, size[1]); j < size[1] + kGhosts;
             j += size[1]) {
          const int64_t image = (i * (size[1] + kGhosts) + j) * (size[2] + kGhosts);
          along_row(row * size[2], image + kGhostsBefore, from, to);
        }
      }
    });
  }

 private:
  TORCHFOF_HD void along_row(int64_t unpadded, int64_t image, int64_t from, int64_t to) const {
    const T* __restrict in = source + (summing ? image : unpadded);
    T* __restrict out = target + (summing ? unpadded : image);
    if (summing) {
      for (int64_t z = from; z < to; ++z) {
        out[z] += in[z];
      }
    } else {
      for (int64_t z = from; z < to; ++z) {
        out[z] = in[z];
      }
    }
    for (int i = 0; i < kGhosts; ++i) {
      const int64_t ghost = i - kGhostsBefore + (i < kGhostsBefore ? 0 : mesh.size[2]);
      if (const int64_t z = wrap_node(ghost, mesh.size[2]); z >= from && z < to) {
        out[summing ? z : ghost] = summing ? out[z] + in[ghost] : in[z];
      }
    }
  }
};

}  // namespace torchfof
