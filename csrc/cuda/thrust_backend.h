// The backend (core/backend.h) on Thrust. It is the same for a GPU and for the test build on
// OpenMP.
//
// A System holds all that differs between the two:
//   allocate(bytes)                  device memory, as a std::shared_ptr<void>
//   run(work)                        work(policy), with Thrust's execution policy; checks for
//   errors copy_in, copy_out(to, from, n)   n bytes to and from the device, complete on return
//   sort_pairs(...)                  a stable sort; true if the result is in the spare arrays
#pragma once

#include <thrust/copy.h>
#include <thrust/count.h>
#include <thrust/for_each.h>
#include <thrust/iterator/counting_iterator.h>
#include <thrust/scan.h>
#include <thrust/transform_reduce.h>

#include <vector>

#include "core/atomics.h"
#include "core/backend.h"

namespace torchfof {

template <class F>
struct OnePerRange {
  F f;
  TORCHFOF_HD void operator()(int64_t i) const { f(i, i + 1); }
};

template <class Bin>
struct CountInto {
  Bin bin;
  Index* counts;

  TORCHFOF_HD void operator()(int64_t i) const {
    if (const int64_t value = bin(i); value >= 0) {
      atomic_add(counts[value], Index{1});
    }
  }
};

template <class System>
class ThrustBackend {
 public:
  static constexpr bool kDevice = true;

  explicit ThrustBackend(System& system) : system_(system) {}

  template <class T>
  Buffer<T> allocate(int64_t size) const {
    return {system_.allocate(static_cast<size_t>(size) * sizeof(T)), size};
  }

  template <class T>
  Buffer<T> upload(const std::vector<T>& values) const {
    auto buffer = allocate<T>(std::ssize(values));
    system_.copy_in(buffer.data(), values.data(), values.size() * sizeof(T));
    return buffer;
  }

  template <class T>
  T read(const T* value) const {
    T result{};
    system_.copy_out(&result, value, sizeof result);
    return result;
  }

  template <class F>
  void for_each(int64_t count, const F& f, int64_t /*grain*/ = 1) const {
    system_.run([&](auto policy) { thrust::for_each(policy, Counter(0), Counter(count), f); });
  }

  template <class F>
  void for_ranges(int64_t count, const F& f, int64_t /*grain*/ = 1) const {
    for_each(count, OnePerRange<F>{f});
  }

  template <class T, class F, class Combine>
  T reduce(int64_t count, T init, const F& f, Combine combine) const {
    system_.run([&](auto policy) {
      init = thrust::transform_reduce(policy, Counter(0), Counter(count), f, init, combine);
    });
    return init;
  }

  template <class Keep>
  Buffer<Index> select(int64_t count, const Keep& keep) const {
    int64_t kept = 0;
    system_.run(
        [&](auto policy) { kept = thrust::count_if(policy, Counter(0), Counter(count), keep); });
    auto selected = allocate<Index>(kept);
    system_.run([&](auto policy) {
      thrust::copy_if(policy, Counter(0), Counter(kept > 0 ? count : 0), selected.data(), keep);
    });
    return selected;
  }

  template <class Bin>
  Buffer<Index> histogram(int64_t count, int64_t bins, const Bin& bin) const {
    auto counts = filled(*this, bins, Index{0});
    for_each(count, CountInto<Bin>{bin, counts.data()});
    return counts;
  }

  template <class T>
  void inclusive_scan(T* values, int64_t count) const {
    system_.run(
        [&](auto policy) { thrust::inclusive_scan(policy, values, values + count, values); });
  }

  template <class Key>
  void sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const {
    if (keys.size() < 2 || bits == 0) {
      return;
    }
    auto spare_keys = allocate<Key>(keys.size());
    auto spare_values = allocate<Index>(keys.size());
    if (system_.sort_pairs(keys.data(), spare_keys.data(), values.data(), spare_values.data(),
                           keys.size(), bits)) {
      keys = std::move(spare_keys);
      values = std::move(spare_values);
    }
  }

 private:
  using Counter = thrust::counting_iterator<int64_t>;

  System& system_;
};

}  // namespace torchfof
