// The CUDA backend's calls to the runtime and to CUB.
#include <cub/device/device_radix_sort.cuh>
#include <cub/device/device_scan.cuh>
#include <stdexcept>
#include <string>

#include "cuda/backend.cuh"

namespace torchfof {
namespace {

struct WriteMarked {
  const uint32_t* marks;
  const Index* ends;
  Index* indices;

  __device__ void operator()(int64_t i) const {
    if (const uint32_t from_here = marks[i / kWarp] >> (i % kWarp); (from_here & 1) != 0) {
      indices[ends[i / kWarp] - __popc(from_here)] = static_cast<Index>(i);
    }
  }
};

}  // namespace

CudaBackend::CudaBackend(int device, cudaStream_t stream, Allocator allocator)
    : stream_(stream), allocator_(std::move(allocator)) {
  // PyTorch may put off making a device current, and this library has its own CUDA runtime.
  check(cudaSetDevice(device));
}

void CudaBackend::check(cudaError_t status) {
  if (status != cudaSuccess) {
    cudaGetLastError();  // clears the error, which the next launch would report again
    const bool wrong_gpu = status == cudaErrorNoKernelImageForDevice ||
                           status == cudaErrorUnsupportedPtxVersion ||
                           status == cudaErrorJitCompilerNotFound;
    throw std::runtime_error(
        std::string("CUDA error: ") + cudaGetErrorString(status) +
        (wrong_gpu ? "; reinstall torchfof with this GPU in TORCH_CUDA_ARCH_LIST" : ""));
  }
}

void CudaBackend::copy_out(void* to, const void* from, size_t bytes) const {
  check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToHost, stream_));
  check(cudaStreamSynchronize(stream_));
}

template <class Call>
void CudaBackend::with_scratch(const Call& call) const {
  size_t bytes = 0;
  check(call(nullptr, bytes));
  check(call(allocate<char>(static_cast<int64_t>(bytes)).data(), bytes));
}

template <class T>
void CudaBackend::inclusive_scan(T* values, int64_t count) const {
  with_scratch([&](void* scratch, size_t& bytes) {
    return cub::DeviceScan::InclusiveSum(scratch, bytes, values, values, count, stream_);
  });
}

template <class Key>
void CudaBackend::sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const {
  if (keys.size() < 2 || bits == 0) {
    return;
  }
  auto scratch_keys = allocate<Key>(keys.size());
  auto scratch_values = allocate<Index>(keys.size());
  cub::DoubleBuffer<Key> both_keys(keys.data(), scratch_keys.data());
  cub::DoubleBuffer<Index> both_values(values.data(), scratch_values.data());
  with_scratch([&](void* scratch, size_t& bytes) {
    return cub::DeviceRadixSort::SortPairs(scratch, bytes, both_keys, both_values, keys.size(), 0,
                                           bits, stream_);
  });
  if (both_keys.Current() == scratch_keys.data()) {
    keys = std::move(scratch_keys);
    values = std::move(scratch_values);
  }
}

template void CudaBackend::inclusive_scan(Index*, int64_t) const;
template void CudaBackend::inclusive_scan(int64_t*, int64_t) const;
template void CudaBackend::sort_pairs(Buffer<uint32_t>&, Buffer<Index>&, int) const;
template void CudaBackend::sort_pairs(Buffer<uint64_t>&, Buffer<Index>&, int) const;

Buffer<Index> CudaBackend::marked_indices(const Buffer<uint32_t>& marks,
                                          const Buffer<Index>& counts) const {
  inclusive_scan(counts.data(), counts.size());
  auto indices = allocate<Index>(read(counts.data() + counts.size() - 1));
  for_each(indices.size() > 0 ? marks.size() * kWarp : 0,
           WriteMarked{marks.data(), counts.data(), indices.data()});
  return indices;
}

}  // namespace torchfof
