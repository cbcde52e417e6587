// The device (CPU or CUDA) that a file of operators is compiled for, and operator registration.
//
// A Device is built from an operator's first tensor, and gives backend() and output(shape, dtype).
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <string>
#include <vector>

#ifdef __CUDACC__
#include <torch/csrc/stable/accelerator.h>

#include "cuda/backend.cuh"
#else
#include "cpu/host_backend.h"
#endif

namespace torchfof {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using Shape = std::vector<int64_t>;

#ifdef __CUDACC__

inline int32_t device_index_of(const Tensor& tensor) {
  if (!tensor.is_cuda()) {
    throw std::invalid_argument("the tensors are on different devices; move them to one with .to");
  }
  return tensor.get_device_index();
}

inline cudaStream_t stream_of(const Tensor& tensor) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device_index_of(tensor), &stream));
  return static_cast<cudaStream_t>(stream);
}

// If the device still works, the cause was lack of memory. _ops/library.py matches this text.
inline void throw_if_out_of_memory(const Tensor& like, size_t /*bytes*/) {
  if (cudaStreamSynchronize(stream_of(like)) == cudaSuccess) {
    throw std::runtime_error("CUDA out of memory; free some, or work in slabs");
  }
}

#else

// Asks for the same amount again, which throws std::bad_alloc if it is not to be had.
inline void throw_if_out_of_memory(const Tensor& /*like*/, size_t bytes) { allocate_host(bytes); }

#endif

// The stable ABI loses the type and text of PyTorch's errors, so when `allocate` fails to make a
// tensor of this shape and type on the device of `like`, the cause has to be found again.
template <class Allocate>
Tensor checked_allocation(const Tensor& like, const Shape& shape, ScalarType type,
                          const Allocate& allocate) {
  try {
    return allocate();
  } catch (const std::runtime_error&) {
    auto bytes = static_cast<double>(torch::stable::new_empty(like, {0}, type).element_size());
    for (const int64_t size : shape) {
      if (size < 0) {
        throw;
      }
      bytes *= static_cast<double>(size);
    }
    throw_if_out_of_memory(like, static_cast<size_t>(min_of(bytes, 0x1p62)));
    throw;
  }
}

TORCHFOF_NOINLINE inline Tensor empty_tensor(const Tensor& like, const Shape& shape,
                                             ScalarType type) {
  return checked_allocation(like, shape, type,
                            [&] { return torch::stable::new_empty(like, shape, type); });
}

#ifdef __CUDACC__

// Work is queued on PyTorch's current stream. Its allocator reuses a freed block only on the stream
// that it was taken on, so scratch may be freed while kernels that use it are queued.
class Device {
 public:
  explicit Device(const Tensor& like)
      : like_(like),
        guard_(device_index_of(like)),
        backend_(device_index_of(like), stream_of(like), [this](int64_t bytes) {
          const auto owner = std::make_shared<Tensor>(output({bytes}, ScalarType::Byte));
          return std::shared_ptr<void>(owner, owner->mutable_data_ptr());
        }) {}

  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;

  CudaBackend& backend() { return backend_; }

  Tensor output(const Shape& shape, ScalarType type) const {
    return empty_tensor(like_, shape, type);
  }

 private:
  Tensor like_;
  torch::stable::accelerator::DeviceGuard guard_;
  CudaBackend backend_;
};

// _ops/library.py forwards CUDA tensors from torchfof's operators to these.
#define TORCHFOF_NAMESPACE torchfof_cuda
#define TORCHFOF_DISPATCH_KEY CUDA

#else

class Device {
 public:
  explicit Device(Tensor like) : like_(std::move(like)) {}

  HostBackend& backend() { return backend_; }

  TORCHFOF_NOINLINE Tensor output(const Shape& shape, ScalarType type) const {
    Tensor tensor = empty_tensor(like_, shape, type);
    prefer_huge_pages(tensor.mutable_data_ptr(), tensor.numel() * tensor.element_size());
    return tensor;
  }

 private:
  Tensor like_;
  HostBackend backend_;
};

#define TORCHFOF_NAMESPACE torchfof
#define TORCHFOF_DISPATCH_KEY CPU

#endif

struct Operator {
  std::string schema;
  void (*kernel)(StableIValue* stack, uint64_t inputs, uint64_t outputs);

  std::string name() const { return schema.substr(0, schema.find('(')); }
};

// The text of a plain std::bad_alloc means nothing to a user of Python.
struct OutOfMemory : std::bad_alloc {
  const char* what() const noexcept override {
    return "out of memory on the CPU; free some, use fewer particles or a coarser mesh, or work in "
           "slabs";
  }
};

template <auto kBoxedKernel>
void run_kernel(StableIValue* stack, uint64_t inputs, uint64_t outputs) {
  try {
    kBoxedKernel(stack, inputs, outputs);
  } catch (const std::bad_alloc&) {
    throw OutOfMemory();
  }
}

// NOLINTNEXTLINE(bugprone-macro-parentheses): the argument is the name of a function.
#define TORCHFOF_KERNEL(function) run_kernel<TORCH_BOX(&function)>

// Takes {schema, TORCHFOF_KERNEL(function)} for each operator of a file. Those whose names begin
// with an underscore are private and may change.
#define TORCHFOF_OPERATORS(...) \
  TORCHFOF_REGISTER(TORCHFOF_NAMESPACE, TORCHFOF_DISPATCH_KEY, __VA_ARGS__)

#define TORCHFOF_REGISTER(space, key, ...)                           \
  static std::vector<Operator> operators() { return {__VA_ARGS__}; } \
  STABLE_TORCH_LIBRARY_FRAGMENT(space, library) {                    \
    for (const Operator& entry : operators()) {                      \
      library.def(entry.schema.c_str());                             \
    }                                                                \
  }                                                                  \
  STABLE_TORCH_LIBRARY_IMPL(space, key, library) {                   \
    for (const Operator& entry : operators()) {                      \
      library.impl(entry.name().c_str(), entry.kernel);              \
    }                                                                \
  }

}  // namespace torchfof
