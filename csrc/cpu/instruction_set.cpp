// Detects which instruction sets this CPU supports, and remembers the one in use.
#include "cpu/instruction_set.h"

#include <stdexcept>

#include "cpu/cells/layout.h"

namespace torchfof {
namespace {

std::vector<const VectorKernels*> supported() {
  std::vector<const VectorKernels*> kernels;
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                    __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    kernels.push_back(&avx512_kernels());
  }
  if (avx2) {
    kernels.push_back(&avx2_kernels());
  }
#endif
  kernels.push_back(&portable_kernels());
  return kernels;
}

std::atomic<const VectorKernels*>& chosen() {
  static std::atomic<const VectorKernels*> kernels{supported().front()};
  return kernels;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const VectorKernels* kernels : supported()) {
    names.emplace_back(kernels->name);
  }
  return names;
}

std::string instruction_set() { return vector_kernels().name; }

void use_instruction_set(const std::string& name) {
  for (const VectorKernels* kernels : supported()) {
    if (name == kernels->name) {
      chosen() = kernels;
      return;
    }
  }
  throw std::invalid_argument("this CPU cannot run the '" + name + "' kernels");
}

const VectorKernels& vector_kernels() { return *chosen(); }

LeafWalk leaf_walk() { return vector_kernels().walk_leaf; }

}  // namespace torchfof
