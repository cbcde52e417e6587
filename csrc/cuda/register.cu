// Runs the operators on CUDA.
#include "cuda/cells.h"
#include "cuda/launch.cuh"
#include "ops/kernels.h"

namespace torchfof {

STABLE_TORCH_LIBRARY_IMPL(torchfof, CUDA, library) { register_kernels<CudaDevice>(library); }

}  // namespace torchfof
