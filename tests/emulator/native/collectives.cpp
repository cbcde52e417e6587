// The instructions through which the lanes of a warp exchange values. The last operand names the
// lanes that take part, and the scheduler has gathered them.
#include "memory.h"
#include "opcode.h"

namespace emulator {
namespace {

enum class Shuffle { kUp, kDown, kButterfly, kIndex };

template <Shuffle kMode>
void shuffle(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const Warp::Row values = warp.registers[instruction.operands[1]];
  for_each_lane(lanes, [&](int lane) {
    const int amount = warp.registers[instruction.operands[2]][lane] & 31;
    const uint64_t limits = warp.registers[instruction.operands[3]][lane];
    const int segment = limits >> 8 & 31;
    const int bound = (lane & segment) | (limits & 31 & ~segment);
    const int wanted = kMode == Shuffle::kUp          ? lane - amount
                       : kMode == Shuffle::kDown      ? lane + amount
                       : kMode == Shuffle::kButterfly ? lane ^ amount
                                                      : (lane & segment) | (amount & ~segment);
    const bool in_range = kMode == Shuffle::kUp ? wanted >= bound : wanted <= bound;
    const int source = in_range ? wanted : lane;
    const Lanes members = lanes & warp.registers[instruction.operands[4]][lane];
    warp.registers[instruction.operands[0]][lane] =
        (members >> source & 1) != 0 ? values[source] : 0x01010101U * kGarbage;
    warp.registers[instruction.second_result][lane] = in_range;
  });
}

// The result is `decide` of the members whose predicate holds, and of all members.
template <class Decide>
Step vote(Decide /*decide*/) {
  return [](Warp& warp, const Instruction& instruction, Lanes lanes) {
    Lanes ayes = 0;
    for_each_lane(lanes, [&](int lane) {
      ayes |= Lanes{warp.registers[instruction.operands[1]][lane] != 0} << lane;
    });
    for_each_lane(lanes, [&](int lane) {
      const Lanes members = lanes & warp.registers[instruction.operands[2]][lane];
      warp.registers[instruction.operands[0]][lane] = Decide{}(ayes & members, members);
    });
  };
}

template <class T, bool kAll>
void match(Warp& warp, const Instruction& instruction, Lanes lanes) {
  const Warp::Row values = warp.registers[instruction.operands[1]];
  for_each_lane(lanes, [&](int lane) {
    const Lanes members = lanes & warp.registers[instruction.operands[2]][lane];
    Lanes equal = 0;
    for_each_lane(members, [&](int other) {
      equal |= Lanes{static_cast<T>(values[other]) == static_cast<T>(values[lane])} << other;
    });
    warp.registers[instruction.operands[0]][lane] = kAll && equal != members ? 0 : equal;
    warp.registers[instruction.second_result][lane] = equal == members;
  });
}

Step collective_step(Opcode& opcode) {
  if (opcode.name == "shfl") {
    if (opcode.take("up")) return shuffle<Shuffle::kUp>;
    if (opcode.take("down")) return shuffle<Shuffle::kDown>;
    if (opcode.take("bfly")) return shuffle<Shuffle::kButterfly>;
    if (opcode.take("idx")) return shuffle<Shuffle::kIndex>;
  }
  if (opcode.name == "vote") {
    if (opcode.take("ballot")) return vote([](Lanes ayes, Lanes) { return ayes; });
    if (opcode.take("any")) return vote([](Lanes ayes, Lanes) { return ayes != 0; });
    if (opcode.take("all")) return vote([](Lanes ayes, Lanes all) { return ayes == all; });
    if (opcode.take("uni"))
      return vote([](Lanes ayes, Lanes all) { return ayes == all || ayes == 0; });
  }
  if (opcode.name == "match") {
    return with_bits(opcode.type(), [&]<class T>(T) -> Step {
      return opcode.take("any") ? match<T, false> : opcode.take("all") ? match<T, true> : nullptr;
    });
  }
  if (opcode.name == "bar" && opcode.take("warp")) {
    return [](Warp&, const Instruction&, Lanes) {};
  }
  return nullptr;
}

}  // namespace

Step warp_step(Opcode& opcode, Instruction& instruction) {
  if (opcode.name == "activemask") {
    return [](Warp& warp, const Instruction& instruction, Lanes lanes) {
      for_each_lane(lanes,
                    [&](int lane) { warp.registers[instruction.operands[0]][lane] = lanes; });
    };
  }
  const Step step = collective_step(opcode);
  if (step == nullptr || !opcode.take("sync")) {
    return nullptr;
  }
  instruction.kind = Kind::kCollective;
  instruction.operands.back() = instruction.operands[opcode.widths.size() - 1];
  return step;
}

}  // namespace emulator
