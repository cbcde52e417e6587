// The backend (core/backend.h) for CUDA. Only `read`, `reduce` and `select` wait for the device.
#pragma once

#include <cuda_runtime.h>

#include <functional>
#include <vector>

#include "core/atomics.h"
#include "core/backend.h"

namespace torchfof {

// Lets a kernel take the address of an argument without a copy for each thread.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 700
#define TORCHFOF_IN_PLACE
#else
#define TORCHFOF_IN_PLACE __grid_constant__
#endif

inline constexpr int kBlock = 256;
inline constexpr int kWarp = 32;

__device__ inline int64_t thread_index() { return int64_t{blockIdx.x} * kBlock + threadIdx.x; }

template <class F>
__global__ void __launch_bounds__(kBlock) each_kernel(int64_t count, const TORCHFOF_IN_PLACE F f) {
  if (thread_index() < count) {
    f(thread_index());
  }
}

template <class T, class F, class Combine>
__global__ void __launch_bounds__(kBlock)
    reduce_kernel(int64_t count, T sum, const TORCHFOF_IN_PLACE F f, const Combine combine,
                  T* per_block) {
  __shared__ T sums[kBlock];
#pragma unroll 1
  for (int64_t i = thread_index(); i < count; i += int64_t{gridDim.x} * kBlock) {
    sum = combine(sum, f(i));
  }
  sums[threadIdx.x] = sum;
#pragma unroll 1
  for (unsigned half = kBlock / 2; half > 0; half /= 2) {
    __syncthreads();
    if (threadIdx.x < half) {
      sums[threadIdx.x] = combine(sums[threadIdx.x], sums[threadIdx.x + half]);
    }
  }
  if (threadIdx.x == 0) {
    per_block[blockIdx.x] = sums[0];
  }
}

// Writes keep(i) as one bit of `marks` for each index, and counts the set bits of each word.
template <class Keep>
__global__ void __launch_bounds__(kBlock)
    mark_kernel(int64_t count, const TORCHFOF_IN_PLACE Keep keep, uint32_t* marks, Index* counts) {
  const int64_t i = thread_index();
  const uint32_t word = __ballot_sync(~0U, i < count && keep(i));
  if (i < count && i % kWarp == 0) {
    marks[i / kWarp] = word;
    counts[i / kWarp] = __popc(word);
  }
}

// The members that call CUB are defined in backend.cu, so that CUB is compiled only once.
class CudaBackend {
 public:
  static constexpr bool kIsGpu = true;
  using Allocator = std::function<std::shared_ptr<void>(int64_t bytes)>;

  CudaBackend(int device, cudaStream_t stream, Allocator allocator);

  template <class T>
  Buffer<T> allocate(int64_t size) const {
    // The pointer is never null, because CUB treats a null scratch pointer as a query for its size.
    return {allocator_(max_of<int64_t>(size * sizeof(T), 1)), size};
  }

  template <class T>
  T read(const T* value) const {
    T result{};
    copy_out(&result, value, sizeof result);
    return result;
  }

  template <class F>
  void for_each(int64_t count, const F& f, int64_t /*grain*/ = 1) const {
    if (count > 0) {
      each_kernel<<<blocks_for(count), kBlock, 0, stream_>>>(count, f);
      check(cudaGetLastError());
    }
  }

  template <class F>
  void for_ranges(int64_t count, const F& f, int64_t /*grain*/ = 1) const {
    for_each(count, [=] TORCHFOF_HD(int64_t i) { f(i, i + 1); });
  }

  template <class T, class F, class Combine>
  T reduce(int64_t count, T init, const F& f, Combine combine) const {
    if (count <= 0) {
      return init;
    }
    const unsigned blocks = min_of(blocks_for(ceil_div(count, 8)), 512U);
    const auto per_block = allocate<T>(blocks);
    reduce_kernel<<<blocks, kBlock, 0, stream_>>>(count, init, f, combine, per_block.data());
    check(cudaGetLastError());
    std::vector<T> sums(blocks);
    copy_out(sums.data(), per_block.data(), blocks * sizeof(T));
    for (const T& sum : sums) {
      init = combine(init, sum);
    }
    return init;
  }

  template <class Keep>
  Buffer<Index> select(int64_t count, const Keep& keep) const {
    if (count <= 0) {
      return {};
    }
    const auto marks = allocate<uint32_t>(ceil_div(count, kWarp));
    const auto counts = allocate<Index>(marks.size());
    mark_kernel<<<blocks_for(count), kBlock, 0, stream_>>>(count, keep, marks.data(),
                                                           counts.data());
    check(cudaGetLastError());
    return marked_indices(marks, counts);
  }

  template <class Bin>
  Buffer<Index> histogram(int64_t count, int64_t bins, const Bin& bin) const {
    auto counts = full(*this, bins, Index{0});
    Index* bin_count = counts.data();
    for_each(count, [=] TORCHFOF_HD(int64_t i) {
      if (const int64_t value = bin(i); value >= 0) {
        atomic_add(bin_count[value], Index{1});
      }
    });
    return counts;
  }

  template <class T>
  void inclusive_scan(T* values, int64_t count) const;

  template <class Key>
  void sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const;

 private:
  static unsigned blocks_for(int64_t count) {
    return static_cast<unsigned>(ceil_div(count, kBlock));
  }

  static void check(cudaError_t status);
  void copy_out(void* to, const void* from, size_t bytes) const;
  Buffer<Index> marked_indices(const Buffer<uint32_t>& marks, const Buffer<Index>& counts) const;

  // Runs call(scratch, bytes) twice, as CUB requires: to get the scratch size, and to do the work.
  template <class Call>
  void with_scratch(const Call& call) const;

  cudaStream_t stream_;
  Allocator allocator_;
};

}  // namespace torchfof
