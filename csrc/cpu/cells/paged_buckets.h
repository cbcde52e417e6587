// The records that one thread has dealt into buckets. A bucket is a chain of pages, so that the
// input is read once, with no count beforehand.
#pragma once

#include <algorithm>
#include <cstring>
#include <span>
#include <vector>

#include "cpu/memory.h"

namespace torchfof {

// A particle in linking lengths from the corner of a tile.
struct alignas(16) Record {
  float x[3];
  Index tag;  // twice the particle's id, plus kGhost
};

// Seen in another tile's margin. Only the particle's own tile writes its parent.
inline constexpr Index kGhost = 1;

class PagedBuckets {
 public:
  PagedBuckets() = default;

  // `page` records are a power of two. Pages come from `spare` first, since fresh memory costs more
  // than filling it, and then from blocks of `block` records.
  PagedBuckets(int32_t buckets, int64_t page, std::span<int64_t> spare, int64_t block)
      : page_(page),
        block_bytes_((block + 3 * page) * sizeof(Record)),
        ends_(buckets),
        pages_(buckets),
        spare_(spare.data()),
        spare_bytes_(spare.size_bytes()) {}

  void add(const Record* records, const int32_t* buckets, int count) {
    Record** const ends = ends_.data();
    const uintptr_t within_page = page_ * sizeof(Record) - 1;
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; ++i) {
      const int32_t bucket = buckets[i];
      Record* end = ends[bucket];
      if ((reinterpret_cast<uintptr_t>(end) & within_page) == 0) [[unlikely]] {
        end = turn_page(bucket);
      }
      __builtin_prefetch(end + 8, 1);
      *end = records[i];
      ends[bucket] = end + 1;
    }
  }

  int64_t size(int32_t bucket) const {
    const Record* end = ends_[bucket];
    return end == nullptr ? 0 : (pages_[bucket] - 1) * (page_ - 1) + (end - start_of(end));
  }

  // Returns the end of the copy.
  Record* copy(int32_t bucket, Record* target) const {
    for (const Record* end = ends_[bucket]; end != nullptr;) {
      const Record* const start = start_of(end);
      const Record* earlier = nullptr;
      std::memcpy(static_cast<void*>(&earlier), start - 1, sizeof(void*));
      for (int64_t back = page_; earlier != nullptr && back > 0; back -= 4) {
        prefetch(earlier - back);
      }
      target = std::copy(start, end, target);
      end = earlier;
    }
    return target;
  }

 private:
  // In place of its first record, a page holds the end of the page before.
  const Record* start_of(const Record* end) const {
    return end - (reinterpret_cast<uintptr_t>(end - 1) / sizeof(Record) & (page_ - 1));
  }

  TORCHFOF_COLD Record* turn_page(int32_t bucket) {
    const size_t bytes = page_ * sizeof(Record);
    while (std::align(bytes, 2 * bytes, spare_, spare_bytes_) == nullptr) {  // room to prefetch
      spare_ = blocks_.emplace_back(allocate_host(block_bytes_)).get();
      spare_bytes_ = block_bytes_;
    }
    auto* const page = static_cast<Record*>(spare_);
    spare_ = page + page_;
    spare_bytes_ -= bytes;
    std::memcpy(static_cast<void*>(page), static_cast<void*>(&ends_[bucket]), sizeof(void*));
    prefetch(page + 4);
    prefetch(page + 8);
    ++pages_[bucket];
    return page + 1;
  }

  int64_t page_ = 0;
  size_t block_bytes_ = 0;
  std::vector<Record*> ends_;
  std::vector<int32_t> pages_;
  std::vector<std::shared_ptr<void>> blocks_;
  void* spare_ = nullptr;
  size_t spare_bytes_ = 0;
};

}  // namespace torchfof
