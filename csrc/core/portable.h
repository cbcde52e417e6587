// Macros and small helpers that let the same source compile for the CPU and, with nvcc, for CUDA.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#ifdef __CUDACC__
#define TORCHFOF_HD __host__ __device__
#else
#define TORCHFOF_HD
#endif

#define TORCHFOF_INLINE inline __attribute__((always_inline))
#define TORCHFOF_NOINLINE __attribute__((noinline))

namespace torchfof {

// The index of a particle in the input. Counts and loop variables are int64_t. Only stored indices
// are this narrow, and their top bit is kept free for a flag.
using Index = uint32_t;
inline constexpr int64_t kMaxParticles = std::numeric_limits<int32_t>::max();
inline constexpr int kMaxDims = 6;

// Unlike std::min and std::max, these take values, so that device code can pass a constexpr.
template <class T>
TORCHFOF_HD constexpr T min_of(T a, T b) {
  return b < a ? b : a;
}

template <class T>
TORCHFOF_HD constexpr T max_of(T a, T b) {
  return a < b ? b : a;
}

TORCHFOF_HD constexpr int64_t ceil_div(int64_t count, int64_t size) {
  return (count + size - 1) / size;
}

TORCHFOF_HD inline int popcount(uint64_t word) {
#ifdef __CUDA_ARCH__
  return __popcll(word);
#else
  return __builtin_popcountll(word);
#endif
}

// The position of the lowest set bit. The word must not be zero.
TORCHFOF_HD inline int lowest_bit(uint64_t word) {
#ifdef __CUDA_ARCH__
  return __ffsll(static_cast<long long>(word)) - 1;
#else
  return __builtin_ctzll(word);
#endif
}

// The number of bits needed to hold `value`.
TORCHFOF_HD inline int bit_width(uint64_t value) {
#ifdef __CUDA_ARCH__
  return 64 - __clzll(static_cast<long long>(value));
#else
  return value == 0 ? 0 : 64 - __builtin_clzll(value);
#endif
}

TORCHFOF_HD inline void prefetch([[maybe_unused]] const void* address) {
#ifndef __CUDA_ARCH__
  __builtin_prefetch(address);
#endif
}

// Binary search for the first index in [begin, end) at which `before` turns from true to false.
template <class Before>
TORCHFOF_HD int64_t partition_point(int64_t begin, int64_t end, Before before) {
  while (begin < end) {
    const int64_t middle = begin + (end - begin) / 2;
    if (before(middle)) {
      begin = middle + 1;
    } else {
      end = middle;
    }
  }
  return begin;
}

// The bits of floats that are not negative sort as the floats do.
TORCHFOF_HD inline uint64_t float_to_bits(float positive) {
  uint32_t bits = 0;
  memcpy(&bits, &positive, sizeof bits);
  return bits;
}

TORCHFOF_HD inline float float_from_bits(uint32_t bits) {
  float value = 0;
  memcpy(&value, &bits, sizeof value);
  return value;
}

// The splitmix64 finalizer: a bijection whose every output bit depends on every input bit.
TORCHFOF_HD constexpr uint64_t mix_bits(uint64_t word) {
  word = (word ^ (word >> 30)) * 0xbf58476d1ce4e5b9ULL;
  word = (word ^ (word >> 27)) * 0x94d049bb133111ebULL;
  return word ^ (word >> 31);
}

}  // namespace torchfof
