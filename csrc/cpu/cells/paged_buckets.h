// The particles that one thread has distributed into buckets. A bucket is a linked list of pages,
// so the input is read only once, without a counting pass.
#pragma once

#include <algorithm>
#include <cstring>
#include <span>
#include <vector>

#include "cpu/memory.h"

namespace torchfof {

// A record of one particle, with its position in linking lengths from the corner of its tile.
struct alignas(16) TileRecord {
  float x[3];
  Index tag;  // twice the particle's id, plus kGhost
};

// A ghost is a copy in another tile's margin. Only a particle's own tile writes its parent.
inline constexpr Index kGhost = 1;

class PagedBuckets {
 public:
  PagedBuckets() = default;

  // `page_size` is a power of two, in records. Pages come from `scratch` first, since faulting in
  // fresh memory costs more than filling it, and then from new blocks of `block_size` records.
  PagedBuckets(int32_t buckets, int64_t page_size, std::span<int64_t> scratch, int64_t block_size)
      : page_size_(page_size),
        block_bytes_((block_size + 3 * page_size) * sizeof(TileRecord)),
        ends_(buckets),
        pages_(buckets),
        free_(scratch.data()),
        free_bytes_(scratch.size_bytes()) {}

  void add(const TileRecord* records, const int32_t* buckets, int count) {
    TileRecord** const ends = ends_.data();
    const uintptr_t within_page = page_size_ * sizeof(TileRecord) - 1;
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; ++i) {
      const int32_t bucket = buckets[i];
      TileRecord* end = ends[bucket];
      if ((reinterpret_cast<uintptr_t>(end) & within_page) == 0) [[unlikely]] {
        end = add_page(bucket);
      }
      __builtin_prefetch(end + 8, 1);
      *end = records[i];
      ends[bucket] = end + 1;
    }
  }

  int64_t size(int32_t bucket) const {
    const TileRecord* end = ends_[bucket];
    return end == nullptr ? 0 : (pages_[bucket] - 1) * (page_size_ - 1) + (end - start_of(end));
  }

  // Copies a bucket to `target`, and returns the end of the copy.
  TileRecord* copy(int32_t bucket, TileRecord* target) const {
    for (const TileRecord* end = ends_[bucket]; end != nullptr;) {
      const TileRecord* const start = start_of(end);
      const TileRecord* previous_end = nullptr;
      std::memcpy(static_cast<void*>(&previous_end), start - 1, sizeof(void*));
      for (int64_t back = page_size_; previous_end != nullptr && back > 0; back -= 4) {
        prefetch(previous_end - back);
      }
      target = std::copy(start, end, target);
      end = previous_end;
    }
    return target;
  }

 private:
  // The first slot of a page holds a pointer to the end of the previous page, and no record.
  const TileRecord* start_of(const TileRecord* end) const {
    return end - (reinterpret_cast<uintptr_t>(end - 1) / sizeof(TileRecord) & (page_size_ - 1));
  }

  TORCHFOF_NOINLINE TileRecord* add_page(int32_t bucket) {
    const size_t bytes = page_size_ * sizeof(TileRecord);
    while (std::align(bytes, 2 * bytes, free_, free_bytes_) == nullptr) {  // room to prefetch
      free_ = blocks_.emplace_back(allocate_host(block_bytes_)).get();
      free_bytes_ = block_bytes_;
    }
    auto* const page = static_cast<TileRecord*>(free_);
    free_ = page + page_size_;
    free_bytes_ -= bytes;
    std::memcpy(static_cast<void*>(page), static_cast<void*>(&ends_[bucket]), sizeof(void*));
    prefetch(page + 4);
    prefetch(page + 8);
    ++pages_[bucket];
    return page + 1;
  }

  int64_t page_size_ = 0;
  size_t block_bytes_ = 0;
  std::vector<TileRecord*> ends_;
  std::vector<int32_t> pages_;
  std::vector<std::shared_ptr<void>> blocks_;
  void* free_ = nullptr;
  size_t free_bytes_ = 0;
};

}  // namespace torchfof
