// The vectorized kernels for AVX2.
#ifdef __x86_64__

#include <immintrin.h>

#include "cpu/cells/layout.h"
#include "cpu/instruction_set.h"

TORCHFOF_BEGIN_TARGET("avx2,fma,bmi,bmi2")

#include "cpu/simd.h"

namespace torchfof {
namespace {

using Floats8 = float __attribute__((vector_size(32)));
using Ints8 = int32_t __attribute__((vector_size(32)));

struct Avx2 : SimdBase<Floats8, Ints8> {
  static __m256i raw(Ints values) { return reinterpret_cast<__m256i>(values); }

  static Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
  static uint32_t bits(Ints mask) { return _mm256_movemask_ps(reinterpret_cast<__m256>(mask)); }
  static bool any(Ints mask) { return bits(mask) != 0; }

  // Labels are not negative, so a lane outside the mask can become the largest unsigned value.
  static Ints min_where(Ints mask, Ints a, Ints b) {
    return reinterpret_cast<Ints>(_mm256_min_epu32(raw(a), raw(b | ~mask)));
  }

  static Ints permute(Ints values, Ints lanes) {
    return reinterpret_cast<Ints>(_mm256_permutevar8x32_epi32(raw(values), raw(lanes)));
  }
};

constexpr VectorKernels kKernels = kernels_for<Avx2>("avx2");

}  // namespace
}  // namespace torchfof

TORCHFOF_END_TARGET

const torchfof::VectorKernels& torchfof::avx2_kernels() { return kKernels; }

#endif
