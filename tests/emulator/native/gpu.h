// What the parts of the emulator share: devices, streams, faults and counts.
#pragma once

#include <cstdint>
#include <mutex>
#include <stdexcept>
#include <string>

namespace emulator {

inline constexpr int kDevices = 2;

// Autograd calls from threads of its own, so every entry to the emulator holds this.
std::unique_lock<std::recursive_mutex> lock();

// Of the calling thread.
int& current_device();

// The only stream on which a device takes work. It is never the default stream.
void* stream_of(int device);

// Something that would crash, hang or give garbage on a GPU.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// The first fault stays, as CUDA's errors do, until a test takes it.
void record_fault(const std::string& message);
const std::string& recorded_fault();

// One line of the trace, from which the counts are made: a launch, or a wait of the host.
void trace(const std::string& line);

// Work is done at once, but the waits are counted as if it were queued.
void note_queued_work();
void note_wait();

}  // namespace emulator
