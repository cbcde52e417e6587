// Relaxed atomic access to plain memory. No kernel publishes other data through these words, so
// none needs a stronger order; the end of a launch is the only barrier.
//
// On a device, a volatile access is a relaxed one. Sums are of integers only, so that their order
// cannot matter.
#pragma once

#include <atomic>
#include <concepts>

#include "core/portable.h"

namespace torchfof {

// The unsigned type of the same size as T, which CUDA's atomic functions take.
template <class T>
using DeviceWord = std::conditional_t<sizeof(T) == 4, unsigned, unsigned long long>;

template <class T>
TORCHFOF_HD T atomic_load(T& word) {
#ifdef __CUDA_ARCH__
  return *static_cast<volatile T*>(&word);
#else
  return std::atomic_ref<T>(word).load(std::memory_order_relaxed);
#endif
}

template <class T>
TORCHFOF_HD void atomic_store(T& word, T value) {
#ifdef __CUDA_ARCH__
  *static_cast<volatile T*>(&word) = value;
#else
  std::atomic_ref<T>(word).store(value, std::memory_order_relaxed);
#endif
}

TORCHFOF_HD inline void set_flag(uint8_t& flag) { atomic_store(flag, uint8_t{1}); }

// Returns the value before the addition.
template <std::integral T>
TORCHFOF_HD T atomic_add(T& word, T value) {
  static_assert(sizeof(T) >= 4);
#ifdef __CUDA_ARCH__
  return atomicAdd(reinterpret_cast<DeviceWord<T>*>(&word), static_cast<DeviceWord<T>>(value));
#else
  return std::atomic_ref<T>(word).fetch_add(value, std::memory_order_relaxed);
#endif
}

template <std::integral T>
TORCHFOF_HD bool compare_and_swap(T& word, T expected, T desired) {
  static_assert(sizeof(T) >= 4);
#ifdef __CUDA_ARCH__
  using Word = DeviceWord<T>;
  return atomicCAS(reinterpret_cast<Word*>(&word), static_cast<Word>(expected),
                   static_cast<Word>(desired)) == static_cast<Word>(expected);
#else
  return std::atomic_ref<T>(word).compare_exchange_strong(expected, desired,
                                                          std::memory_order_relaxed);
#endif
}

template <std::integral T>
TORCHFOF_HD void atomic_max(T& word, T value) {
  T seen = atomic_load(word);
  while (seen < value && !compare_and_swap(word, seen, value)) {
    seen = atomic_load(word);
  }
}

}  // namespace torchfof
