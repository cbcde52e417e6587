// The vectorized kernels for any CPU: SSE2 or NEON, as the compiler chooses.
#include "cpu/simd.h"

namespace torchfof {
namespace {

using Floats4 = float __attribute__((vector_size(16)));
using Ints4 = int32_t __attribute__((vector_size(16)));

struct Portable : SimdBase<Floats4, Ints4> {
  static Floats fma(Floats a, Floats b, Floats c) { return a * b + c; }
  static bool any(Ints mask) { return (mask[0] | mask[1] | mask[2] | mask[3]) != 0; }
  static Ints min_where(Ints mask, Ints a, Ints b) { return (mask & (b < a)) != 0 ? b : a; }

  static uint32_t bits(Ints mask) {
#ifdef __SSE__
    return __builtin_ia32_movmskps(reinterpret_cast<Floats>(mask));
#else
    const Ints weights = mask & Ints{1, 2, 4, 8};
    return weights[0] + weights[1] + weights[2] + weights[3];
#endif
  }

  static Ints permute(Ints values, Ints lanes) {
    lanes &= 3;
    return Ints{values[lanes[0]], values[lanes[1]], values[lanes[2]], values[lanes[3]]};
  }
};

// Tree walks fuse multiply and add wherever the CPU can. An x86 CPU without AVX2 cannot.
struct PortableFused : Portable {
#ifndef __x86_64__
  static Floats fma(Floats a, Floats b, Floats c) {
    return Floats{fmaf(a[0], b[0], c[0]), fmaf(a[1], b[1], c[1]), fmaf(a[2], b[2], c[2]),
                  fmaf(a[3], b[3], c[3])};
  }
#endif
};

constexpr VectorKernels kKernels = kernels_for<Portable, PortableFused>("portable");

}  // namespace

const VectorKernels& portable_kernels() { return kKernels; }

}  // namespace torchfof
