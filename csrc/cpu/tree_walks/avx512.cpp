// The walks of bound/tree_walks.h for AVX-512.
#ifdef __x86_64__

#include <immintrin.h>

#include "bound/list_trees.h"
#include "cpu/instruction_set.h"

TORCHFOF_BEGIN_TARGET("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi,bmi2")

#include "bound/tree_walks.h"

namespace torchfof {
namespace {

struct Avx512Lanes {
  using Floats = float __attribute__((vector_size(64)));
  using Ints = int32_t __attribute__((vector_size(64)));
  static Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
  static bool any(Ints holds) {
    return _mm512_movepi32_mask(reinterpret_cast<__m512i>(holds)) != 0;
  }
};

void run(const TreeWalk& walk, int64_t leaf) { WalkPacket<Avx512Lanes>::run_leaf(walk, leaf); }

}  // namespace
}  // namespace torchfof

TORCHFOF_END_TARGET

void torchfof::walk_leaf_avx512(const TreeWalk& walk, int64_t leaf) { run(walk, leaf); }

#endif
