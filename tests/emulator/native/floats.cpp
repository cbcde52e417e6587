// Floating-point arithmetic, comparisons and conversions. The `.approx` forms are rounded
// correctly, which is within the error that the manual allows them.
#include <limits>

#include "opcode.h"

namespace emulator {
namespace {

void take_float_modifiers(Opcode& opcode, Instruction& instruction) {
  opcode.take("rn");
  instruction.rounding = opcode.take("rz")   ? FE_TOWARDZERO
                         : opcode.take("rm") ? FE_DOWNWARD
                         : opcode.take("rp") ? FE_UPWARD
                                             : FE_TONEAREST;
  instruction.flushes = opcode.take("ftz");
  instruction.saturates = opcode.take("sat");
}

template <class T>
Step arithmetic_step(Token name) {
  if (name == "add") return lanewise([](T a, T b) { return a + b; });
  if (name == "sub") return lanewise([](T a, T b) { return a - b; });
  if (name == "mul") return lanewise([](T a, T b) { return a * b; });
  if (name == "div") return lanewise([](T a, T b) { return a / b; });
  if (name == "fma" || name == "mad")
    return lanewise([](T a, T b, T c) { return std::fma(a, b, c); });
  if (name == "neg") return lanewise([](T a) { return -a; });
  if (name == "abs") return lanewise([](T a) { return std::abs(a); });
  if (name == "min") return lanewise([](T a, T b) { return std::fmin(a, b); });
  if (name == "max") return lanewise([](T a, T b) { return std::fmax(a, b); });
  if (name == "copysign") return lanewise([](T sign, T a) { return std::copysign(a, sign); });
  if (name == "rcp") return lanewise([](T a) { return 1 / a; });
  if (name == "sqrt") return lanewise([](T a) { return std::sqrt(a); });
  if (name == "rsqrt") return lanewise([](T a) { return 1 / std::sqrt(a); });
  if (name == "ex2") return lanewise([](T a) { return std::exp2(a); });
  if (name == "lg2") return lanewise([](T a) { return std::log2(a); });
  if (name == "sin") return lanewise([](T a) { return std::sin(a); });
  if (name == "cos") return lanewise([](T a) { return std::cos(a); });
  if (name == "tanh") return lanewise([](T a) { return std::tanh(a); });
  return nullptr;
}

template <class T>
Step test_step(Opcode& opcode) {
  if (opcode.take("finite")) return lanewise([](T a) { return std::isfinite(a); });
  if (opcode.take("infinite")) return lanewise([](T a) { return std::isinf(a); });
  if (opcode.take("number")) return lanewise([](T a) { return !std::isnan(a); });
  if (opcode.take("notanumber")) return lanewise([](T a) { return std::isnan(a); });
  return nullptr;
}

template <class T>
Step compare_step(Opcode& opcode) {
  if (opcode.take("eq")) return lanewise([](T a, T b) { return a == b; });
  if (opcode.take("ne")) return lanewise([](T a, T b) { return a < b || a > b; });
  if (opcode.take_any({"lt", "lo"})) return lanewise([](T a, T b) { return a < b; });
  if (opcode.take_any({"le", "ls"})) return lanewise([](T a, T b) { return a <= b; });
  if (opcode.take_any({"gt", "hi"})) return lanewise([](T a, T b) { return a > b; });
  if (opcode.take_any({"ge", "hs"})) return lanewise([](T a, T b) { return a >= b; });
  if constexpr (std::is_floating_point_v<T>) {
    if (opcode.take("equ")) return lanewise([](T a, T b) { return !(a < b || a > b); });
    if (opcode.take("neu")) return lanewise([](T a, T b) { return a != b; });
    if (opcode.take("ltu")) return lanewise([](T a, T b) { return !(a >= b); });
    if (opcode.take("leu")) return lanewise([](T a, T b) { return !(a > b); });
    if (opcode.take("gtu")) return lanewise([](T a, T b) { return !(a <= b); });
    if (opcode.take("geu")) return lanewise([](T a, T b) { return !(a < b); });
    if (opcode.take("num")) return lanewise([](T a, T b) { return !std::isunordered(a, b); });
    if (opcode.take("nan")) return lanewise([](T a, T b) { return std::isunordered(a, b); });
  }
  return nullptr;
}

// Unlike the host, a GPU clamps. It makes zero of NaN, or the top bit alone if 64 bits are
// involved.
template <class To, class From>
To from_whole(From value) {
  using Limits = std::numeric_limits<To>;
  if constexpr (std::is_integral_v<To>) {
    if (std::isnan(value)) {
      return sizeof(To) == 8 || sizeof(From) == 8 ? To{1} << (8 * sizeof(To) - 1) : 0;
    }
    if (value <= static_cast<From>(Limits::min())) return Limits::min();
    if (value >= static_cast<From>(Limits::max())) return Limits::max();
  }
  return static_cast<To>(value);
}

template <class To, class From>
Step convert_step(Opcode& opcode, Instruction& instruction) {
  if constexpr (std::is_floating_point_v<To>) {
    take_float_modifiers(opcode, instruction);
  }
  if constexpr (std::is_floating_point_v<From>) {
    instruction.flushes |= opcode.take("ftz");
    if (opcode.take("rni")) return lanewise([](From a) { return from_whole<To>(std::rint(a)); });
    if (opcode.take("rzi")) return lanewise([](From a) { return from_whole<To>(std::trunc(a)); });
    if (opcode.take("rmi")) return lanewise([](From a) { return from_whole<To>(std::floor(a)); });
    if (opcode.take("rpi")) return lanewise([](From a) { return from_whole<To>(std::ceil(a)); });
  }
  return lanewise([](From a) { return static_cast<To>(a); });
}

}  // namespace

Step float_step(Opcode& opcode, Instruction& instruction) {
  return with_float(opcode.type(), [&]<class T>(T) {
    const Step step =
        opcode.name == "testp" ? test_step<T>(opcode) : arithmetic_step<T>(opcode.name);
    if (step != nullptr) {
      take_float_modifiers(opcode, instruction);
      opcode.take_any({"approx", "full"});
    }
    return step;
  });
}

Step comparison_step(Opcode& opcode, Instruction& instruction) {
  if (opcode.name != "setp" || instruction.second_result != kSink) {
    return nullptr;
  }
  instruction.flushes = opcode.take("ftz");
  return with_number(opcode.type(), [&]<class T>(T) { return compare_step<T>(opcode); });
}

Step conversion_step(Opcode& opcode, Instruction& instruction) {
  if (opcode.name != "cvt" || opcode.types.size() != 2) {
    return nullptr;
  }
  return with_number(opcode.types[0], [&]<class To>(To) {
    return with_number(opcode.types[1], [&]<class From>(From) {
      return convert_step<To, From>(opcode, instruction);
    });
  });
}

}  // namespace emulator
