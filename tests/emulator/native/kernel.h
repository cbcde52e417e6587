// A kernel in the form in which it is run, and the state of a warp that runs it.
#pragma once

#include <array>
#include <cfenv>
#include <cstdint>
#include <random>
#include <vector>

#include "ptx.h"

namespace emulator {

inline constexpr int kWarpSize = 32;
using Lanes = uint32_t;  // a bit for each thread of a warp

template <class Work>
[[gnu::always_inline]] inline void for_each_lane(Lanes lanes, const Work& work) {
  for (; lanes != 0; lanes &= lanes - 1) {
    work(__builtin_ctz(lanes));
  }
}

// Every operand is a register: literals and addresses are registers that never change.
using Register = uint32_t;

enum : Register {
  kSink,  // takes the results that nobody wants
  kZero,
  kCarry,
  kThreadIndex,  // this and the next three have an x, a y and a z
  kBlockIndex = kThreadIndex + 3,
  kBlockSize = kBlockIndex + 3,
  kGridSize = kBlockSize + 3,
  kWarpIndex = kGridSize + 3,
  kLaneIndex,
  kLaneMask,  // eq, lt, le, gt and ge
  kFirstFreeRegister = kLaneMask + 5,
};

// A generic address is one of these plus an address within that space, or else a device address.
inline constexpr uint64_t kSharedWindow = uint64_t{1} << 60;
inline constexpr uint64_t kLocalWindow = uint64_t{2} << 60;
inline constexpr uint64_t kParameterWindow = uint64_t{3} << 60;

// The variables of one such space. Their addresses are far apart, so that each has its own bounds.
struct Layout {
  static constexpr int kVariableBits = 20;

  struct Extent {
    uint64_t start = 0;
    uint64_t size = 0;
  };

  std::vector<Extent> variables = {{}};  // nothing is at address zero
  uint64_t size = 0;

  uint64_t add(uint64_t bytes) {
    variables.push_back({size, bytes});
    size += (bytes + 15) / 16 * 16;
    return (variables.size() - 1) << kVariableBits;
  }
};

struct Warp;
struct Instruction;
using Step = void (*)(Warp&, const Instruction&, Lanes);

enum class Kind : uint8_t {
  kPlain,
  kRacy,        // other threads may see its effect, or it theirs, so warps take turns here
  kCollective,  // waits for the lanes that its last operand names
  kBarrier,
  kBranch,
  kExit,
};

enum class Reduction : uint8_t { kNone, kCount, kAll, kAny };

struct Instruction {
  Step step = nullptr;
  Kind kind = Kind::kPlain;
  Reduction reduction = Reduction::kNone;  // of a barrier
  uint8_t width = 1;                       // of a vector
  bool counted = true;                     // not if it was added in decoding
  bool is_float64 = false;
  bool flushes = false;    // .ftz
  bool saturates = false;  // .sat
  bool guard_is_negated = false;
  Register guard = kSink;
  Register second_result = kSink;
  std::array<Register, 6> operands = {};
  int rounding = FE_TONEAREST;
  uint32_t target = 0;  // of a branch
  uint64_t window = 0;  // of the address
  int64_t offset = 0;   // likewise
};

struct Kernel {
  std::string name;
  std::vector<Instruction> code;
  std::vector<Tokens> source;  // of each instruction
  Register registers = kFirstFreeRegister;
  std::map<uint64_t, Register> constants;
  Layout parameters, shared, local;
  uint64_t dynamic_shared = 0;  // its address
  uint64_t most_threads = 0;
};

// Throws a Fault at anything that it does not know. Calls are inlined.
Kernel decode_kernel(Module& module, Token name);

// What all the warps of a launch have in common.
struct Launch {
  const Kernel& kernel;
  int device;
  std::mt19937& random;
  Layout shared;
  std::vector<char> parameters;
  uint64_t idle = 0;  // instructions since a thread last ended, or changed what others can see
};

struct Warp {
  using Row = std::array<uint64_t, kWarpSize>;

  Launch* launch = nullptr;
  char* shared = nullptr;
  std::vector<Row> registers;
  std::vector<char> local;
};

struct Shape {
  uint32_t x, y, z;
  uint64_t count() const { return uint64_t{x} * y * z; }
};

// Runs the kernel to its end, or to a Fault, and adds its counts to the trace.
void run_kernel(const Kernel& kernel, Shape grid, Shape block, uint64_t dynamic_shared,
                void** arguments);

}  // namespace emulator
