#include "gpu.h"

#include <utility>

#include "memory.h"

namespace emulator {
namespace {

std::string fault;
std::string lines;
bool tracing = false;
bool queued = false;

}  // namespace

std::unique_lock<std::recursive_mutex> lock() {
  static auto* mutex = new std::recursive_mutex;  // tensors are still freed during exit
  return std::unique_lock(*mutex);
}

int& current_device() {
  thread_local int device = 0;
  return device;
}

void* stream_of(int device) {
  static char streams[kDevices];
  return streams + device;
}

void record_fault(const std::string& message) {
  if (fault.empty()) {
    fault = message;
  }
}

const std::string& recorded_fault() {
  if (host_has_trespassed()) {
    record_fault("the host touched device memory");
  }
  return fault;
}

void trace(const std::string& line) {
  if (tracing) {
    lines += line + '\n';
  }
}

void note_queued_work() { queued = true; }

void note_wait() {
  if (std::exchange(queued, false)) {
    trace("wait");
  }
}

extern "C" const char* emulator_take_fault() {
  const auto held = lock();
  static std::string taken;
  taken = recorded_fault();
  fault.clear();
  return taken.c_str();
}

extern "C" void emulator_start_trace() {
  const auto held = lock();
  lines.clear();
  tracing = true;
  queued = false;
}

extern "C" const char* emulator_stop_trace() {
  const auto held = lock();
  tracing = false;
  return lines.c_str();
}

extern "C" int emulator_current_device() { return current_device(); }
extern "C" void emulator_set_device(int device) { current_device() = device; }
extern "C" void* emulator_stream(int device) { return stream_of(device); }

}  // namespace emulator
