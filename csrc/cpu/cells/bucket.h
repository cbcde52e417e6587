// The passes over the input: bounds, and bucketing into layers. The compiler vectorizes these
// loops; the vector type only gives each instruction set its own copy.
#pragma once

#include "cpu/cells/layout.h"

namespace torchfof {

template <class Vector>
struct Bucketing {
  // Rows are read as a flat array, in which the axes repeat with a period that divides this.
  static constexpr int kPattern = 48;
  static constexpr int kBatch = 8 * kPattern;

  template <class T, int Width>
  static Bounds bounds_as(const Particles& particles, int64_t begin, int64_t end) {
    const T* values = static_cast<const T*>(particles.address(begin));
    const int64_t size = (end - begin) * particles.dims;
    Bounds bounds = Bounds::empty();
    int64_t done = 0;
    if (size >= Width) {
      T low[Width];
      T high[Width];
      T poison[Width] = {};  // NaN once a value was not finite
      std::copy_n(values, Width, low);
      std::copy_n(values, Width, high);
      for (; done + Width <= size; done += Width) {
#pragma GCC unroll 1
        for (int k = 0; k < Width; ++k) {
          const T value = values[done + k];
          low[k] = value < low[k] ? value : low[k];
          high[k] = value > high[k] ? value : high[k];
          poison[k] += value * 0;
        }
      }
      for (int k = 0; k < Width; ++k) {
        bounds.include(k % particles.dims, low[k] + poison[k]);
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
    return particles.is_double ? bounds_as<double, kPattern>(particles, begin, end)
                               : bounds_as<float, kPattern>(particles, begin, end);
  }

  // Turns flat coordinates into those of records.
  struct Scaling {
    double origin[kBatch];
    double period[kBatch];
    double inverse_period[kBatch];
    float image_below[kBatch];
    double inverse_length;

    explicit Scaling(const CellLayout& layout) : inverse_length(layout.inverse_length) {
      for (int k = 0; k < kBatch; ++k) {
        const int axis = k % layout.particles.dims;
        origin[k] = layout.origin[axis];
        period[k] = layout.period[axis];
        inverse_period[k] = layout.inverse_period[axis];
        image_below[k] = layout.image_below[axis];
      }
    }

    // Returns whether any of them needs an image.
    template <class T>
    bool apply(const T* __restrict values, int size, float* __restrict scaled) const {
      int near_face = 0;
      for (int k = 0; k < size; ++k) {
        const double x = values[k] - origin[k];
        const double wrapped = x - period[k] * Vector::floor(x * inverse_period[k]);
        const auto result = static_cast<float>(wrapped * inverse_length);
        scaled[k] = result > 0 ? result : 0;
        near_face |= static_cast<int>(scaled[k] < image_below[k]);
      }
      return near_face != 0;
    }
  };

  template <class Emit>
  static void emit_images(const CellLayout& layout, const Record& record, const Emit& emit) {
    int faces = 0;
    for (int axis = 0; axis < 3; ++axis) {
      faces |= static_cast<int>(record.x[axis] < layout.image_below[axis]) << axis;
    }
    for (int shifted = faces; shifted != 0; shifted = (shifted - 1) & faces) {
      Record image = record;
      image.id |= kGhost;
      for (int axis = 0; axis < 3; ++axis) {
        image.x[axis] += ((shifted >> axis) & 1) != 0 ? layout.image_shift[axis] : 0;
      }
      emit(image, image.x[layout.layer_axis]);
    }
  }

  // emit(record, its coordinate across the layers) for these particles and their images.
  template <int Dims, class Emit>
  static void for_records_in(const CellLayout& layout, int64_t begin, int64_t end,
                             const Emit& emit) {
    const Scaling scaling(layout);
    const Particles particles = layout.particles;
    const int layer_axis = layout.layer_axis;
    alignas(64) float scaled[kBatch];
    const auto record_at = [&](int64_t first, int i) {
      Record record{{}, static_cast<Index>(first + i)};
      std::memcpy(record.x, scaled + int64_t{Dims} * i, Dims * sizeof(float));
      return record;
    };
    for (int64_t first = begin; first < end; first += kBatch / Dims) {
      const int size = static_cast<int>(std::min<int64_t>(kBatch / Dims, end - first));
      const void* values = particles.address(first);
      const bool near_face =
          particles.is_double
              ? scaling.apply(static_cast<const double*>(values), Dims * size, scaled)
              : scaling.apply(static_cast<const float*>(values), Dims * size, scaled);
      for (int i = 0; i < size; ++i) {
        emit(record_at(first, i), scaled[Dims * i + layer_axis]);
      }
      for (int k = 0; near_face && k < Dims * size; k += Vector::kLanes) {
        uint32_t below = Vector::bits(
            Vector::less(Vector::load(scaled + k), Vector::load(scaling.image_below + k)));
        for (; below != 0; below &= below - 1) {
          // A particle is taken up at the first of its axes that is near a face.
          const int place = k + lowest_bit(below);
          bool is_first = place < Dims * size;
          for (int earlier = place - place % Dims; is_first && earlier < place; ++earlier) {
            is_first = scaled[earlier] >= scaling.image_below[earlier];
          }
          if (is_first) {
            emit_images(layout, record_at(first, place / Dims), emit);
          }
        }
      }
    }
  }

  // emit(record, layer)
  template <class Emit>
  static void for_records(const CellLayout& layout, int64_t begin, int64_t end, Emit emit) {
    const float scale = layout.layer_scale;
    const auto to_layer = [=](const Record& record, float x) {
      emit(record, static_cast<int32_t>(x * scale));
    };
    if (layout.particles.dims == 3) {
      for_records_in<3>(layout, begin, end, to_layer);
    } else if (layout.particles.dims == 2) {
      for_records_in<2>(layout, begin, end, to_layer);
    } else {
      for_records_in<1>(layout, begin, end, to_layer);
    }
  }

  static void count(const CellLayout& layout, int64_t begin, int64_t end, int64_t* tally) {
    for_records(layout, begin, end, [=](const Record&, int32_t layer) { ++tally[layer]; });
  }

  static void scatter(const CellLayout& layout, int64_t begin, int64_t end, int64_t* cursors,
                      Record* records) {
    for_records(layout, begin, end, [=](const Record& record, int32_t layer) {
      Record* target = records + cursors[layer]++;
      __builtin_prefetch(target + 4, 1);
      *target = record;
    });
  }
};

}  // namespace torchfof
