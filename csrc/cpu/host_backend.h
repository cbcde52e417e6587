// The backend (core/backend.h) for the CPU.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <numeric>
#include <vector>

#include "core/atomics.h"
#include "core/particles.h"
#include "core/union_find.h"
#include "cpu/memory.h"
#include "cpu/threads.h"
#include "finder/problem.h"
#include "neighbors/surroundings.h"

namespace torchfof {

class HostBackend {
 public:
  static constexpr bool kDevice = false;
  static constexpr int64_t kGrain = 8192;

  int threads() const { return threads_; }

  template <class T>
  Buffer<T> allocate(int64_t size) const {
    return {allocate_host(static_cast<size_t>(size) * sizeof(T)), size};
  }

  template <class T>
  Buffer<T> upload(const std::vector<T>& values) const {
    auto buffer = allocate<T>(std::ssize(values));
    std::copy(values.begin(), values.end(), buffer.data());
    return buffer;
  }

  template <class T>
  T read(const T* value) const {
    return *value;
  }

  // work(task, worker) for every task, with worker < threads(). Each worker goes through its own
  // stretch of the tasks in order, which keeps threads out of each other's cache lines, and then
  // helps with the others' stretches.
  template <class Work>
  void for_tasks(int64_t tasks, const Work& work) const {
    const int workers = static_cast<int>(std::min<int64_t>(threads_, tasks));
    if (workers <= 1) {
      for (int64_t task = 0; task < tasks; ++task) {
        work(task, 0);
      }
      return;
    }
    struct alignas(64) Stretch {
      std::atomic<int64_t> taken{0};
    };
    std::vector<Stretch> stretches(workers);
    std::exception_ptr failure;
    std::once_flag failed;
    run_workers(workers, [&](int worker) {
      try {
        for (int turn = 0; turn < workers; ++turn) {
          const int owner = (worker + turn) % workers;
          const int64_t begin = tasks * owner / workers;
          const int64_t end = tasks * (owner + 1) / workers;
          for (int64_t task = 0; (task = begin + stretches[owner].taken++) < end;) {
            work(task, worker);
          }
        }
      } catch (...) {
        std::call_once(failed, [&] { failure = std::current_exception(); });
      }
    });
    if (failure) {
      std::rethrow_exception(failure);
    }
  }

  // How many equal parts of `count` items are worth a thread each.
  int64_t parts(int64_t count) const { return std::clamp<int64_t>(count / kGrain, 1, threads_); }

  // work(part, begin, end) for each of those parts.
  template <class Work>
  void for_parts(int64_t count, const Work& work) const {
    const int64_t total = parts(count);
    for_tasks(total, [&](int64_t part, int /*worker*/) {
      work(part, count * part / total, count * (part + 1) / total);
    });
  }

  template <class F>
  void for_ranges(int64_t count, const F& f, int64_t grain = kGrain) const {
    for_tasks(divide_up(count, grain), [&](int64_t task, int /*worker*/) {
      // A copy, so that the compiler knows that the kernel's stores leave its captures alone.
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
    for_tasks(divide_up(count, grain), [&](int64_t task, int worker) {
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
    const int64_t words = divide_up(count, 64);
    auto marks = allocate<uint64_t>(words);
    std::vector<int64_t> starts(divide_up(count, kGrain) + 1);
    for_ranges(count, [&, keep](int64_t begin, int64_t end) {
      int64_t kept = 0;
      for (int64_t first = begin; first < end; first += 64) {
        uint8_t flags[64] = {};
        for (int64_t i = 0, size = std::min<int64_t>(64, end - first); i < size; ++i) {
          flags[i] = static_cast<uint8_t>(keep(first + i));
        }
        marks.data()[first / 64] = pack_flags(flags);
        kept += count_bits(marks.data()[first / 64]);
      }
      starts[begin / kGrain + 1] = kept;
    });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    auto selected = allocate<Index>(starts.back());
    for_ranges(count, [&](int64_t begin, int64_t end) {
      Index* next = selected.data() + starts[begin / kGrain];
      for (int64_t first = begin; first < end; first += 64) {
        for (uint64_t word = marks.data()[first / 64]; word != 0; word &= word - 1) {
          *next++ = static_cast<Index>(first + lowest_bit(word));
        }
      }
    });
    return selected;
  }

  // Fastest where bin(i) is near i, as labels are: a thread counts into the bins of its own part
  // without atomics, and adds the rest afterwards.
  template <class Bin>
  Buffer<Index> histogram(int64_t count, int64_t bins, const Bin& bin) const {
    auto counts = filled(*this, bins, Index{0});
    std::vector<std::vector<Index>> foreign(parts(count));
    for_parts(count, [&](int64_t part, int64_t begin, int64_t end) {
      Index* tally = counts.data();
      std::vector<Index> others;
      for (int64_t i = begin; i < end; ++i) {
        const int64_t value = bin(i);
        if (value >= begin && value < end) {
          ++tally[value];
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

  // A least-significant-digit radix sort.
  template <class Key>
  void sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const {
    const int64_t count = keys.size();
    const int widest = std::clamp(bit_width(count) - 4, 4, bits <= 17 ? 17 : 12);
    const int passes = static_cast<int>(divide_up(bits, widest));
    auto spare_keys = allocate<Key>(count);
    auto spare_values = allocate<Index>(count);
    for (int pass = 0; pass < passes; ++pass) {
      const int shift = bits * pass / passes;
      sort_by_digit(keys, values, spare_keys, spare_values, shift,
                    bits * (pass + 1) / passes - shift);
      std::swap(keys, spare_keys);
      std::swap(values, spare_values);
    }
  }

 private:
  // One bit from each of 64 bytes that are 0 or 1.
  static uint64_t pack_flags(const uint8_t* flags) {
    uint64_t word = 0;
    for (int byte = 0; byte < 8; ++byte) {
      uint64_t eight = 0;
      for (int i = 0; i < 8; ++i) {
        eight |= uint64_t{flags[8 * byte + i]} << (8 * i);
      }
      word |= ((eight * 0x0102040810204080ULL) >> 56) << (8 * byte);
    }
    return word;
  }

  template <class Key>
  void sort_by_digit(const Buffer<Key>& keys, const Buffer<Index>& values, Buffer<Key>& keys_out,
                     Buffer<Index>& values_out, int shift, int width) const {
    const int64_t digits = int64_t{1} << width;
    const int64_t total = parts(keys.size());
    const Key* key = keys.data();
    const auto digit = [=](int64_t i) { return (key[i] >> shift) & (digits - 1); };
    std::vector<Index> cursors(total * digits);
    for_parts(keys.size(), [&, digit](int64_t part, int64_t begin, int64_t end) {
      Index* tally = cursors.data() + part * digits;
      for (int64_t i = begin; i < end; ++i) {
        ++tally[digit(i)];
      }
    });
    Index sum = 0;
    for (int64_t value = 0; value < digits; ++value) {
      for (int64_t part = 0; part < total; ++part) {
        sum += std::exchange(cursors[part * digits + value], sum);
      }
    }
    for_parts(keys.size(), [&](int64_t part, int64_t begin, int64_t end) {
      const auto digit_of = digit;
      Index* cursor = cursors.data() + part * digits;
      const Index* value = values.data();
      Key* key_out = keys_out.data();
      Index* value_out = values_out.data();
      for (int64_t i = begin; i < end; ++i) {
        const Index place = cursor[digit_of(i)]++;
        key_out[place] = key[i];
        value_out[place] = value[i];
      }
    });
  }

  int threads_ = thread_count();
};

// The vectorized stages, in cells/.
Bounds bounds_of(HostBackend& backend, const Particles& particles);

using RunSummation = void (*)(const Sources& sources, const Run* runs, int count, float* sums);
RunSummation run_summation(HostBackend& backend);

// Links all pairs but those among the particles it returns. Every particle must be its own root.
Buffer<Index> link_sparse_cells(HostBackend& backend, const Problem& problem, Forest forest);

}  // namespace torchfof
