// The interface of a backend: the parallel primitives from which every algorithm is built.
//
// An algorithm is a function template over a Backend, which is HostBackend (cpu/) or CudaBackend
// (cuda/). Memory that a backend hands out may be read or written only inside its calls.
//
//   kIsGpu                       true for a device with very many threads, each doing little
//   allocate<T>(n)               an uninitialized Buffer
//   read(pointer)                one value, brought back to the host
//   for_each(n, f, grain)        f(i) for i in [0, n); a host thread takes `grain` at a time
//   for_ranges(n, f)             f(begin, end) over a partition of [0, n)
//   reduce(n, init, f, combine)  `combine` is associative and commutative, `init` its identity
//   select(n, keep)              the i with keep(i), in ascending order
//   histogram(n, bins, bin)      how often bin(i) takes each value; a negative one is not counted
//   inclusive_scan(pointer, n)   running sums of Index or int64_t, in place
//   sort_pairs(keys, values, b)  stable, by unsigned keys below 2^b; may replace both buffers
#pragma once

#include <memory>
#include <utility>

#include "core/portable.h"

namespace torchfof {

template <class T>
class Buffer {
 public:
  Buffer() = default;
  Buffer(std::shared_ptr<void> memory, int64_t size) : memory_(std::move(memory)), size_(size) {}

  T* data() const { return static_cast<T*>(memory_.get()); }
  int64_t size() const { return size_; }
  void release() { *this = {}; }

 private:
  std::shared_ptr<void> memory_;
  int64_t size_ = 0;
};

// Returns the values f(0), f(1), ..., f(size - 1).
template <class T, class Backend, class F>
Buffer<T> tabulate(Backend& backend, int64_t size, F f) {
  auto buffer = backend.template allocate<T>(size);
  T* data = buffer.data();
  backend.for_each(size, [=] TORCHFOF_HD(int64_t i) { data[i] = static_cast<T>(f(i)); });
  return buffer;
}

template <class T, class Backend>
Buffer<T> full(Backend& backend, int64_t size, T value) {
  return tabulate<T>(backend, size, [=] TORCHFOF_HD(int64_t) { return value; });
}

// Returns the indices 0, 1, ..., size - 1.
template <class Backend>
Buffer<Index> arange(Backend& backend, int64_t size) {
  return tabulate<Index>(backend, size, [] TORCHFOF_HD(int64_t i) { return i; });
}

struct BitwiseOr {
  TORCHFOF_HD int operator()(int a, int b) const { return a | b; }
};

template <class Backend, class Test>
bool any_of(Backend& backend, int64_t count, Test test) {
  const auto as_int = [=] TORCHFOF_HD(int64_t i) { return static_cast<int>(test(i)); };
  return backend.reduce(count, 0, as_int, BitwiseOr{}) != 0;
}

}  // namespace torchfof
