// The SIMD operations that the compiler's vector extension provides on every CPU.
#pragma once

#include "bound/tree_walks.h"
#include "cpu/cells/bucketing.h"
#include "cpu/cells/density_sums.h"
#include "cpu/cells/tile_linker.h"

namespace torchfof {

template <class FloatVector, class IntVector>
struct SimdBase {
  using Floats = FloatVector;
  using Ints = IntVector;
  static constexpr int kLanes = sizeof(Floats) / sizeof(float);

  static Floats load(const float* source) { return load_as<Floats>(source); }
  static Ints load(const int32_t* source) { return load_as<Ints>(source); }
  static Ints load(const uint16_t* source) {
    typedef uint16_t Shorts
        __attribute__((vector_size(2 * kLanes)));  // NOLINT(modernize-use-using)
    return __builtin_convertvector(load_as<Shorts>(source), Ints);
  }
  static void store(int32_t* target, Ints values) { std::memcpy(target, &values, sizeof values); }
  static Floats splat(float value) { return value - Floats{}; }
  static Ints splat(int32_t value) { return value - Ints{}; }

  // AVX-512 has its own comparisons, which give a mask register.
  static Ints less(Floats a, Floats b) { return a < b; }
  static Ints less(Ints a, Ints b) { return a < b; }
  static Ints differ(Ints a, Ints b) { return a != b; }

  static Ints lane_numbers() {
    static constexpr int32_t kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(kNumbers);
  }

  static float sum(Floats values) {
    using Four = float __attribute__((vector_size(16)));
    Four parts[kLanes / 4];
    std::memcpy(parts, &values, sizeof values);
    for (int k = 1; k < kLanes / 4; ++k) {
      parts[0] += parts[k];
    }
    parts[0] += Four{parts[0][2], parts[0][3], parts[0][2], parts[0][3]};
    return parts[0][0] + parts[0][1];
  }

  // Writes the lanes selected by `bits` contiguously. It may overwrite up to a whole vector.
  static void pack(int32_t* target, Ints values, uint32_t bits) {
    for (int lane = 0; lane < kLanes; ++lane) {
      *target = values[lane];
      target += (bits >> lane) & 1;
    }
  }

  // Lists and counts the indices below `size` with a nonzero value. values(first) loads a vector.
  template <class Vector, class Values>
  static int32_t select(int32_t size, int32_t* list, Values values) {
    int32_t count = 0;
    for (int32_t first = 0; first < size; first += kLanes) {
      const uint32_t inside = (1U << std::min(size - first, kLanes)) - 1;
      const uint32_t bits = Vector::bits(Vector::differ(values(first), Ints{})) & inside;
      Vector::pack(list + count, lane_numbers() + first, bits);
      count += __builtin_popcount(bits);
    }
    return count;
  }

  // Writes a record from each lane of the columns, which are four arrays `stride` words apart.
  static void interleave(const int32_t* columns, int64_t stride, TileRecord* records) {
    const Zipped even = zip(load(columns), load(columns + 2 * stride));
    const Zipped odd = zip(load(columns + stride), load(columns + 3 * stride));
    const Zipped first = zip(even.low, odd.low);
    const Zipped second = zip(even.high, odd.high);
    auto* const words = reinterpret_cast<int32_t*>(records);
    store(words, first.low);
    store(words + kLanes, first.high);
    store(words + 2 * kLanes, second.low);
    store(words + 3 * kLanes, second.high);
  }

 private:
  struct Zipped {
    Ints low;
    Ints high;
  };

  template <size_t... Lane>
  static Zipped zip(Ints a, Ints b, std::index_sequence<Lane...> /*lanes*/) {
    return {Ints{(Lane % 2 == 0 ? a : b)[Lane / 2]...},
            Ints{(Lane % 2 == 0 ? a : b)[(kLanes + Lane) / 2]...}};
  }

  static Zipped zip(Ints a, Ints b) { return zip(a, b, std::make_index_sequence<kLanes>()); }

  template <class Result>
  static Result load_as(const void* source) {
    Result values;
    std::memcpy(&values, source, sizeof values);
    return values;
  }
};

template <class Vector, class WalkVector = Vector>
constexpr VectorKernels kernels_for(const char* name) {
  return {name,
          Bucketing<Vector>::bounds,
          Bucketing<Vector>::distribute,
          TileLinker<Vector>::link,
          sum_density<Vector>,
          WalkPacket<WalkVector>::run_leaf};
}

}  // namespace torchfof
