// Defines the operators, and runs them on PyTorch's CPU threads.
#include "cpu/host_backend.h"
#include "ops/kernels.h"
#include "ops/schemas.h"

namespace torchfof {

int thread_count() { return static_cast<int>(torch::stable::get_num_threads()); }

void run_workers(int workers, const std::function<void(int)>& work) {
  torch::stable::parallel_for(0, workers, 1, [&](int64_t begin, int64_t end) {
    for (int64_t worker = begin; worker < end; ++worker) {
      work(static_cast<int>(worker));
    }
  });
}

namespace {

class CpuDevice {
 public:
  explicit CpuDevice(Tensor like) : like_(std::move(like)) {}

  HostBackend& backend() { return backend_; }

  Tensor output(const Shape& shape, ScalarType type) const {
    Tensor tensor = torch::stable::new_empty(like_, shape, type);
    prefer_huge_pages(tensor.mutable_data_ptr(), tensor.numel() * tensor.element_size());
    return tensor;
  }

 private:
  Tensor like_;
  HostBackend backend_;
};

}  // namespace

STABLE_TORCH_LIBRARY(torchfof, library) { define_operators(library); }
STABLE_TORCH_LIBRARY_IMPL(torchfof, CPU, library) { register_kernels<CpuDevice>(library); }

}  // namespace torchfof
