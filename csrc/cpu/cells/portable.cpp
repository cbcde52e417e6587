// The linked-cell kernels for any CPU: SSE2 or NEON, as the compiler chooses.
#include "cpu/cells/simd.h"

namespace torchfof {
namespace {

using Floats4 = float __attribute__((vector_size(16)));
using Ints4 = int32_t __attribute__((vector_size(16)));

struct Portable : SimdBase<Floats4, Ints4> {
  static Floats fma(Floats a, Floats b, Floats c) { return a * b + c; }
  static Ints less(Floats a, Floats b) { return a < b; }
  static Ints less(Ints a, Ints b) { return a < b; }
  static Ints differ(Ints a, Ints b) { return a != b; }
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

constexpr CellKernels kKernels = kernels_for<Portable>("portable");

}  // namespace

const CellKernels& portable_kernels() { return kKernels; }

}  // namespace torchfof
