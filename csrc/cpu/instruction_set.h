// Selects the instruction set (AVX-512, AVX2 or portable) of the vectorized kernels at run time.
#pragma once

#include <string>
#include <vector>

// Code between these macros is compiled for the given target. Shared headers must be included
// before it, or the linker could pick a copy of their inline code that older CPUs cannot run.
#define TORCHFOF_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define TORCHFOF_BEGIN_TARGET(features) \
  TORCHFOF_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define TORCHFOF_END_TARGET TORCHFOF_PRAGMA(clang attribute pop)
#else
#define TORCHFOF_BEGIN_TARGET(features) \
  TORCHFOF_PRAGMA(GCC push_options) TORCHFOF_PRAGMA(GCC target(features))
#define TORCHFOF_END_TARGET TORCHFOF_PRAGMA(GCC pop_options)
#endif

namespace torchfof {

// Returns the instruction sets that this CPU supports, the fastest first.
std::vector<std::string> instruction_sets();

// The instruction set in use is the fastest, unless a test or a benchmark chose another.
std::string instruction_set();
void use_instruction_set(const std::string& name);

struct VectorKernels;
const VectorKernels& vector_kernels();

}  // namespace torchfof
