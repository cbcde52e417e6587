// The launch layer: the only code that cannot run without a GPU.
//
// Everything is queued on PyTorch's current stream. PyTorch's allocator reuses a freed block only
// on the stream that it was taken on, so scratch may be freed while kernels that use it are queued.
#pragma once

#include <cuda_runtime.h>
#include <thrust/system/cuda/execution_policy.h>
#include <torch/csrc/inductor/aoti_torch/c/shim.h>
#include <torch/csrc/stable/accelerator.h>

#include <cub/device/device_radix_sort.cuh>
#include <unordered_map>

#include "cuda/thrust_backend.h"
#include "ops/tensors.h"

namespace torchfof {

inline void check_cuda(cudaError_t status) {
  if (status != cudaSuccess) {
    const bool wrong_gpu = status == cudaErrorNoKernelImageForDevice ||
                           status == cudaErrorUnsupportedPtxVersion ||
                           status == cudaErrorJitCompilerNotFound;
    throw std::runtime_error(
        std::string("CUDA error: ") + cudaGetErrorString(status) +
        (wrong_gpu ? "; reinstall torchfof with this GPU in TORCH_CUDA_ARCH_LIST" : ""));
  }
}

// Both the Device of ops/tensors.h and the System of thrust_backend.h, for one call of an operator.
class CudaDevice {
 public:
  explicit CudaDevice(const Tensor& like) : like_(like), guard_(index_of(like)), backend_(*this) {
    void* stream = nullptr;
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(like.get_device_index(), &stream));
    stream_ = static_cast<cudaStream_t>(stream);
    // PyTorch may put off making a device current, and this library has its own CUDA runtime.
    check_cuda(cudaSetDevice(like.get_device_index()));
  }

  CudaDevice(const CudaDevice&) = delete;
  CudaDevice& operator=(const CudaDevice&) = delete;

  ThrustBackend<CudaDevice>& backend() { return backend_; }

  Tensor output(const Shape& shape, ScalarType type) const {
    try {
      return torch::stable::new_empty(like_, shape, type);
    } catch (const std::runtime_error& error) {
      // The stable ABI loses the error's type, and before PyTorch 2.13 its text too.
      throw std::runtime_error(
          std::string("CUDA out of memory, most likely; free some, or work in slabs (") +
          error.what() + ")");
    }
  }

  std::shared_ptr<void> allocate(size_t bytes) const {
    // Never empty: CUB takes null scratch for a question about its size.
    const auto size = static_cast<int64_t>(greater<size_t>(bytes, 1));
    const auto owner = std::make_shared<Tensor>(output({size}, ScalarType::Byte));
    return {owner, owner->mutable_data_ptr()};
  }

  template <class Work>
  void run(const Work& work) const {
    ThrustAllocator allocator{this, {}};
    try {
      work(thrust::cuda::par_nosync(allocator).on(stream_));
    } catch (const thrust::system_error& error) {
      cudaGetLastError();  // or the next call would report it again
      check_cuda(static_cast<cudaError_t>(error.code().value()));
      throw;
    }
    check_cuda(cudaGetLastError());
  }

  void copy_in(void* to, const void* from, size_t bytes) const {
    check_cuda(cudaMemcpyAsync(to, from, bytes, cudaMemcpyHostToDevice, stream_));
    check_cuda(cudaStreamSynchronize(stream_));
  }

  void copy_out(void* to, const void* from, size_t bytes) const {
    check_cuda(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToHost, stream_));
    check_cuda(cudaStreamSynchronize(stream_));
  }

  // CUB, unlike Thrust, can skip the key's unused bits and needs no third copy.
  template <class Key>
  bool sort_pairs(Key* keys, Key* spare_keys, Index* values, Index* spare_values, int64_t count,
                  int bits) const {
    cub::DoubleBuffer<Key> both_keys(keys, spare_keys);
    cub::DoubleBuffer<Index> both_values(values, spare_values);
    size_t bytes = 0;
    const auto sort = [&](void* scratch) {
      check_cuda(cub::DeviceRadixSort::SortPairs(scratch, bytes, both_keys, both_values, count, 0,
                                                 bits, stream_));
    };
    sort(nullptr);
    sort(allocate(bytes).get());
    return both_keys.Current() == spare_keys;
  }

 private:
  struct ThrustAllocator {
    using value_type = char;

    const CudaDevice* device;
    std::unordered_map<char*, std::shared_ptr<void>> held;

    char* allocate(std::ptrdiff_t bytes) {
      std::shared_ptr<void> memory = device->allocate(bytes);
      auto* address = static_cast<char*>(memory.get());
      held[address] = std::move(memory);
      return address;
    }

    void deallocate(char* address, size_t /*bytes*/) { held.erase(address); }
  };

  static int32_t index_of(const Tensor& tensor) {
    require(tensor.is_cuda(), "the tensors are on different devices; move them to one with .to");
    return tensor.get_device_index();
  }

  Tensor like_;
  torch::stable::accelerator::DeviceGuard guard_;
  cudaStream_t stream_ = nullptr;
  ThrustBackend<CudaDevice> backend_;
};

}  // namespace torchfof
