// The CPU backend's task scheduler, stream compaction and radix sort.
#include "cpu/host_backend.h"

#include <atomic>
#include <exception>
#include <mutex>

namespace torchfof {
namespace {

// Packs 64 bytes, each 0 or 1, into the bits of a word. The product gathers eight at a time.
uint64_t pack_flags(const uint8_t* flags) {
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
void sort_by_digit(const HostBackend& backend, const Buffer<Key>& keys, const Buffer<Index>& values,
                   Buffer<Key>& keys_out, Buffer<Index>& values_out, int shift, int width) {
  const int64_t digits = int64_t{1} << width;
  const int64_t total = backend.parts(keys.size());
  const Key* key = keys.data();
  const auto digit = [=](int64_t i) { return (key[i] >> shift) & (digits - 1); };
  std::vector<Index> cursors(total * digits);
  backend.for_parts(keys.size(), [&, digit](int64_t part, int64_t begin, int64_t end) {
    Index* counts = cursors.data() + part * digits;
    for (int64_t i = begin; i < end; ++i) {
      ++counts[digit(i)];
    }
  });
  Index sum = 0;
  for (int64_t value = 0; value < digits; ++value) {
    for (int64_t part = 0; part < total; ++part) {
      sum += std::exchange(cursors[part * digits + value], sum);
    }
  }
  backend.for_parts(keys.size(), [&](int64_t part, int64_t begin, int64_t end) {
    const auto digit_of = digit;
    Index* cursor = cursors.data() + part * digits;
    const Index* value = values.data();
    Key* key_out = keys_out.data();
    Index* value_out = values_out.data();
    for (int64_t i = begin; i < end; ++i) {
      const Index index = cursor[digit_of(i)]++;
      key_out[index] = key[i];
      value_out[index] = value[i];
    }
  });
}

}  // namespace

void HostBackend::for_tasks(int64_t tasks, FunctionRef<int64_t, int> work) const {
  const int workers = static_cast<int>(std::min<int64_t>(threads_, tasks));
  if (workers <= 1) {
    for (int64_t task = 0; task < tasks; ++task) {
      work(task, 0);
    }
    return;
  }
  struct alignas(64) TaskQueue {
    std::atomic<int64_t> taken{0};
  };
  std::vector<TaskQueue> queues(workers);
  std::exception_ptr failure;
  std::once_flag failed;
  run_workers(workers, [&](int worker) {
    try {
      for (int turn = 0; turn < workers; ++turn) {
        const int owner = (worker + turn) % workers;
        const int64_t begin = tasks * owner / workers;
        const int64_t end = tasks * (owner + 1) / workers;
        for (int64_t task = 0; (task = begin + queues[owner].taken++) < end;) {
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

void HostBackend::for_parts(int64_t count, FunctionRef<int64_t, int64_t, int64_t> work) const {
  const int64_t total = parts(count);
  for_tasks(total, [&](int64_t part, int /*worker*/) {
    work(part, count * part / total, count * (part + 1) / total);
  });
}

Buffer<Index> HostBackend::select_by_flags(int64_t count,
                                           FunctionRef<int64_t, int64_t, uint8_t*> write) const {
  auto marks = allocate<uint64_t>(ceil_div(count, 64));
  std::vector<int64_t> starts(ceil_div(count, kGrain) + 1);
  for_ranges(count, [&](int64_t begin, int64_t end) {
    uint8_t flags[kGrain] = {};
    write(begin, end - begin, flags);
    int64_t kept = 0;
    for (int64_t first = begin; first < end; first += 64) {
      marks.data()[first / 64] = pack_flags(flags + (first - begin));
      kept += popcount(marks.data()[first / 64]);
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

// A least-significant-digit radix sort.
template <class Key>
void HostBackend::sort_pairs(Buffer<Key>& keys, Buffer<Index>& values, int bits) const {
  const int64_t count = keys.size();
  const int max_digit_bits = std::clamp(bit_width(count) - 4, 4, bits <= 17 ? 17 : 12);
  const int passes = static_cast<int>(ceil_div(bits, max_digit_bits));
  auto scratch_keys = allocate<Key>(count);
  auto scratch_values = allocate<Index>(count);
  for (int pass = 0; pass < passes; ++pass) {
    const int shift = bits * pass / passes;
    sort_by_digit(*this, keys, values, scratch_keys, scratch_values, shift,
                  bits * (pass + 1) / passes - shift);
    std::swap(keys, scratch_keys);
    std::swap(values, scratch_values);
  }
}

template void HostBackend::sort_pairs(Buffer<uint32_t>&, Buffer<Index>&, int) const;
template void HostBackend::sort_pairs(Buffer<uint64_t>&, Buffer<Index>&, int) const;

}  // namespace torchfof
