// Relaxed atomic access to plain memory. No kernel publishes other data through these words, so
// none needs a stronger order; the end of a launch is the only barrier.
#pragma once

#include "core/portable.h"

#ifdef TORCHFOF_THRUST
#include <cuda/atomic>
#else
#include <atomic>
#endif

namespace torchfof {

#ifdef TORCHFOF_THRUST
template <class T>
using AtomicRef = cuda::atomic_ref<T, cuda::thread_scope_device>;
#define TORCHFOF_RELAXED cuda::memory_order_relaxed
#else
template <class T>
using AtomicRef = std::atomic_ref<T>;
#define TORCHFOF_RELAXED std::memory_order_relaxed
#endif

template <class T>
TORCHFOF_HD T atomic_load(T& word) {
  return AtomicRef<T>(word).load(TORCHFOF_RELAXED);
}

template <class T>
TORCHFOF_HD void atomic_store(T& word, T value) {
  AtomicRef<T>(word).store(value, TORCHFOF_RELAXED);
}

// For a flag that no kernel reads while it may be set. CUDA 12 has no atomics on single bytes, and
// a volatile store there is a relaxed one.
TORCHFOF_HD inline void raise_flag(uint8_t& flag) {
#ifdef __CUDACC__
  *static_cast<volatile uint8_t*>(&flag) = 1;
#else
  atomic_store(flag, uint8_t{1});
#endif
}

// Returns the value before the addition.
template <class T>
TORCHFOF_HD T atomic_add(T& word, T value) {
  return AtomicRef<T>(word).fetch_add(value, TORCHFOF_RELAXED);
}

template <class T>
TORCHFOF_HD bool compare_and_swap(T& word, T expected, T desired) {
  return AtomicRef<T>(word).compare_exchange_strong(expected, desired, TORCHFOF_RELAXED);
}

template <class T>
TORCHFOF_HD void atomic_max(T& word, T value) {
  T seen = atomic_load(word);
  while (seen < value && !compare_and_swap(word, seen, value)) {
    seen = atomic_load(word);
  }
}

}  // namespace torchfof
