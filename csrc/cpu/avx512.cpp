// The vectorized kernels for AVX-512.
#ifdef __x86_64__

#include <immintrin.h>

#include "cpu/cells/layout.h"
#include "cpu/instruction_set.h"

TORCHFOF_BEGIN_TARGET("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi,bmi2")

#include "cpu/simd.h"

namespace torchfof {
namespace {

using Floats16 = float __attribute__((vector_size(64)));
using Ints16 = int32_t __attribute__((vector_size(64)));

struct Avx512 : SimdBase<Floats16, Ints16> {
  static __m512i raw(Ints values) { return reinterpret_cast<__m512i>(values); }

  static Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
  static __mmask16 less(Floats a, Floats b) { return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ); }
  static __mmask16 less(Ints a, Ints b) { return _mm512_cmplt_epi32_mask(raw(a), raw(b)); }
  static __mmask16 differ(Ints a, Ints b) { return _mm512_cmpneq_epi32_mask(raw(a), raw(b)); }
  static uint32_t bits(__mmask16 mask) { return mask; }
  static bool any(Ints mask) { return _mm512_movepi32_mask(raw(mask)) != 0; }

  static Ints min_where(__mmask16 mask, Ints a, Ints b) {
    return reinterpret_cast<Ints>(_mm512_mask_min_epi32(raw(a), mask, raw(a), raw(b)));
  }

  static void pack(int32_t* target, Ints values, uint32_t bits) {
    store(target, reinterpret_cast<Ints>(_mm512_maskz_compress_epi32(bits, raw(values))));
  }

  static Ints permute(Ints values, Ints lanes) {
    return reinterpret_cast<Ints>(_mm512_maskz_permutexvar_epi32(0xffff, raw(lanes), raw(values)));
  }
};

constexpr VectorKernels kKernels = kernels_for<Avx512>("avx512");

}  // namespace
}  // namespace torchfof

TORCHFOF_END_TARGET

const torchfof::VectorKernels& torchfof::avx512_kernels() { return kKernels; }

#endif
