// Scratch memory on the CPU. It uses huge pages, as small-page faults cost as much as a search.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

#include "core/portable.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace torchfof {

inline constexpr size_t kHugePage = size_t{1} << 21;  // 2 MiB, as on x86-64 Linux

// A hint for memory that has not been touched yet; the system is free to ignore it.
inline void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] size_t bytes) {
#ifdef __linux__
  if (std::align(kHugePage, kHugePage, memory, bytes) != nullptr) {
    madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
  }
#endif
}

TORCHFOF_NOINLINE inline std::shared_ptr<void> allocate_host(size_t bytes) {
  const std::align_val_t alignment{bytes >= 4 * kHugePage ? kHugePage : 64};
  void* memory = ::operator new(bytes, alignment);
  prefer_huge_pages(memory, bytes);
  return {memory, [alignment](void* freed) { ::operator delete(freed, alignment); }};
}

}  // namespace torchfof
