// The part of the vector type that the compiler's own vector extension covers on every CPU.
#pragma once

#include "cpu/cells/bucket.h"
#include "cpu/cells/run_sums.h"
#include "cpu/cells/sweep.h"

namespace torchfof {

template <class FloatVector, class IntVector>
struct VectorBase {
  using Floats = FloatVector;
  using Ints = IntVector;
  static constexpr int kLanes = sizeof(Floats) / sizeof(float);

  static Floats load(const float* source) { return load_as<Floats>(source); }
  static Ints load(const int32_t* source) { return load_as<Ints>(source); }
  static void store(float* target, Floats values) { std::memcpy(target, &values, sizeof values); }
  static void store(int32_t* target, Ints values) { std::memcpy(target, &values, sizeof values); }
  static Floats splat(float value) { return value - Floats{}; }
  static Ints splat(int32_t value) { return value - Ints{}; }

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

  // For |x| < 2^51. Unlike std::floor, this vectorizes on every instruction set.
  static double floor(double x) {
    constexpr double kRounder = 0x1.8p52;
    return ((x - 0.5) + kRounder) - kRounder;
  }

 private:
  template <class Result>
  static Result load_as(const void* source) {
    Result values;
    std::memcpy(&values, source, sizeof values);
    return values;
  }
};

template <class Vector>
constexpr CellKernels kernels_for(const char* name) {
  return {name,
          Bucketing<Vector>::bounds,
          Bucketing<Vector>::count,
          Bucketing<Vector>::scatter,
          SlabSweep<Vector>::link,
          sum_runs<Vector>};
}

}  // namespace torchfof
