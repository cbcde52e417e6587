// The two passes over the input: finding its bounds, and distributing it into buckets. The compiler
// vectorizes these loops; the Vector parameter gives each instruction set its own copy.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

template <class Vector>
struct Bucketing {
  // Positions are read as a flat array. Every number of dimensions but 5 divides this width.
  static constexpr int kCommonPeriod = 48;
  static constexpr int kBatch = 256;
  static constexpr int kStep = 32;

  template <class T, int Width>
  static Bounds bounds_as(const Particles& particles, int64_t begin, int64_t end) {
    const T* values = static_cast<const T*>(particles.address(begin));
    const int64_t size = (end - begin) * particles.dims;
    Bounds bounds = Bounds::empty();
    int64_t done = 0;
    if (size >= Width) {
      T low[Width];
      T high[Width];
      T nan_check[Width] = {};  // NaN once a value was not finite
      std::copy_n(values, Width, low);
      std::copy_n(values, Width, high);
      for (; done + Width <= size; done += Width) {
#pragma GCC unroll 1
        for (int k = 0; k < Width; ++k) {
          const T value = values[done + k];
          low[k] = value < low[k] ? value : low[k];
          high[k] = value > high[k] ? value : high[k];
          nan_check[k] += value * 0;
        }
      }
      for (int k = 0; k < Width; ++k) {
        bounds.include(k % particles.dims, low[k] + nan_check[k]);
        bounds.include(k % particles.dims, high[k]);
      }
    }
    for (; done < size; ++done) {
      bounds.include(static_cast<int>(done % particles.dims), values[done]);
    }
    return bounds;
  }

  static Bounds bounds(const Particles& particles, int64_t begin, int64_t end) {
    if (particles.dims == 5) {
      return particles.is_double ? bounds_as<double, 40>(particles, begin, end)
                                 : bounds_as<float, 40>(particles, begin, end);
    }
    return particles.is_double ? bounds_as<double, kCommonPeriod>(particles, begin, end)
                               : bounds_as<float, kCommonPeriod>(particles, begin, end);
  }

  struct alignas(64) Batch {
    int32_t columns[4 * kBatch] = {};  // the bits of the records, field by field
    TileRecord records[kBatch];
    int32_t buckets[kBatch];
    // Bit `axis`: the tile before needs a ghost. Bit `axis + 3`: that tile is across the face.
    int32_t margins[kBatch] = {};
  };

  // Fills the batch from `size` positions [size, 3], whose particle indices begin at `first`.
  template <class T>
  TORCHFOF_NOINLINE static void assign_tiles(const CellLayout& layout, const T* __restrict rows,
                                             Index first, int size, Batch* __restrict batch) {
    const TileAxis axes[3] = {layout.axes[0], layout.axes[1], layout.axes[2]};
    const float reach = layout.reach();
    const int layer_axis = layout.layer_axis;
    int32_t periodic = 0;
    for (int axis = 0; axis < 3; ++axis) {
      periodic |= static_cast<int32_t>(axes[axis].periodic) << axis;
    }
    for (int i = 0; i < size; ++i, rows += 3) {
      int32_t bucket = 0;
      int32_t near = 0;
      int32_t at_face = 0;
#pragma GCC unroll 3
      for (int axis = 0; axis < 3; ++axis) {
        const TileAxis& along = axes[axis];
        // Adding this leaves the fraction of a period in the low 32 bits of the sum's mantissa.
        constexpr double kRounder = 3 * TileAxis::kMaxPeriods;
        const double periods = (rows[axis] - along.origin) * along.inverse_extent;
        const auto fraction = static_cast<uint32_t>(std::bit_cast<uint64_t>(periods + kRounder));
        const auto tile = static_cast<int32_t>((uint64_t{fraction} * along.tiles) >> 32);
        const auto within = static_cast<int32_t>(fraction * along.tiles / 2);
        const float x = static_cast<float>(within) * (along.width * 0x1p-31F);
        batch->columns[axis * kBatch + i] = std::bit_cast<int32_t>(x);
        bucket += tile * along.stride;
        near |= x < reach ? 1 << axis : 0;
        at_face |= tile == 0 ? 1 << axis : 0;
      }
      const int32_t ghost_axes = near & ~(1 << layer_axis) & (periodic | ~at_face);
      batch->columns[3 * kBatch + i] = static_cast<int32_t>(2 * (first + i));
      batch->buckets[i] = bucket + ((near >> layer_axis) & 1);
      batch->margins[i] = ghost_axes | ((ghost_axes & at_face) << 3);
    }
    for (int i = 0; i < size; i += Vector::kLanes) {
      Vector::interleave(batch->columns + i, kBatch, batch->records + i);
    }
  }

  static void add_ghosts(const CellLayout& layout, const Batch& batch, int i,
                         PagedBuckets& buckets) {
    // Adds one ghost for each non-empty subset of the axes on which the particle is in a margin.
    const int32_t margins = batch.margins[i];
    for (int32_t subset = margins & 7; subset != 0; subset = (subset - 1) & margins) {
      TileRecord ghost = batch.records[i];
      ghost.tag |= kGhost;
      int32_t bucket = batch.buckets[i];
      for (int32_t remaining = subset; remaining != 0; remaining &= remaining - 1) {
        const int axis = lowest_bit(remaining);
        const TileAxis& along = layout.axes[axis];
        ghost.x[axis] += along.width;
        const int32_t wraps = (margins >> (axis + 3)) & 1;
        bucket += (wraps * static_cast<int32_t>(along.tiles) - 1) * along.stride;
      }
      buckets.add(&ghost, &bucket, 1);
    }
  }

  template <class T>
  static void distribute_as(const CellLayout& layout, int64_t begin, int64_t end,
                            PagedBuckets& buckets) {
    const int64_t dims = layout.particles.dims;
    Batch batch;
    T padded[3 * kBatch] = {};
    int32_t near[kBatch + Vector::kLanes];
    for (int64_t first = begin; first < end; first += kBatch) {
      const int size = static_cast<int>(std::min<int64_t>(kBatch, end - first));
      const T* rows = static_cast<const T*>(layout.particles.address(first));
      for (int64_t i = 0; dims < 3 && i < size; ++i) {
        padded[3 * i] = rows[dims * i];
        padded[3 * i + 1] = dims == 2 ? rows[2 * i + 1] : 0;
      }
      assign_tiles(layout, dims < 3 ? padded : rows, static_cast<Index>(first), size, &batch);
      // The next batch is prefetched meanwhile, a little at a time.
      for (int i = 0; i < size; i += kStep) {
        const int64_t ahead = std::min(first + kBatch + i, end - kStep);
        for (size_t byte = 0; ahead > first && byte < kStep * dims * sizeof(T); byte += 64) {
          prefetch(static_cast<const char*>(layout.particles.address(ahead)) + byte);
        }
        buckets.add(batch.records + i, batch.buckets + i, std::min(kStep, size - i));
      }
      const int count = Vector::template select<Vector>(
          size, near, [&](int32_t i) { return Vector::load(batch.margins + i); });
      for (int k = 0; k < count; ++k) {
        add_ghosts(layout, batch, near[k], buckets);
      }
    }
  }

  static void distribute(const CellLayout& layout, int64_t begin, int64_t end,
                         PagedBuckets& buckets) {
    const auto typed = layout.particles.is_double ? distribute_as<double> : distribute_as<float>;
    typed(layout, begin, end, buckets);
  }
};

}  // namespace torchfof
