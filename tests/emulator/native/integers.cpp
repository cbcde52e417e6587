// Integer arithmetic, logic and moves, as the PTX manual defines them. Compiled with -fwrapv.
#include "opcode.h"

namespace emulator {
namespace {

template <class T>
constexpr uint32_t kBits = 8 * sizeof(T);

template <class T>
T high_product(T a, T b) {
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  return static_cast<T>(static_cast<Wide>(a) * b >> kBits<T>);
}

uint64_t low_bits(uint32_t count) {
  return count >= 64 ? ~uint64_t{0} : (uint64_t{1} << count) - 1;
}

template <class T>
std::pair<T, bool> add_with_carry(T a, T b, bool carry) {
  const auto sum = static_cast<unsigned __int128>(a) + b + carry;
  return {static_cast<T>(sum), sum >> kBits<T> != 0};
}

// add.cc, addc, sub.cc, subc, mad.cc and madc, which make wider integers.
template <class T>
Step carry_step(Opcode& opcode, Instruction& instruction) {
  using U = std::make_unsigned_t<T>;
  instruction.second_result = opcode.take("cc") ? kCarry : kSink;
  instruction.operands[opcode.widths.size()] = opcode.name.ends_with('c') ? kCarry : kZero;
  if (opcode.name.starts_with("add")) {
    return lanewise([](U a, U b, bool carry) { return add_with_carry(a, b, carry); });
  }
  if (opcode.name.starts_with("sub")) {
    return lanewise([](U a, U b, bool borrow) {
      const auto [difference, carry] = add_with_carry<U>(a, ~b, !borrow);
      return std::pair(difference, !carry);
    });
  }
  if (opcode.take("hi")) {
    return lanewise(
        [](T a, T b, U c, bool carry) { return add_with_carry<U>(high_product(a, b), c, carry); });
  }
  opcode.take("lo");
  return lanewise([](U a, U b, U c, bool carry) { return add_with_carry<U>(a * b, c, carry); });
}

template <class T>
Step product_step(Opcode& opcode, Instruction& instruction) {
  using Wide = std::conditional_t<std::is_signed_v<T>, int64_t, uint64_t>;
  if (opcode.name == "mul") {
    instruction.operands[3] = kZero;
  }
  if (opcode.take("lo")) return lanewise([](T a, T b, T c) -> T { return a * b + c; });
  if (opcode.take("hi")) return lanewise([](T a, T b, T c) -> T { return high_product(a, b) + c; });
  if (opcode.take("wide")) return lanewise([](T a, T b, Wide c) { return Wide{a} * b + c; });
  return nullptr;
}

template <class T>
Step arithmetic_step(Opcode& opcode, Instruction& instruction) {
  const Token name = opcode.name;
  if (name == "addc" || name == "subc" || name == "madc" ||
      std::ranges::count(opcode.modifiers, "cc") > 0) {
    return carry_step<T>(opcode, instruction);
  }
  if (name == "mul" || name == "mad") return product_step<T>(opcode, instruction);
  if (name == "add") return lanewise([](T a, T b) -> T { return a + b; });
  if (name == "sub") return lanewise([](T a, T b) -> T { return a - b; });
  if (name == "neg") return lanewise([](T a) -> T { return -a; });
  if (name == "abs") return lanewise([](T a) -> T { return a < 0 ? -a : a; });
  if (name == "min") return lanewise([](T a, T b) { return std::min(a, b); });
  if (name == "max") return lanewise([](T a, T b) { return std::max(a, b); });
  // A GPU does not trap on these divisors, and the compiler may divide before it tests them.
  if (name == "div") {
    return lanewise([](T a, T b) -> T { return b == 0 ? -1 : std::cmp_equal(b, -1) ? -a : a / b; });
  }
  if (name == "rem") {
    return lanewise([](T a, T b) -> T { return b == 0 ? -1 : std::cmp_equal(b, -1) ? 0 : a % b; });
  }
  if (name == "shr") {
    return lanewise([](T a, uint32_t n) -> T { return n < kBits<T> ? a >> n : a < 0 ? -1 : 0; });
  }
  if (name == "bfe") {
    return lanewise([](T a, uint8_t start, uint8_t length) -> T {
      const uint32_t top = std::min<uint32_t>(start + length, kBits<T>);
      const bool negative = std::is_signed_v<T> && length > 0 && (a >> (top - 1) & 1) != 0;
      const uint64_t field = start < top ? low_bits(top - start) : 0;
      return (start < top ? a >> start & field : 0) | (negative ? ~field : 0);
    });
  }
  if (name == "bfind") {
    static constexpr auto find = [](T a) -> uint32_t {
      return std::bit_width<std::make_unsigned_t<T>>(a < 0 ? ~a : a) - 1;
    };
    return opcode.take("shiftamt")
               ? lanewise([](T a) { return find(a) == ~0U ? ~0U : kBits<T> - 1 - find(a); })
               : lanewise(find);
  }
  return nullptr;
}

template <class T>
Step bit_step(Token name) {
  if (name == "not") return lanewise([](T a) -> T { return ~a; });
  if (name == "cnot") return lanewise([](T a) -> T { return a == 0; });
  if (name == "shl")
    return lanewise([](T a, uint32_t n) -> T { return n < kBits<T> ? a << n : 0; });
  if (name == "popc") return lanewise([](T a) { return std::popcount(a); });
  if (name == "clz") return lanewise([](T a) { return std::countl_zero(a); });
  if (name == "brev") {
    return lanewise([](T a) {
      T reversed = 0;
      for (uint32_t bit = 0; bit < kBits<T>; ++bit) {
        reversed = reversed << 1 | (a >> bit & 1);
      }
      return reversed;
    });
  }
  if (name == "bfi") {
    return lanewise([](T field, T base, uint8_t start, uint8_t length) -> T {
      return start >= kBits<T>
                 ? base
                 : (base & ~(low_bits(length) << start)) | (field & low_bits(length)) << start;
    });
  }
  return nullptr;
}

uint64_t joined(uint32_t low, uint32_t high) { return uint64_t{high} << 32 | low; }

template <bool kClamps>
Step funnel_step(Opcode& opcode) {
  static constexpr auto amount = [](uint32_t n) { return kClamps ? std::min(n, 32U) : n % 32; };
  using U = uint32_t;
  if (opcode.take("l")) {
    return lanewise([](U a, U b, U n) -> U { return joined(a, b) << amount(n) >> 32; });
  }
  opcode.take("r");
  return lanewise([](U a, U b, U n) -> U { return joined(a, b) >> amount(n); });
}

// The instructions that exist only for 32 bits.
Step word_step(Opcode& opcode) {
  using U = uint32_t;
  if (opcode.name == "shf") {
    return opcode.take("wrap")    ? funnel_step<false>(opcode)
           : opcode.take("clamp") ? funnel_step<true>(opcode)
                                  : nullptr;
  }
  if (opcode.name == "bmsk" && opcode.take("clamp")) {
    return lanewise(
        [](U start, U length) -> U { return start < 32 ? low_bits(length) << start : 0; });
  }
  if (opcode.name == "prmt") {
    return lanewise([](U a, U b, U selectors) {
      U result = 0;
      for (int k = 0; k < 4; ++k, selectors >>= 4) {
        const auto byte = static_cast<int8_t>(joined(a, b) >> 8 * (selectors & 7));
        result |= U{static_cast<uint8_t>((selectors & 8) != 0 ? byte >> 7 : byte)} << 8 * k;
      }
      return result;
    });
  }
  if (opcode.name == "lop3") {
    return lanewise([](U a, U b, U c, U table) {
      U result = 0;
      for_each_lane(table & 0xff, [&](int row) {
        result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
      });
      return result;
    });
  }
  return nullptr;
}

template <class T>
void pack(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const uint32_t bits = kBits<T> / instruction.width;
  for_each_lane(lanes, [&](int lane) {
    uint64_t whole = 0;
    for (int k = 0; k < instruction.width; ++k) {
      whole |= (warp.registers[instruction.operands[k + 1]][lane] & low_bits(bits)) << k * bits;
    }
    warp.registers[instruction.operands[0]][lane] = whole;
  });
}

template <class T>
void unpack(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const uint32_t bits = kBits<T> / instruction.width;
  for_each_lane(lanes, [&](int lane) {
    const uint64_t whole = warp.registers[instruction.operands[instruction.width]][lane];
    for (int k = 0; k < instruction.width; ++k) {
      warp.registers[instruction.operands[k]][lane] = whole >> k * bits & low_bits(bits);
    }
  });
}

Step predicate_step(Token name) {
  if (name == "mov") return lanewise([](bool a) { return a; });
  if (name == "not") return lanewise([](bool a) { return !a; });
  if (name == "and") return lanewise([](bool a, bool b) { return a && b; });
  if (name == "or") return lanewise([](bool a, bool b) { return a || b; });
  if (name == "xor") return lanewise([](bool a, bool b) { return a != b; });
  return nullptr;
}

// Whoever reads a register takes only as many bits as its type has, so these serve every type.
Step untyped_step(Token name) {
  using U = uint64_t;
  if (name == "mov") return lanewise([](U a) { return a; });
  if (name == "selp") return lanewise([](U a, U b, bool first) { return first ? a : b; });
  if (name == "and") return lanewise([](U a, U b) { return a & b; });
  if (name == "or") return lanewise([](U a, U b) { return a | b; });
  if (name == "xor") return lanewise([](U a, U b) { return a ^ b; });
  return nullptr;
}

}  // namespace

Step integer_step(Opcode& opcode, Instruction& instruction) {
  if (opcode.type() == "pred") {
    return predicate_step(opcode.name);
  }
  if (opcode.name == "mov" && instruction.width > 1) {
    return with_bits(opcode.type(),
                     [&]<class T>(T) { return opcode.widths[0] > 1 ? unpack<T> : pack<T>; });
  }
  Step step = with_bits(opcode.type(), [&]<class T>(T) {
    const Step untyped = untyped_step(opcode.name);
    return untyped != nullptr ? untyped : bit_step<T>(opcode.name);
  });
  if (step == nullptr && opcode.type() == "b32") {
    step = word_step(opcode);
  }
  return step != nullptr ? step : with_integer(opcode.type(), [&]<class T>(T) -> Step {
    if constexpr (sizeof(T) > 1) {
      return arithmetic_step<T>(opcode, instruction);
    }
    return nullptr;
  });
}

}  // namespace emulator
