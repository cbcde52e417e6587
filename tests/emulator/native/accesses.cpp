// Loads, stores and atomics. Each is checked for its bounds, its alignment and its device.
#include <cstring>

#include "gpu.h"
#include "memory.h"
#include "opcode.h"

namespace emulator {
namespace {

[[noreturn]] void refuse(const char* space, uint64_t offset, uint64_t size) {
  throw Fault("out of bounds: offset " + std::to_string(offset) + " of a " + space +
              " variable of " + std::to_string(size) + " bytes");
}

inline uint64_t place_in(const Layout& layout, uint64_t address, uint64_t size, const char* space) {
  const uint64_t index = address >> Layout::kVariableBits;
  const uint64_t offset = address % (1 << Layout::kVariableBits);
  const Layout::Extent& variable = layout.variables[index < layout.variables.size() ? index : 0];
  if (offset + size > variable.size) {
    refuse(space, offset, variable.size);
  }
  return variable.start + offset;
}

struct Place {
  char* bytes;
  bool is_private = false;
};

[[gnu::always_inline]] inline Place locate(Warp& warp, const Instruction& instruction, int lane,
                                           Register base, uint64_t size) {
  uint64_t address = warp.registers[base][lane] + instruction.offset;
  if (instruction.window != 0) {
    address = instruction.window + static_cast<uint32_t>(address);
  }
  if ((address & (size - 1)) != 0) {
    throw Fault("misaligned address");
  }
  Launch& launch = *warp.launch;
  const auto within = static_cast<uint32_t>(address);
  switch (address - within) {
    case kSharedWindow:
      return {warp.shared + place_in(launch.shared, within, size, "shared")};
    case kLocalWindow:
      return {&warp.local[lane * launch.kernel.local.size +
                          place_in(launch.kernel.local, within, size, "local")],
              true};
    case kParameterWindow:
      return {&launch.parameters[place_in(launch.kernel.parameters, within, size, "parameter")]};
    default:
      return {bytes_at(address, size, launch.device)};
  }
}

template <class T>
T read(const char* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

template <class T>
void write(Warp& warp, Place place, T value) {
  if (!place.is_private && std::memcmp(place.bytes, &value, sizeof value) != 0) {
    warp.launch->idle = 0;
  }
  std::memcpy(place.bytes, &value, sizeof value);
}

template <class T>
void load(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const int width = instruction.width;
  for_each_lane(lanes, [&](int lane) {
    const Place place =
        locate(warp, instruction, lane, instruction.operands[width], width * sizeof(T));
    for (int k = 0; k < width; ++k) {
      warp.registers[instruction.operands[k]][lane] = read<T>(place.bytes + k * sizeof(T));
    }
  });
}

template <class T>
void store(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const int width = instruction.width;
  for_each_lane(lanes, [&](int lane) {
    Place place = locate(warp, instruction, lane, instruction.operands[0], width * sizeof(T));
    for (int k = 0; k < width; ++k, place.bytes += sizeof(T)) {
      write<T>(warp, place, warp.registers[instruction.operands[k + 1]][lane]);
    }
  });
}

// Memory becomes `update` of itself and two operands. The lanes begin at a random one.
template <class T, class Update>
Step atomic(Update /*update*/) {
  return [](Warp& warp, const Instruction& instruction, Lanes lanes) {
    const int first = static_cast<int>(warp.launch->random() % kWarpSize);
    for_each_lane(std::rotr(lanes, first), [&](int turn) {
      const int lane = (turn + first) % kWarpSize;
      const auto operand = [&](int k) {
        return from_bits<T>(warp.registers[instruction.operands[k]][lane], instruction);
      };
      const Place place = locate(warp, instruction, lane, instruction.operands[1], sizeof(T));
      const T old = read<T>(place.bytes);
      write<T>(warp, place, Update{}(old, operand(2), operand(3)));
      warp.registers[instruction.operands[0]][lane] = to_bits(old, instruction);
    });
  };
}

template <class T>
Step atomic_step(Opcode& opcode) {
  if (opcode.take("add")) return atomic<T>([](T old, T a, T) { return old + a; });
  if constexpr (std::is_integral_v<T> && sizeof(T) >= 4) {
    if (opcode.take("cas")) return atomic<T>([](T old, T a, T b) { return old == a ? b : old; });
    if (opcode.take("exch")) return atomic<T>([](T, T a, T) { return a; });
    if (opcode.take("min")) return atomic<T>([](T old, T a, T) { return std::min(old, a); });
    if (opcode.take("max")) return atomic<T>([](T old, T a, T) { return std::max(old, a); });
    if (opcode.take("and")) return atomic<T>([](T old, T a, T) { return old & a; });
    if (opcode.take("or")) return atomic<T>([](T old, T a, T) { return old | a; });
    if (opcode.take("xor")) return atomic<T>([](T old, T a, T) { return old ^ a; });
    if (opcode.take("inc")) return atomic<T>([](T old, T a, T) { return old >= a ? 0 : old + 1; });
    if (opcode.take("dec")) {
      return atomic<T>([](T old, T a, T) { return old == 0 || old > a ? a : old - 1; });
    }
  }
  return nullptr;
}

// The addresses of the other spaces are generic already.
uint64_t take_window(Opcode& opcode) {
  opcode.take_any({"global", "const", "param"});
  return opcode.take_any({"shared", "shared::cta"}) ? kSharedWindow
         : opcode.take("local")                     ? kLocalWindow
                                                    : 0;
}

// Memory is sequentially consistent here, so an order or a scope only marks a place of contention.
bool take_ordering(Opcode& opcode) {
  opcode.take_any({"cta", "gpu", "sys", "gl"});
  return opcode.take_any(
      {"volatile", "relaxed", "acquire", "release", "acq_rel", "sc", "cg", "cv"});
}

void convert_address(Warp& warp, const Instruction& instruction, Lanes lanes) {
  for_each_lane(lanes, [&](int lane) {
    warp.registers[instruction.operands[0]][lane] =
        warp.registers[instruction.operands[1]][lane] + instruction.offset + instruction.window;
  });
}

}  // namespace

Step memory_step(Opcode& opcode, Instruction& instruction) {
  const Token name = opcode.name;
  if (name == "cvta") {
    instruction.window = opcode.take("to") ? -take_window(opcode) : take_window(opcode);
    return convert_address;
  }
  if (name == "membar" || name == "fence" || name == "nanosleep") {
    take_ordering(opcode);
    instruction.kind = Kind::kRacy;
    return [](Warp&, const Instruction&, Lanes) {};
  }
  if (name == "atom" || name == "red") {
    take_ordering(opcode);
    instruction.window = take_window(opcode);
    instruction.kind = Kind::kRacy;
    if (name == "red") {
      std::shift_right(instruction.operands.begin(), instruction.operands.end(), 1);
      instruction.operands[0] = kSink;
    }
    return with_number(opcode.type(), [&]<class T>(T) { return atomic_step<T>(opcode); });
  }
  if (name != "ld" && name != "ldu" && name != "st") {
    return nullptr;
  }
  instruction.window = take_window(opcode);
  instruction.kind = take_ordering(opcode) ? Kind::kRacy : Kind::kPlain;
  opcode.take_any({"v2", "v4", "weak", "nc", "ca", "cs", "lu", "wb", "wt"});
  return with_bits(opcode.type(), [&]<class T>(T) {
    return name == "st"              ? store<T>
           : opcode.type()[0] == 's' ? load<std::make_signed_t<T>>
                                     : load<T>;
  });
}

}  // namespace emulator
