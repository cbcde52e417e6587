// Voxels so small that all particles in one are friends, in blocks of 4 x 4 x 4 (Creasey 2018).
#pragma once

#include "core/atomics.h"
#include "finder/problem.h"

namespace torchfof {

// A block and the 13 neighbors that come before it in raster order.
inline constexpr int kBlockSteps = 14;
inline constexpr int kVoxelBits = 6;  // the low bits of a key, which give the voxel in its block
inline constexpr int kBlockVoxels = 1 << kVoxelBits;

// Returns the offset (-1, 0 or 1) of a step along an axis. Step 0 is the block itself.
TORCHFOF_HD inline int block_step(int step, int axis) {
  const int raster_index = 13 - step;
  return (axis == 0 ? raster_index / 9 : (axis == 1 ? raster_index / 3 % 3 : raster_index % 3)) - 1;
}

struct VoxelAddress {
  int64_t block[3];
  int voxel;
};

struct VoxelGrid {
  static constexpr int kBlockBits = 64 - kVoxelBits;
  static constexpr uint64_t kKeyMask = (uint64_t{1} << kBlockBits) - 1;
  static constexpr uint64_t kNoKey = ~uint64_t{0};

  GridAxis axes[3];
  uint64_t strides[3] = {};
  uint64_t key_steps[kBlockSteps] = {};
  uint64_t largest_key = kKeyMask;
  // With more than 2^58 blocks, a key is only a fingerprint: distant blocks may share one.
  bool keys_repeat = false;

  // Requires problem.fits_grid().
  explicit VoxelGrid(const FofProblem& problem) {
    const double side =
        (problem.length - problem.rounding_error()) / std::sqrt(problem.particles.dims);
    double total = 1;
    uint64_t stride = 1;
    for (int axis = 2; axis >= 0; --axis) {
      const double blocks = std::floor(problem.extent(axis) / (4 * side)) + 1;
      // A period is filled exactly, so its voxels shrink. With two blocks or more, a block is
      // still wider than the linking length; a single block is its own neighbor.
      const double extent = problem.periodic(axis) ? problem.extent(axis) : 4 * side * blocks;
      axes[axis] = GridAxis(problem, axis, extent, 4 * static_cast<int64_t>(blocks));
      strides[axis] = stride;
      stride *= static_cast<uint64_t>(blocks);
      total *= blocks;
    }
    keys_repeat = total >= std::ldexp(0.99, kBlockBits);
    if (keys_repeat) {
      strides[0] = mix_bits(1) | 1;
      strides[1] = mix_bits(2) | 1;
    } else {
      largest_key = stride - 1;
    }
    for (int step = 0; step < kBlockSteps; ++step) {
      const int64_t offset[3] = {block_step(step, 0), block_step(step, 1), block_step(step, 2)};
      key_steps[step] = block_key(offset);
    }
  }

  template <class T>
  TORCHFOF_HD VoxelAddress address(const T* x) const {
    VoxelAddress result{};
    for (int axis = 0; axis < 3; ++axis) {
      const int64_t cell = axes[axis].cell(x[axis]);
      result.block[axis] = cell >> 2;
      result.voxel = 4 * result.voxel + static_cast<int>(cell & 3);
    }
    return result;
  }

  TORCHFOF_HD uint64_t block_key(const int64_t* block) const {
    uint64_t key = 0;
    for (int axis = 0; axis < 3; ++axis) {
      key += static_cast<uint64_t>(block[axis]) * strides[axis];
    }
    return key & kKeyMask;
  }

  TORCHFOF_HD bool on_boundary(const int64_t* block) const {
    bool rim = false;
    for (int axis = 0; axis < 3; ++axis) {
      rim |= (block[axis] == 0) | (block[axis] == (axes[axis].cells >> 2) - 1);
    }
    return rim;
  }

  // Returns the key of the block one step away, or kNoKey if that is outside an open grid. Away
  // from the boundary, adding key_steps[step] gives the same.
  TORCHFOF_HD uint64_t key_after(const int64_t* block, int step) const {
    int64_t moved[3];
    bool inside = true;
    for (int axis = 0; axis < 3; ++axis) {
      moved[axis] = step_along(block[axis], block_step(step, axis), axes[axis].cells >> 2,
                               axes[axis].periodic);
      inside &= moved[axis] >= 0;
    }
    return inside ? block_key(moved) : kNoKey;
  }
};

// The voxels, in its own and the neighboring blocks, that are within reach of one voxel.
struct Stencil {
  uint64_t voxels[kBlockSteps];  // per step, a bit for each voxel of that block
  uint32_t steps;                // a bit for each step that has a voxel in reach
};

template <class Backend>
Buffer<Stencil> make_stencils(Backend& backend, const VoxelGrid& grid, double reach) {
  auto stencils = full(backend, kBlockVoxels, Stencil{});
  Stencil* stencil = stencils.data();
  backend.for_each(kBlockVoxels * kBlockSteps, [=] TORCHFOF_HD(int64_t k) {
    const auto voxel = static_cast<int>(k / kBlockSteps);
    const auto step = static_cast<int>(k % kBlockSteps);
    double along[3][4];  // the squared gap to each voxel of that block
    for (int axis = 0; axis < 3; ++axis) {
      const GridAxis& grid_axis = grid.axes[axis];
      const double side = 1 / (grid_axis.inverse_extent * static_cast<double>(grid_axis.cells));
      for (int other = 0; other < 4; ++other) {
        const int offset = 4 * block_step(step, axis) + other - ((voxel >> (4 - 2 * axis)) & 3);
        const double gap = max_of(max_of(offset, -offset) - 1, 0) * side;
        along[axis][other] = gap * gap;
      }
    }
    uint64_t near = 0;
    for (int other = 0; other < (step == 0 ? voxel : kBlockVoxels); ++other) {
      const double sum = along[0][other >> 4] + along[1][(other >> 2) & 3] + along[2][other & 3];
      near |= static_cast<uint64_t>(sum <= reach * reach) << other;
    }
    stencil[voxel].voxels[step] = near;
    atomic_add(stencil[voxel].steps, static_cast<uint32_t>(near != 0) << step);
  });
  return stencils;
}

}  // namespace torchfof
