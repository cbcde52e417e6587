// Stands in for the CUDA runtime, and for the one function that the library takes from
// libtorch_cuda. A library that makes any other call fails to link.
#include <cuda_runtime_api.h>
#include <cxxabi.h>

#include <cstring>
#include <fstream>
#include <sstream>
#include <utility>

#include "gpu.h"
#include "kernel.h"
#include "memory.h"

namespace emulator {
namespace {

constexpr int kSharedBytes = 48 * 1024;

struct Configuration {
  dim3 grid, block;
  size_t shared;
  cudaStream_t stream;
};

thread_local std::vector<Configuration> configurations;
thread_local cudaError_t last_error = cudaSuccess;
std::map<const void*, std::string> names;             // of the kernels, by their stubs on the host
std::map<std::string, Module*, std::less<>> modules;  // by the names of their kernels
std::map<std::string, Kernel> kernels;

std::string readable(const std::string& name) {
  char* text = abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr);
  const std::string result = text != nullptr ? text : name;
  std::free(text);
  return result.substr(0, 400);
}

// Does `work` for a call of the runtime, unless there has been a fault.
template <class Work>
cudaError_t attempt(const std::string& what, const Work& work) {
  const auto held = lock();
  try {
    if (recorded_fault().empty()) {
      work();
    }
  } catch (const Fault& fault) {
    record_fault(fault.what() + (" of " + readable(what)));
  }
  return recorded_fault().empty() ? cudaSuccess : last_error = cudaErrorLaunchFailure;
}

void require_stream(cudaStream_t stream) {
  if (stream != stream_of(current_device())) {
    throw Fault("wrong stream: not PyTorch's on the current device, in a call");
  }
}

const Kernel& kernel_named(const std::string& name) {
  if (!kernels.contains(name)) {
    if (!modules.contains(name)) {
      throw Fault("there is no PTX");
    }
    kernels.emplace(name, decode_kernel(*modules.at(name), name));
  }
  return kernels.at(name);
}

cudaError_t launch(const void* stub, const Configuration& configuration, void** arguments) {
  const std::string& name = names.at(stub);
  return attempt(name, [&] {
    require_stream(configuration.stream);
    const Kernel& kernel = kernel_named(name);
    const Shape grid{configuration.grid.x, configuration.grid.y, configuration.grid.z};
    const Shape block{configuration.block.x, configuration.block.y, configuration.block.z};
    if (grid.count() == 0 || grid.x > INT32_MAX || std::max(grid.y, grid.z) > UINT16_MAX ||
        block.count() == 0 || block.count() > kernel.most_threads ||
        kernel.shared.size + configuration.shared > kSharedBytes) {
      throw Fault("invalid configuration for a launch");
    }
    note_queued_work();
    run_kernel(kernel, grid, block, configuration.shared, arguments);
  });
}

char* bytes_on(bool device, const void* pointer, size_t size) {
  const auto address = reinterpret_cast<uint64_t>(pointer);
  if (!device && is_device_address(address)) {
    throw Fault("device memory was given as the host's, in a call");
  }
  return device ? bytes_at(address, size, current_device()) : reinterpret_cast<char*>(address);
}

}  // namespace

extern "C" {

void emulator_load_ptx(const char* path) {
  std::stringstream text;
  text << std::ifstream(path).rdbuf();
  attempt(path, [&] {
    Module* module = parse_module(text.str());
    for (const auto& [name, function] : module->functions) {
      modules[std::string(name)] = module;
    }
  });
}

// Returns how many kernels are registered. If one cannot be decoded, that is a fault, unless its
// name holds `except`.
int emulator_decode_all(const char* except) {
  for (const auto& [stub, name] : names) {
    if (name.find(except) == std::string::npos) {
      attempt(name, [&] { kernel_named(name); });
    }
  }
  return static_cast<int>(names.size());
}

int32_t aoti_torch_get_current_cuda_stream(int32_t device, void** stream) {
  *stream = stream_of(device);
  return 0;
}

// What nvcc's generated code calls.

void** __cudaRegisterFatBinary(void* /*binary*/) {
  static void* handle = nullptr;
  return &handle;
}
void __cudaRegisterFatBinaryEnd(void** /*handle*/) {}
void __cudaUnregisterFatBinary(void** /*handle*/) {}
void __cudaRegisterVar(void** /*handle*/, ...) {}
char __cudaInitModule(void** /*handle*/) { return 1; }

void __cudaRegisterFunction(void** /*handle*/, const void* stub, char* /*symbol*/, const char* name,
                            ...) {
  names[stub] = name;
}

unsigned __cudaPushCallConfiguration(dim3 grid, dim3 block, size_t shared, cudaStream_t stream) {
  configurations.push_back({grid, block, shared, stream});
  return 0;
}

cudaError_t __cudaPopCallConfiguration(dim3* grid, dim3* block, size_t* shared,
                                       cudaStream_t* stream) {
  const Configuration last = configurations.back();
  configurations.pop_back();
  std::tie(*grid, *block, *shared, *stream) =
      std::tie(last.grid, last.block, last.shared, last.stream);
  return cudaSuccess;
}

cudaError_t __cudaGetKernel(const void** kernel, const void* stub) {
  *kernel = stub;
  return cudaSuccess;
}

cudaError_t __cudaLaunchKernel(const void* kernel, dim3 grid, dim3 block, void** arguments,
                               size_t shared, cudaStream_t stream) {
  return launch(kernel, {grid, block, shared, stream}, arguments);
}

// The runtime's interface.

cudaError_t cudaLaunchKernel(const void* stub, dim3 grid, dim3 block, void** arguments,
                             size_t shared, cudaStream_t stream) {
  return launch(stub, {grid, block, shared, stream}, arguments);
}

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* config, const void* stub,
                                void** arguments) {
  return launch(stub, {config->gridDim, config->blockDim, config->dynamicSmemBytes, config->stream},
                arguments);
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  const auto on_device = [&](const void* pointer, cudaMemcpyKind one_way) {
    return kind == cudaMemcpyDefault ? is_device_address(reinterpret_cast<uint64_t>(pointer))
                                     : kind == one_way || kind == cudaMemcpyDeviceToDevice;
  };
  return attempt("cudaMemcpyAsync", [&] {
    require_stream(stream);
    if (size > 0) {
      const bool to_device = on_device(to, cudaMemcpyHostToDevice);
      std::memcpy(bytes_on(to_device, to, size),
                  bytes_on(on_device(from, cudaMemcpyDeviceToHost), from, size), size);
      note_queued_work();
      if (!to_device) {
        note_wait();  // a copy to pageable memory returns when it is done
      }
    }
  });
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t size, cudaStream_t stream) {
  return attempt("cudaMemsetAsync", [&] {
    require_stream(stream);
    if (size > 0) {
      std::memset(bytes_on(true, to, size), value, size);
      note_queued_work();
    }
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return attempt("cudaStreamSynchronize", [&] {
    require_stream(stream);
    note_wait();
  });
}

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
cudaError_t cudaPeekAtLastError() { return last_error; }
const char* cudaGetErrorName(cudaError_t /*error*/) { return "cudaErrorLaunchFailure"; }
const char* cudaGetErrorString(cudaError_t /*error*/) { return recorded_fault().c_str(); }

cudaError_t cudaGetDeviceCount(int* count) {
  *count = kDevices;
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  *device = current_device();
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  return attempt("cudaSetDevice", [&] {
    if (device < 0 || device >= kDevices) {
      throw Fault("there is no such device, in a call");
    }
    current_device() = device;
  });
}

// Those of a T4, which has the architecture that the PTX is made for.
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int /*device*/) {
  static const std::map<cudaDeviceAttr, int> kAttributes = {
      {cudaDevAttrComputeCapabilityMajor, 7},
      {cudaDevAttrComputeCapabilityMinor, 5},
      {cudaDevAttrMultiProcessorCount, 40},
      {cudaDevAttrMaxThreadsPerMultiProcessor, 1024},
      {cudaDevAttrMaxThreadsPerBlock, 1024},
      {cudaDevAttrMaxGridDimX, INT32_MAX},
      {cudaDevAttrMaxSharedMemoryPerBlock, kSharedBytes},
      {cudaDevAttrWarpSize, kWarpSize},
  };
  return attempt("cudaDeviceGetAttribute", [&] {
    if (!kAttributes.contains(attribute)) {
      throw Fault("unknown attribute " + std::to_string(attribute) + " in a call");
    }
    *value = kAttributes.at(attribute);
  });
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* /*stub*/) {
  *attributes = {};
  attributes->ptxVersion = attributes->binaryVersion = 75;
  attributes->maxThreadsPerBlock = 1024;
  return cudaSuccess;
}

cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int* blocks,
                                                                   const void* /*stub*/,
                                                                   int threads, size_t /*shared*/,
                                                                   unsigned /*flags*/) {
  *blocks = 1024 / threads;
  return cudaSuccess;
}

}  // extern "C"
}  // namespace emulator
