#include "memory.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <string_view>

#include "gpu.h"

namespace emulator {
namespace {

constexpr uint64_t kRange = kSlots << kSlotBits;

struct Usage {
  int64_t now = 0;
  int64_t peak = 0;
  int64_t limit = INT64_MAX;
};

Usage usage[kDevices];
std::atomic<bool> trespassed = false;
struct sigaction earlier_handler;

// Opens the page, which holds zeros, so that the test goes on to fail with a message.
void on_segmentation_fault(int /*signal*/, siginfo_t* info, void* /*context*/) {
  const auto address = reinterpret_cast<uint64_t>(info->si_addr);
  if (!is_device_address(address)) {
    sigaction(SIGSEGV, &earlier_handler, nullptr);
    return;
  }
  if (!trespassed.exchange(true)) {
    constexpr std::string_view kMessage = "emulated GPU: the host touched device memory\n";
    [[maybe_unused]] const auto written = write(STDERR_FILENO, kMessage.data(), kMessage.size());
  }
  const uint64_t page = getpagesize();
  mprotect(reinterpret_cast<void*>(address / page * page), page, PROT_READ | PROT_WRITE);
}

uint64_t close_range(uint64_t at) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at != 0 ? MAP_FIXED : 0);
  void* range = mmap(reinterpret_cast<void*>(at), kRange, PROT_NONE, flags, -1, 0);
  if (range == MAP_FAILED) {
    throw std::runtime_error("the emulated GPU needs 32 TB of addresses; lift `ulimit -v`");
  }
  return reinterpret_cast<uint64_t>(range);
}

uint64_t reserve_addresses() {
  struct sigaction handler = {};
  handler.sa_sigaction = on_segmentation_fault;
  handler.sa_flags = SA_SIGINFO;
  sigaction(SIGSEGV, &handler, &earlier_handler);
  return close_range(0);
}

// Slots are taken in turn, so that a freed address stays invalid for a long time.
Allocation* free_slot() {
  static uint64_t next = 0;
  for (uint64_t tried = 0; tried < kSlots; ++tried) {
    next = next % (kSlots - 1) + 1;
    if (allocations[next].bytes == nullptr) {
      return allocations + next;
    }
  }
  return nullptr;
}

}  // namespace

uint64_t first_address = reserve_addresses();
Allocation allocations[kSlots];

void* allocate(uint64_t size, int device) {
  const auto held = lock();
  Allocation* slot = free_slot();
  if (slot == nullptr || size > uint64_t{1} << kSlotBits) {
    return nullptr;
  }
  if (device != kEveryDevice) {
    Usage& used = usage[device];
    if (static_cast<int64_t>(size) > used.limit - used.now) {
      return nullptr;
    }
    used.now += size;
    used.peak = std::max(used.peak, used.now);
  }
  *slot = {static_cast<char*>(std::aligned_alloc(64, (size / 64 + 1) * 64)), size, device};
  std::memset(slot->bytes, kGarbage, size);
  return reinterpret_cast<void*>(first_address + ((slot - allocations) << kSlotBits));
}

void release(void* address) {
  if (address != nullptr) {
    const auto held = lock();
    auto& slot = allocations[(reinterpret_cast<uint64_t>(address) - first_address) >> kSlotBits];
    usage[slot.device].now -= slot.size;
    std::free(slot.bytes);
    slot = {};
  }
}

void refuse_access(uint64_t address, uint64_t size, int device) {
  using std::to_string;
  if (!is_device_address(address)) {
    throw Fault("out of bounds: " + to_string(address) + " is no device address");
  }
  // An address just before an allocation belongs to that one.
  const uint64_t slot = std::min((address - first_address + (1 << 20)) >> kSlotBits, kSlots - 1);
  const auto offset = static_cast<int64_t>(address - first_address - (slot << kSlotBits));
  const Allocation& allocation = allocations[slot];
  if (allocation.bytes == nullptr) {
    throw Fault("out of bounds: the memory was freed, or never allocated");
  }
  if (allocation.device != device && allocation.device != kEveryDevice) {
    throw Fault("wrong device: cuda:" + to_string(device) +
                " touched memory of cuda:" + to_string(allocation.device));
  }
  throw Fault("out of bounds: " + to_string(size) + " bytes at offset " + to_string(offset) +
              " of an allocation of " + to_string(allocation.size));
}

bool host_has_trespassed() { return trespassed.exchange(false) && close_range(first_address) != 0; }

// Python reads and sets the three numbers in place.
extern "C" Usage* emulator_usage(int device) { return usage + device; }

}  // namespace emulator
