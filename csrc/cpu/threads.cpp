// Runs the host backend on PyTorch's threads.
#include "cpu/threads.h"

#include <torch/csrc/stable/ops.h>

namespace torchfof {

int thread_count() { return static_cast<int>(torch::stable::get_num_threads()); }

void run_workers(int workers, const std::function<void(int)>& work) {
  torch::stable::parallel_for(0, workers, 1, [&](int64_t begin, int64_t end) {
    for (int64_t worker = begin; worker < end; ++worker) {
      work(static_cast<int>(worker));
    }
  });
}

}  // namespace torchfof
