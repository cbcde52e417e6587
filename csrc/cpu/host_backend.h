// The backend (core/backend.h) for the CPU.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "core/atomics.h"
#include "core/particles.h"
#include "core/union_find.h"
#include "cpu/memory.h"
#include "cpu/threads.h"
#include "finder/problem.h"
#include "neighbors/density.h"

namespace torchfof {

// A non-owning reference to a callable. It lets the scheduler be compiled once for all kernels.
template <class... Arguments>
class FunctionRef {
 public:
  template <class F>
  FunctionRef(const F& f)  // NOLINT(google-explicit-constructor)
      : target_(&f), call_([](const void* target, Arguments... arguments) {
          (*static_cast<const F*>(target))(arguments...);
        }) {}

  void operator()(Arguments... arguments) const { call_(target_, arguments...); }

 private:
  const void* target_;
  void (*call_)(const void*, Arguments...);
};

class HostBackend {
 public:
  static constexpr bool kIsGpu = false;
  static constexpr int64_t kGrain = 8192;  // the default number of items in a task

  int threads() const { return threads_; }

  template <class T>
  Buffer<T> allocate(int64_t size) const {
    return {allocate_host(static_cast<size_t>(size) * sizeof(T)), size};
  }

  template <class T>
  T read(const T* value) const {
    return *value;
  }

  // Calls work(task, worker) for every task, with worker < threads(). Each worker first does its
  // own range of tasks in order, which keeps threads out of each other's cache lines, and then
  // steals from the other ranges.
  void for_tasks(int64_t tasks, FunctionRef<int64_t, int> work) const;

  // Returns into how many equal parts, one per thread, `count` items are worth splitting.
  int64_t parts(int64_t count) const { return std::clamp<int64_t>(count / kGrain, 1, threads_); }

  // Calls work(part, begin, end) for each of the parts(count) parts.
  void for_parts(int64_t count, FunctionRef<int64_t, int64_t, int64_t> work) const;

  template <class F>
  void for_ranges(int64_t count, const F& f, int64_t grain = kGrain) const {
    for_tasks(ceil_div(count, grain), [&](int64_t task, int /*worker*/) {
      // With a local copy, the compiler knows that the kernel's stores do not alias its captures.
      const F local = f;
      local(task * grain, std::min(count, (task + 1) * grain));
    });
  }

  template <class F>
  void for_each(int64_t count, const F& f, int64_t grain = kGrain) const {
    const auto loop = [f](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) {
        f(i);
      }
    };
    for_ranges(count, loop, grain);
  }

  template <class T, class F, class Combine>
  T reduce(int64_t count, T init, const F& f, Combine combine, int64_t grain = kGrain) const {
    std::vector<T> partial(threads_, init);
    for_tasks(ceil_div(count, grain), [&](int64_t task, int worker) {
      T sum = partial[worker];
      for (int64_t i = task * grain, end = std::min(count, i + grain); i < end; ++i) {
        sum = combine(sum, f(i));
      }
      partial[worker] = sum;
    });
    return std::accumulate(partial.begin(), partial.end(), init, combine);
  }

  template <class Keep>
  Buffer<Index> select(int64_t count, const Keep& keep) const {
    return select_by_flags(count, [&](int64_t first, int64_t size, uint8_t* __restrict flags) {
      const Keep local = keep;
      for (int64_t i = 0; i < size; ++i) {
        flags[i] = static_cast<uint8_t>(local(first + i));
      }
    });
  }

  // Fastest where bin(i) is near i, as labels are: a thread counts into the bins of its own part
  // without atomics, and adds the rest afterwards.
  template <class Bin>
  Buffer<Index> histogram(int64_t count, int64_t bins, const Bin& bin) const {
    auto counts = full(*this, bins, Index{0});
    std::vector<std::vector<Index>> foreign(parts(count));
    for_parts(count, [&](int64_t part, int64_t begin, int64_t end) {
      Index* bin_count = counts.data();
      std::vector<Index> others;
      for (int64_t i = begin; i < end; ++i) {
        const int64_t value = bin(i);
        if (value >= begin && value < end) {
          ++bin_count[value];
        } else if (value >= 0) {
          others.push_back(static_cast<Index>(value));
        }
      }
      foreign[part] = std::move(others);
    });
    for (const std::vector<Index>& others : foreign) {
      for_each(std::ssize(others),
               [&](int64_t i) { atomic_add(counts.data()[others[i]], Index{1}); });
    }
    return counts;
  }

  template <class T>
  void inclusive_scan(T* values, int64_t count) const {
    std::partial_sum(values, values + count, values);
  }

  template <class Key>
  void sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const;

 private:
  // write(first, size, flags) must store a 0 or 1 for each index in [first, first + size).
  Buffer<Index> select_by_flags(int64_t count, FunctionRef<int64_t, int64_t, uint8_t*> write) const;

  int threads_ = thread_count();
};

// These vectorized functions are defined in cpu/cells.
Bounds bounds_of(HostBackend& backend, const Particles& particles);

using DensitySummation = void (*)(const Sources& sources, const SourceRange* runs, int count,
                                  float* sums);
DensitySummation density_summation(HostBackend& backend);

// Links all pairs except those among the crowded particles, which it returns. Every particle must
// be its own root on entry. `scratch` is null, or one word per particle that may be overwritten.
Buffer<Index> link_sparse_cells(HostBackend& backend, const FofProblem& problem, UnionFind forest,
                                int64_t* scratch);

}  // namespace torchfof
