// The thread pool under the CPU backend. The extension implements it with PyTorch's threads.
#pragma once

#include <functional>

namespace torchfof {

int thread_count();

// Calls work(0) ... work(workers - 1), possibly at once, and returns when all are done.
// `work` does not throw.
void run_workers(int workers, const std::function<void(int)>& work);

}  // namespace torchfof
