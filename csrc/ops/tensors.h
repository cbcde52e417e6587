// Checks PyTorch's stable-ABI tensors, and turns them into the views that the kernels take.
//
// Bad input is thrown as std::invalid_argument, which reaches Python as ValueError.
#pragma once

#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <tuple>
#include <vector>

#include "catalog/ragged_lists.h"
#include "core/metric.h"
#include "core/particles.h"
#include "ops/device.h"

namespace torchfof {

using Doubles = std::vector<double>;  // a float[] of a schema

TORCHFOF_NOINLINE inline void require(bool condition, std::string_view message) {
  if (!condition) {
    throw std::invalid_argument(std::string(message));
  }
}

template <class Backend>
void require_finite(Backend& backend, const Particles& particles, const std::string& name) {
  require(bounds_of(backend, particles).finite,
          name + " contain NaN or infinity; remove those particles, or mask them out");
}

// In an expected Shape, this matches any size.
inline constexpr int64_t kAny = -1;

// What an operator works with: its device, and checked contiguous inputs, which it keeps alive.
class OpContext : public Device {
 public:
  explicit OpContext(const Tensor& first)
      : Device(first), is_cuda_(first.is_cuda()), device_(first.get_device_index()) {}

  template <class T>
  const T* array(const Tensor& tensor, const std::string& name, const Shape& shape) {
    constexpr ScalarType kType = torch::headeronly::CppTypeToScalarType<T>::value;
    require(tensor.scalar_type() == kType, name + " has the wrong dtype");
    return static_cast<const T*>(checked_data(tensor, name, shape));
  }

  // A float32 or float64 tensor of shape [N] or [N, D].
  TORCHFOF_NOINLINE Particles particles(const Tensor& tensor, const std::string& name,
                                        const Shape& shape) {
    const bool is_double = tensor.scalar_type() == ScalarType::Double;
    require(is_double || tensor.scalar_type() == ScalarType::Float,
            name + " must be float32 or float64");
    const void* data = checked_data(tensor, name, shape);
    const int64_t dims = tensor.dim() == 2 ? tensor.size(1) : 1;
    require(dims >= 1 && dims <= kMaxDims, name + " must have 1 to 6 columns");
    return {data, is_double, static_cast<int>(dims), tensor.size(0)};
  }

  RaggedLists lists(const Tensor& members, const Tensor& offsets) {
    require(offsets.numel() > 0, "offsets must begin with a zero");
    return {array<int64_t>(members, "members", {kAny}), array<int64_t>(offsets, "offsets", {kAny}),
            members.numel(), offsets.numel() - 1};
  }

 private:
  TORCHFOF_NOINLINE const void* checked_data(const Tensor& tensor, const std::string& name,
                                             const Shape& shape) {
    bool fits = tensor.dim() == std::ssize(shape);
    for (int64_t axis = 0; fits && axis < tensor.dim(); ++axis) {
      fits = shape[axis] == kAny || shape[axis] == tensor.size(axis);
    }
    require(fits, name + " has the wrong shape");
    // A pair list is only ever indexed by 64-bit offsets.
    require(tensor.size(0) <= kMaxParticles || name == "partners",
            name + " has more rows than torchfof can index");
    require(tensor.is_cuda() == is_cuda_ && tensor.get_device_index() == device_,
            name + " is on another device than the particles");
    const Shape sizes{tensor.numel()};
    keep_alive_.push_back(checked_allocation(tensor, sizes, tensor.scalar_type(),
                                             [&] { return torch::stable::contiguous(tensor); }));
    return keep_alive_.back().const_data_ptr();
  }

  bool is_cuda_;
  int32_t device_;
  std::vector<Tensor> keep_alive_;
};

inline Box make_box(const Doubles& lengths, int dims) {
  require(std::ssize(lengths) == dims, "box needs one length per axis, 0 for an open one");
  Box box;
  for (int axis = 0; axis < dims; ++axis) {
    require(std::isfinite(lengths[axis]) && lengths[axis] >= 0,
            "box lengths must be finite and not negative");
    box.length[axis] = lengths[axis];
  }
  return box;
}

template <class T>
T* data_of(const Tensor& tensor) {
  return static_cast<T*>(tensor.mutable_data_ptr());
}

// Returns the indices as an int64 tensor, after `zeros` leading zeros.
template <class T>
Tensor index_tensor(Device& device, const Buffer<T>& indices, int64_t zeros = 0) {
  Tensor tensor = device.output(Shape{zeros + indices.size()}, ScalarType::Long);
  auto* target = data_of<int64_t>(tensor);
  const T* source = indices.data();
  device.backend().for_each(tensor.numel(), [=] TORCHFOF_HD(int64_t i) {
    target[i] = i < zeros ? 0 : static_cast<int64_t>(source[i - zeros]);
  });
  return tensor;
}

}  // namespace torchfof
