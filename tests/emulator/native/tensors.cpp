// Real `cuda` tensors for a CPU build of PyTorch. PyTorch's own operators check their arguments as
// they do on a GPU, and then run their CPU kernels on the bytes behind the device's addresses.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/is_set_to_native.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <cstring>
#include <set>

#include "gpu.h"
#include "memory.h"

namespace emulator {
namespace {

using at::Tensor;
using c10::Device;
using c10::IntArrayRef;
using c10::IValue;
using std::optional;

Device current() { return {c10::kCUDA, static_cast<c10::DeviceIndex>(current_device())}; }

char* bytes_of(const void* address, size_t size, Device device) {
  return size == 0 ? nullptr : bytes_at(reinterpret_cast<uint64_t>(address), size, device.index());
}

struct Allocator final : c10::Allocator {
  c10::DataPtr allocate(size_t size) override {
    void* address = size == 0 ? nullptr : emulator::allocate(size, current_device());
    TORCH_CHECK_WITH(OutOfMemoryError, size == 0 || address != nullptr,
                     "CUDA out of memory. Tried to allocate ", size, " bytes on ", current());
    return {address, address, release, current()};
  }

  void copy_data(void* to, const void* from, size_t size) const override {
    std::memcpy(bytes_of(to, size, current()), bytes_of(from, size, current()), size);
  }
};

Allocator* const allocator = new Allocator;  // tensors are still freed during exit

struct Guard final : c10::impl::DeviceGuardImplInterface {
  c10::DeviceType type() const override { return c10::kCUDA; }
  c10::DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return current(); }
  void uncheckedSetDevice(Device device) const noexcept override {
    current_device() = device.index();
  }
  void setDevice(Device device) const override {
    TORCH_CHECK(device.index() < kDevices, "CUDA error: invalid device ordinal");
    uncheckedSetDevice(device);
  }
  Device exchangeDevice(Device device) const override {
    const Device before = current();
    setDevice(device);
    return before;
  }

  // A device has one stream, so events have nothing to order.
  c10::Stream getStream(Device device) const override {
    return c10::Stream(c10::Stream::DEFAULT, device);
  }
  c10::Stream getDefaultStream(Device device) const override { return getStream(device); }
  c10::Stream exchangeStream(c10::Stream stream) const override { return stream; }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
};

// A generator that belongs to a device, and draws from one on the host.
struct DeviceGenerator final : c10::GeneratorImpl {
  at::Generator host = at::detail::createCPUGenerator();

  explicit DeviceGenerator(Device device)
      : GeneratorImpl(device, c10::DispatchKeySet(c10::DispatchKey::CUDA)) {}
  void set_current_seed(uint64_t seed) override { host.set_current_seed(seed); }
  uint64_t current_seed() const override { return host.current_seed(); }
  uint64_t seed() override { return host.seed(); }
  void set_offset(uint64_t offset) override { host.set_offset(offset); }
  uint64_t get_offset() const override { return host.get_offset(); }
  void set_state(const c10::TensorImpl& state) override {
    host.unsafeGetGeneratorImpl()->set_state(state);
  }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override {
    return host.unsafeGetGeneratorImpl()->get_state();
  }
  DeviceGenerator* clone_impl() const override {
    auto* copy = new DeviceGenerator(device());
    copy->host = host.clone();
    return copy;
  }
};

struct Hooks final : at::CUDAHooksInterface {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  c10::DeviceIndex deviceCount() const override { return kDevices; }
  c10::DeviceIndex getCurrentDevice() const override { return current().index(); }
  c10::Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
  at::Generator getNewGenerator(c10::DeviceIndex index) const override {
    return at::make_generator<DeviceGenerator>(index < 0 ? current() : Device(c10::kCUDA, index));
  }
};

// A CPU tensor over the same bytes. If a kernel grows it, it moves to memory of its own.
Tensor on_host(const Tensor& tensor) {
  if (!tensor.defined() || !tensor.is_cuda()) {
    return tensor;
  }
  const c10::Storage& storage = tensor.storage();
  c10::DataPtr bytes(bytes_of(storage.data(), storage.nbytes(), tensor.device()), c10::kCPU);
  Tensor host = at::detail::make_tensor<c10::TensorImpl>(
      c10::Storage({}, storage.nbytes(), std::move(bytes), c10::GetCPUAllocator(), true),
      c10::DispatchKeySet(c10::DispatchKey::CPU), tensor.dtype());
  c10::TensorImpl* impl = host.unsafeGetTensorImpl();
  impl->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  impl->_set_conj(tensor.is_conj());
  impl->_set_neg(tensor.is_neg());
  return host;
}

Device device_or_current(optional<Device> device) {
  return device && device->has_index() ? *device : current();
}

Tensor empty(IntArrayRef sizes, optional<c10::ScalarType> type, optional<c10::Layout>,
             optional<Device> device, optional<bool>, optional<c10::MemoryFormat> format) {
  const c10::DeviceGuard guard(device_or_current(device));
  return at::detail::empty_generic(sizes, allocator, c10::DispatchKeySet(c10::DispatchKey::CUDA),
                                   c10::dtype_or_default(type), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<c10::ScalarType> type,
                     optional<c10::Layout>, optional<Device> device, optional<bool>) {
  const c10::DeviceGuard guard(device_or_current(device));
  return at::detail::empty_strided_generic(sizes, strides, allocator,
                                           c10::DispatchKeySet(c10::DispatchKey::CUDA),
                                           c10::dtype_or_default(type));
}

void grow_storage(const Tensor& tensor) {
  const size_t size = at::detail::computeStorageNbytes(tensor.sizes(), tensor.strides(),
                                                       tensor.itemsize(), tensor.storage_offset());
  const c10::Storage& storage = tensor.storage();
  if (size > storage.nbytes()) {
    const c10::DeviceGuard guard(tensor.device());
    c10::DataPtr larger = allocator->allocate(size);
    allocator->copy_data(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(size);
  }
}

const Tensor& resize(const Tensor& tensor, IntArrayRef sizes, optional<c10::MemoryFormat> format) {
  if (tensor.sizes() != sizes) {
    tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  }
  if (format) {
    tensor.unsafeGetTensorImpl()->empty_tensor_restride(*format);
  }
  grow_storage(tensor);
  return tensor;
}

Tensor& set_storage(Tensor& tensor, c10::Storage storage, int64_t offset, IntArrayRef sizes,
                    IntArrayRef strides) {
  c10::TensorImpl* impl = tensor.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(storage));
  impl->set_storage_offset(offset);
  strides.empty() ? impl->set_sizes_contiguous(sizes) : impl->set_sizes_and_strides(sizes, strides);
  grow_storage(tensor);
  return tensor;
}

void note_operator(bool host_waits) {
  const auto held = lock();
  note_queued_work();
  if (host_waits) {
    note_wait();
  }
}

Tensor& copy(Tensor& to, const Tensor& from, bool non_blocking) {
  if (to.numel() > 0) {
    note_operator(to.is_cuda() != from.is_cuda() && !non_blocking);
    on_host(to).copy_(on_host(from));
  }
  return to;
}

template <class Change>
IValue map_tensors(const IValue& value, const Change& change) {
  if (value.isTensor()) {
    return value.toTensor().defined() ? IValue(change(value.toTensor())) : value;
  }
  if (!value.isList()) {
    return value;
  }
  auto list = value.toList().copy();
  for (size_t k = 0; k < list.size(); ++k) {
    list.set(k, map_tensors(list.get(k), change));
  }
  return list;
}

// The one device of an operator's tensors. CUDA takes from the CPU only scalars and indices.
Device common_device(const c10::OperatorHandle& op, c10::ArrayRef<IValue> arguments) {
  static const std::set<std::string> kTakeScalars = {
      "aten::where",       "aten::fill_",        "aten::masked_fill_",
      "aten::index_fill_", "aten::floor_divide", "aten::_index_put_impl_"};
  const std::string& name = op.schema().name();
  const bool takes_scalars = op.hasTag(at::Tag::pointwise) || kTakeScalars.contains(name);
  optional<Device> device;
  for (size_t k = 0; k < arguments.size(); ++k) {
    const std::string& argument = op.schema().arguments()[k].name();
    const bool indexes = argument == "indices" && arguments[k].isList();
    map_tensors(arguments[k], [&](const Tensor& tensor) {
      const bool is_scalar =
          tensor.unsafeGetTensorImpl()->is_wrapped_number() || (tensor.dim() == 0 && takes_scalars);
      if (tensor.is_cuda() && !device) {
        device = tensor.device();
      }
      TORCH_CHECK(tensor.is_cuda() ? tensor.device() == device : is_scalar || indexes,
                  "Expected all tensors to be on the same device, but ", argument, " of ", name,
                  " is on ", tensor.device());
      return tensor;
    });
    if (arguments[k].isDevice() && !device) {
      device = device_or_current(arguments[k].toDevice());
    }
  }
  return device_or_current(device);
}

IValue argument_on_host(const IValue& argument) {
  if (argument.isGenerator()) {
    const at::Generator generator = argument.toGenerator();
    TORCH_CHECK(generator.device().is_cuda(),
                "Expected a 'cuda' device type for generator but found 'cpu'");
    return generator.get<DeviceGenerator>()->host;
  }
  return argument.isDevice() ? IValue(Device(c10::kCPU)) : map_tensors(argument, on_host);
}

// Whether the host needs a value, or the size of the result, from the device.
bool makes_host_wait(const c10::OperatorHandle& op, c10::ArrayRef<IValue> arguments) {
  if (op.schema().name() == "aten::_index_put_impl_") {
    bool masks = false;
    map_tensors(arguments[1], [&](const Tensor& index) {
      masks |= index.scalar_type() == c10::kBool;
      return index;
    });
    return masks && (arguments[2].toTensor().is_cuda() || arguments[2].toTensor().numel() > 1);
  }
  // `index` has called `nonzero` for its masks by now.
  return op.schema().name() != "aten::index" &&
         (op.hasTag(at::Tag::dynamic_output_shape) || op.hasTag(at::Tag::data_dependent_output));
}

// Gives an `out` argument the shape that the CPU's kernel gave its twin.
void follow_resize(const Tensor& tensor, const Tensor& host) {
  if (tensor.sizes() != host.sizes() || tensor.strides() != host.strides()) {
    tensor.unsafeGetTensorImpl()->set_sizes_and_strides(host.sizes(), host.strides());
    const bool moved = host.storage().nbytes() != tensor.storage().nbytes();
    grow_storage(tensor);
    if (moved) {
      on_host(tensor).copy_(host);
    }
  }
}

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  TORCH_CHECK(!schema.name().starts_with("torchfof::"), schema.name(), " has no CUDA kernel");
  const std::vector<IValue> arguments = torch::jit::pop(*stack, schema.arguments().size());
  const Device device = common_device(op, arguments);
  note_operator(makes_host_wait(op, arguments));

  std::vector<IValue> twins;
  for (const IValue& argument : arguments) {
    twins.push_back(argument_on_host(argument));
  }
  torch::jit::Stack results = twins;
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), &results);

  for (size_t k = 0; k < arguments.size(); ++k) {
    if (arguments[k].isTensor() && schema.is_mutable({c10::SchemaArgType::input, k})) {
      follow_resize(arguments[k].toTensor(), twins[k].toTensor());
    }
  }
  for (const IValue& result : results) {
    stack->push_back(map_tensors(result, [&](const Tensor& host) {
      for (size_t k = 0; k < twins.size(); ++k) {
        if (twins[k].isTensor() && twins[k].toTensor().is_same(host)) {
          return arguments[k].toTensor();
        }
      }
      const Tensor dense = host.is_non_overlapping_and_dense() ? host : host.contiguous();
      Tensor tensor =
          empty_strided(dense.sizes(), dense.strides(), dense.scalar_type(), {}, device, {});
      on_host(tensor).copy_(dense);
      return tensor;
    }));
  }
}

TORCH_LIBRARY_IMPL(_, CUDA, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<run_on_host>());
}

TORCH_LIBRARY_IMPL(aten, CUDA, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("copy_", copy);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  // These touch no data.
  library.impl("set_.source_Storage",
               static_cast<Tensor& (*)(Tensor&, c10::Storage)>(at::native::set_));
  library.impl("set_.source_Tensor", at::native::set_tensor_);
  library.impl("is_set_to", at::native::is_set_to);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
}

}  // namespace

extern "C" void emulator_install_tensors() {
  c10::SetAllocator(c10::kCUDA, allocator);
  c10::impl::device_guard_impl_registry[static_cast<size_t>(c10::kCUDA)] = new Guard;
  // PyTorch has chosen its hooks by now, and offers no way to choose again.
  static_assert(sizeof(Hooks) == sizeof(at::CUDAHooksInterface));
  new (const_cast<at::CUDAHooksInterface*>(&at::detail::getCUDAHooks())) Hooks;
}

}  // namespace emulator
