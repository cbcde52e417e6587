// The walks of bound/tree_walks.h for any CPU, and the choice among the instruction sets.
#include "bound/tree_walks.h"
#include "cpu/instruction_set.h"

namespace torchfof {
namespace {

struct PortableLanes {
  using Floats = float __attribute__((vector_size(16)));
  using Ints = int32_t __attribute__((vector_size(16)));

  static Floats fma(Floats a, Floats b, Floats c) {
#ifdef __x86_64__
    return a * b + c;  // an x86 CPU without AVX2 has no fused multiply-add
#else
    return Floats{fmaf(a[0], b[0], c[0]), fmaf(a[1], b[1], c[1]), fmaf(a[2], b[2], c[2]),
                  fmaf(a[3], b[3], c[3])};
#endif
  }

  static bool any(Ints holds) { return (holds[0] | holds[1] | holds[2] | holds[3]) != 0; }
};

}  // namespace

LeafWalk leaf_walk() {
#ifdef __x86_64__
  if (const std::string name = instruction_set(); name != "portable") {
    return name == "avx512" ? walk_leaf_avx512 : walk_leaf_avx2;
  }
#endif
  return WalkPacket<PortableLanes>::run_leaf;
}

}  // namespace torchfof
