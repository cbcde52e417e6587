// Which version of the vector kernels runs.
#pragma once

#include <string>
#include <vector>

namespace torchfof {

// Those that this CPU can run, the fastest first.
std::vector<std::string> instruction_sets();

// The fastest, unless a test or a benchmark chose another.
std::string instruction_set();
void use_instruction_set(const std::string& name);

struct CellKernels;
const CellKernels& cell_kernels();

}  // namespace torchfof
