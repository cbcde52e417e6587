// What one source adds to the kernel sums of one query point, and to their derivatives.
//
// With d the offset from the query to the source in kernel radii, u = max(1 - d^2, 0), w the
// source's weight and dv its velocity less the query's, the sums are those of
//
//   w u^2 times (1, d, dv, dv^2, u, u^6).
//
// Each term and its slope vanish at the kernel's edge, so the sums have continuous derivatives.
// `Value` is a number, or a vector of numbers with a lane for each of several pairs.
#pragma once

#include "core/portable.h"

namespace torchfof {

// The channels of a point; a query's weight is not used. Tangents, or gradients of the sums, follow
// them where a pass needs those.
enum PointChannel : uint8_t { kPosition = 0, kVelocity = 3, kWeight = 6, kPointChannels };
enum KernelSum : uint8_t {
  kMass = 0,
  kOffset = 1,
  kFlow = 4,
  kSquaredSpeed = 7,
  kInnerMass,
  kCoreMass,
  kKernelSums
};

template <class Value>
struct KernelPair {
  Value d[3];
  Value dv[3];
  Value dv2{};
  Value u;
  Value u2;
  Value u6;

  TORCHFOF_HD TORCHFOF_INLINE KernelPair(const Value* query, const Value* source) {
    Value inside = Value{} + 1;
    for (int axis = 0; axis < 3; ++axis) {
      d[axis] = source[kPosition + axis] - query[kPosition + axis];
      dv[axis] = source[kVelocity + axis] - query[kVelocity + axis];
      inside -= d[axis] * d[axis];
      dv2 += dv[axis] * dv[axis];
    }
    u = inside > 0 ? inside : Value{};
    u2 = u * u;
    u6 = u2 * u2 * u2;
  }

  // Adds `scale` times (1, d, dv, dv^2, u, u^6).
  TORCHFOF_HD TORCHFOF_INLINE void add_terms(const Value& scale, Value* sums) const {
    sums[kMass] += scale;
    for (int axis = 0; axis < 3; ++axis) {
      sums[kOffset + axis] += scale * d[axis];
      sums[kFlow + axis] += scale * dv[axis];
    }
    sums[kSquaredSpeed] += scale * dv2;
    sums[kInnerMass] += scale * u;
    sums[kCoreMass] += scale * u6;
  }
};

// A pass gives each point of one set the total of `add` over its neighbors in another set. It
// states the channels of both sets, and those of the total.
struct SumsPass {
  static constexpr int kOwn = kPointChannels;
  static constexpr int kOther = kPointChannels;
  static constexpr int kTotals = kKernelSums;

  template <class Value>
  TORCHFOF_HD TORCHFOF_INLINE static void add(const Value* query, const Value* source,
                                              Value* sums) {
    const KernelPair<Value> pair(query, source);
    pair.add_terms(source[kWeight] * pair.u2, sums);
  }
};

// Forward mode. Both sets have a tangent for each channel.
struct TangentPass {
  static constexpr int kOwn = 2 * kPointChannels;
  static constexpr int kOther = 2 * kPointChannels;
  static constexpr int kTotals = kKernelSums;

  template <class Value>
  TORCHFOF_HD TORCHFOF_INLINE static void add(const Value* query, const Value* source,
                                              Value* tangents) {
    const KernelPair<Value> pair(query, source);
    const Value* query_tangent = query + kPointChannels;
    const Value* source_tangent = source + kPointChannels;
    const Value scale = source[kWeight] * pair.u2;
    Value tangent_u{};
    for (int axis = 0; axis < 3; ++axis) {
      const Value tangent_d = source_tangent[kPosition + axis] - query_tangent[kPosition + axis];
      const Value tangent_dv = source_tangent[kVelocity + axis] - query_tangent[kVelocity + axis];
      tangent_u -= 2 * pair.d[axis] * tangent_d;
      tangents[kOffset + axis] += scale * tangent_d;
      tangents[kFlow + axis] += scale * tangent_dv;
      tangents[kSquaredSpeed] += 2 * scale * pair.dv[axis] * tangent_dv;
    }
    tangents[kInnerMass] += scale * tangent_u;
    tangents[kCoreMass] += 6 * scale * pair.u2 * pair.u2 * pair.u * tangent_u;
    pair.add_terms(source_tangent[kWeight] * pair.u2 + 2 * source[kWeight] * pair.u * tangent_u,
                   tangents);
  }
};

// Reverse mode, for the queries or for the sources. A query has the gradient of each of its sums.
template <bool kOfSources>
struct GradientPass {
  static constexpr int kQueryChannels = int{kPointChannels} + int{kKernelSums};
  static constexpr int kOwn = kOfSources ? int{kPointChannels} : kQueryChannels;
  static constexpr int kOther = kOfSources ? kQueryChannels : int{kPointChannels};
  static constexpr int kTotals = kPointChannels;

  template <class Value>
  TORCHFOF_HD TORCHFOF_INLINE static void add(const Value* own, const Value* other, Value* grad) {
    const Value* query = kOfSources ? other : own;
    const Value* source = kOfSources ? own : other;
    const Value* grad_sums = query + kPointChannels;
    const KernelPair<Value> pair(query, source);
    Value plain = grad_sums[kMass] + grad_sums[kSquaredSpeed] * pair.dv2;
    for (int axis = 0; axis < 3; ++axis) {
      plain += grad_sums[kOffset + axis] * pair.d[axis] + grad_sums[kFlow + axis] * pair.dv[axis];
    }
    const Value inner = grad_sums[kInnerMass] * pair.u;
    const Value core = grad_sums[kCoreMass] * pair.u6;
    const Value weight = kOfSources ? source[kWeight] : -source[kWeight];
    const Value grad_u = weight * pair.u * (2 * plain + 3 * inner + 8 * core);
    const Value scale = weight * pair.u2;
    for (int axis = 0; axis < 3; ++axis) {
      grad[kPosition + axis] += scale * grad_sums[kOffset + axis] - 2 * grad_u * pair.d[axis];
      grad[kVelocity + axis] +=
          scale * (grad_sums[kFlow + axis] + 2 * grad_sums[kSquaredSpeed] * pair.dv[axis]);
    }
    if constexpr (kOfSources) {
      grad[kWeight] += pair.u2 * (plain + inner + core);
    }
  }
};

}  // namespace torchfof
