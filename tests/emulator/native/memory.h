// Device memory. Its addresses lie in a range that the host can neither read nor write, one
// allocation to a gigabyte, so that an address names its allocation. The bytes are kept elsewhere.
#pragma once

#include <cstddef>
#include <cstdint>

namespace emulator {

struct Allocation {
  char* bytes = nullptr;
  uint64_t size = 0;
  int device = 0;
};

inline constexpr int kEveryDevice = -1;  // of a module's own variables
inline constexpr int kSlotBits = 30;
inline constexpr uint64_t kSlots = 1 << 15;

// Fills what was never written. As an index it is out of bounds, and as a float it is huge.
inline constexpr int kGarbage = 0x7f;

extern uint64_t first_address;
extern Allocation allocations[kSlots];

// Null if the device is out of memory.
void* allocate(uint64_t size, int device);
void release(void* address);

inline bool is_device_address(uint64_t address) {
  return address - first_address < kSlots << kSlotBits;
}

[[noreturn]] void refuse_access(uint64_t address, uint64_t size, int device);

// Where the bytes at a device address are kept. Throws a Fault unless `device` owns them all.
inline char* bytes_at(uint64_t address, uint64_t size, int device) {
  if (is_device_address(address)) {
    const Allocation& allocation = allocations[(address - first_address) >> kSlotBits];
    const uint64_t offset = (address - first_address) % (uint64_t{1} << kSlotBits);
    if (size <= allocation.size && offset <= allocation.size - size &&
        (allocation.device == device || allocation.device == kEveryDevice)) {
      return allocation.bytes + offset;
    }
  }
  refuse_access(address, size, device);
}

// Whether the host has touched a device address since the last call.
bool host_has_trespassed();

}  // namespace emulator
