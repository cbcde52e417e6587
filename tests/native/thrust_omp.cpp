// The CUDA pipeline on Thrust's OpenMP system, as the operators torch.ops.torchfof_omp.
//
// Scratch behaves as device memory would: it starts out as garbage, the host faults on it outside a
// launch, and so does a kernel that runs off its end.
#include <omp.h>
#include <sys/mman.h>
#include <thrust/sort.h>
#include <thrust/system/omp/execution_policy.h>

#include <cstring>
#include <map>

#include "cuda/cells.h"
#include "ops/kernels.h"
#include "ops/schemas.h"

namespace torchfof {
namespace {

constexpr size_t kPage = 4096;
constexpr int kThreads = 5;
int64_t peak_bytes = 0;

class OpenMpDevice {
 public:
  explicit OpenMpDevice(Tensor like) : like_(std::move(like)), backend_(*this) { peak_bytes = 0; }

  ThrustBackend<OpenMpDevice>& backend() { return backend_; }

  Tensor output(const Shape& shape, ScalarType type) {
    Tensor tensor = torch::stable::new_empty(like_, shape, type);
    const size_t bytes = tensor.numel() * tensor.element_size();
    std::fill_n(static_cast<char*>(tensor.mutable_data_ptr()), bytes, 0x5a);
    account(static_cast<int64_t>(bytes));
    return tensor;
  }

  std::shared_ptr<void> allocate(size_t bytes) {
    const size_t usable = (bytes / kPage + 1) * kPage;
    auto* pages = static_cast<char*>(
        mmap(nullptr, usable + kPage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    if (pages == MAP_FAILED) {
      throw std::bad_alloc();
    }
    std::memset(pages, 0x5a, usable);
    mprotect(pages, usable + kPage, PROT_NONE);
    live_[pages] = usable;
    account(static_cast<int64_t>(bytes));
    return {pages + (usable - bytes) / 16 * 16, [=, this](void* /*data*/) {
              account(-static_cast<int64_t>(bytes));
              live_.erase(pages);
              munmap(pages, usable + kPage);
            }};
  }

  template <class Work>
  void run(const Work& work) {
    const int before = omp_get_max_threads();
    omp_set_num_threads(std::max(kThreads, omp_get_num_procs() + 1));
    protect(PROT_READ | PROT_WRITE);
    work(thrust::omp::par);
    protect(PROT_NONE);
    omp_set_num_threads(before);
  }

  void copy_in(void* to, const void* from, size_t bytes) {
    run([&](auto /*policy*/) { std::memcpy(to, from, bytes); });
  }

  void copy_out(void* to, const void* from, size_t bytes) { copy_in(to, from, bytes); }

  // As CUB does: it sees only `bits` of a key, and may leave the result in either pair of arrays.
  template <class Key>
  bool sort_pairs(Key* keys, Key* spare_keys, Index* values, Index* spare_values, int64_t count,
                  int bits) {
    const bool moves = bits % 2 == 1;
    const auto before = [unused = 8 * sizeof(Key) - bits](Key a, Key b) {
      return static_cast<Key>(a << unused) < static_cast<Key>(b << unused);
    };
    run([&](auto policy) {
      thrust::stable_sort_by_key(policy, keys, keys + count, values, before);
      if (moves) {
        std::swap_ranges(keys, keys + count, spare_keys);
        std::swap_ranges(values, values + count, spare_values);
      }
    });
    return moves;
  }

 private:
  void account(int64_t bytes) {
    held_ += bytes;
    peak_bytes = std::max(peak_bytes, held_);
  }

  void protect(int access) const {
    for (const auto& [pages, bytes] : live_) {
      mprotect(pages, bytes, access);
    }
  }

  Tensor like_;
  std::map<char*, size_t> live_;
  int64_t held_ = 0;
  ThrustBackend<OpenMpDevice> backend_;
};

}  // namespace

STABLE_TORCH_LIBRARY(torchfof_omp, library) { define_operators(library); }
STABLE_TORCH_LIBRARY_IMPL(torchfof_omp, CPU, library) { register_kernels<OpenMpDevice>(library); }

}  // namespace torchfof

// Of the last operator: its scratch and outputs, without the scratch of Thrust and CUB themselves.
extern "C" __attribute__((visibility("default"))) int64_t torchfof_peak_bytes() {
  return torchfof::peak_bytes;
}
