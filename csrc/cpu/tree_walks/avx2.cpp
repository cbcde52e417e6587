// The walks of bound/tree_walks.h for AVX2.
#ifdef __x86_64__

#include <immintrin.h>

#include "bound/list_trees.h"
#include "cpu/instruction_set.h"

TORCHFOF_BEGIN_TARGET("avx2,fma,bmi,bmi2")

#include "bound/tree_walks.h"

namespace torchfof {
namespace {

struct Avx2Lanes {
  using Floats = float __attribute__((vector_size(32)));
  using Ints = int32_t __attribute__((vector_size(32)));
  static Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
  static bool any(Ints holds) { return _mm256_movemask_ps(reinterpret_cast<__m256>(holds)) != 0; }
};

void run(const TreeWalk& walk, int64_t leaf) { WalkPacket<Avx2Lanes>::run_leaf(walk, leaf); }

}  // namespace
}  // namespace torchfof

TORCHFOF_END_TARGET

void torchfof::walk_leaf_avx2(const TreeWalk& walk, int64_t leaf) { run(walk, leaf); }

#endif
