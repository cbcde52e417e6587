// From an opcode such as `mad.lo.s32` to the function that carries it out.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <type_traits>
#include <utility>

#include "kernel.h"

namespace emulator {

// Each modifier is taken by the code that honors it. If one is left, the instruction is unknown.
class Opcode {
 public:
  explicit Opcode(Token word) : name(word.substr(0, word.find('.'))) {
    for (word.remove_prefix(name.size()); !word.empty();) {
      const Token part = word.substr(1, word.find('.', 1) - 1);
      const bool is_type = part == "pred" || (part.size() > 1 && std::isdigit(part[1]) &&
                                              Token("bsuf").find(part[0]) != Token::npos);
      (is_type ? types : modifiers).push_back(part);
      word.remove_prefix(part.size() + 1);
    }
  }

  bool take(Token modifier) { return std::erase(modifiers, modifier) > 0; }

  bool take_any(std::initializer_list<Token> choices) {
    return std::ranges::count_if(choices, [&](Token choice) { return take(choice); }) > 0;
  }

  Token type() const { return types.empty() ? Token() : types.back(); }

  Token name;
  std::vector<Token> types;
  std::vector<Token> modifiers;
  // How many registers each operand has: more than one if it is a vector.
  std::vector<size_t> widths;
};

// Each returns null if the opcode is none of its own, and may fill in more of the instruction.
Step integer_step(Opcode& opcode, Instruction& instruction);
Step float_step(Opcode& opcode, Instruction& instruction);
Step comparison_step(Opcode& opcode, Instruction& instruction);
Step conversion_step(Opcode& opcode, Instruction& instruction);
Step memory_step(Opcode& opcode, Instruction& instruction);
Step warp_step(Opcode& opcode, Instruction& instruction);

// These call `choose` with a zero of the C++ type that stands for `type`.
template <class Choose>
Step with_bits(Token type, const Choose& choose) {
  const Token bits = type.empty() ? type : type.substr(1);
  return bits == "8"    ? choose(uint8_t{})
         : bits == "16" ? choose(uint16_t{})
         : bits == "32" ? choose(uint32_t{})
         : bits == "64" ? choose(uint64_t{})
                        : nullptr;
}

template <class Choose>
Step with_integer(Token type, const Choose& choose) {
  return type.starts_with('f') ? nullptr : with_bits(type, [&]<class T>(T) -> Step {
    return type[0] == 's' ? choose(std::make_signed_t<T>{}) : choose(T{});
  });
}

template <class Choose>
Step with_float(Token type, const Choose& choose) {
  return type == "f32" ? choose(float{}) : type == "f64" ? choose(double{}) : nullptr;
}

template <class Choose>
Step with_number(Token type, const Choose& choose) {
  return type.starts_with('f') ? with_float(type, choose) : with_integer(type, choose);
}

// .ftz and .sat, which only float32 honors.
inline float flushed(float value, const Instruction& instruction) {
  return instruction.flushes && std::fpclassify(value) == FP_SUBNORMAL ? std::copysign(0.F, value)
                                                                       : value;
}

template <class T>
T from_bits(uint64_t bits, const Instruction& instruction) {
  if constexpr (std::is_same_v<T, float>) {
    return flushed(std::bit_cast<float>(static_cast<uint32_t>(bits)), instruction);
  } else if constexpr (std::is_same_v<T, double>) {
    return std::bit_cast<double>(bits);
  } else {
    return static_cast<T>(bits);
  }
}

template <class T>
uint64_t to_bits(T value, const Instruction& instruction) {
  if constexpr (std::is_floating_point_v<T>) {
    if (instruction.saturates) {
      value = value > 0 ? std::min<T>(value, 1) : 0;
    }
  }
  if constexpr (std::is_same_v<T, float>) {
    return std::bit_cast<uint32_t>(flushed(value, instruction));
  } else if constexpr (std::is_same_v<T, double>) {
    return std::bit_cast<uint64_t>(value);
  } else {
    return static_cast<uint64_t>(value);
  }
}

template <class Function, class Result, class... Arguments, size_t... k>
void apply_to_lanes(Warp& warp, const Instruction& instruction, Lanes lanes,
                    Result (Function::*)(Arguments...) const, std::index_sequence<k...>) {
  Warp::Row& first = warp.registers[instruction.operands[0]];
  Warp::Row& second = warp.registers[instruction.second_result];
  const std::array inputs = {warp.registers[instruction.operands[k + 1]].data()...};
  for_each_lane(lanes, [&](int lane) {
    const Result result = Function{}(from_bits<Arguments>(inputs[k][lane], instruction)...);
    if constexpr (std::is_arithmetic_v<Result>) {
      first[lane] = to_bits(result, instruction);
    } else {
      first[lane] = to_bits(result.first, instruction);
      second[lane] = to_bits(result.second, instruction);
    }
  });
}

template <class Function, class Result, class... Arguments>
constexpr auto argument_indices(Result (Function::*)(Arguments...) const) {
  return std::index_sequence_for<Arguments...>();
}

// The step that sets operand 0 to `function` of the other operands in each lane. The function's
// signature gives their types. If it returns a pair, the second value is the second result.
template <class Function>
Step lanewise(Function /*function*/) {
  return [](Warp& warp, const Instruction& instruction, Lanes lanes) {
    constexpr auto kCall = &Function::operator();
    apply_to_lanes(warp, instruction, lanes, kCall, argument_indices(kCall));
  };
}

}  // namespace emulator
