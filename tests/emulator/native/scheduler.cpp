// Runs a grid. A few blocks are resident at a time, and their warps take turns in a random order.
// The lanes of a warp that are at the same instruction carry it out together, and those furthest
// behind go first, so that lanes which part at a branch meet again after it.
#include <algorithm>
#include <bit>
#include <cstring>
#include <memory>
#include <numeric>
#include <utility>

#include "gpu.h"
#include "kernel.h"
#include "memory.h"

namespace emulator {
namespace {

constexpr size_t kResidentBlocks = 3;
constexpr uint64_t kLongestTurn = 20'000;
// After so many instructions without progress, lanes that are further on get turns too.
constexpr uint64_t kPatience = 100'000;
// And after so many, the threads are taken to be waiting for each other.
constexpr uint64_t kDeadlock = 30'000'000;

std::mt19937 random;

// Lanes that are at the same instruction.
struct Path {
  uint32_t at;
  Lanes lanes;
  bool waits = false;
};

struct ResidentWarp {
  uint32_t index;
  Lanes alive;
  std::vector<Path> paths;     // in the order of the code
  std::unique_ptr<Warp> warp;  // from its first turn to its last
  std::array<uint64_t, kWarpSize> instructions = {};

  bool can_run() const { return !std::ranges::all_of(paths, &Path::waits); }

  void add(Path path) {
    if (path.lanes == 0) {
      return;
    }
    const auto next = std::ranges::find_if(paths, [&](Path other) { return other.at >= path.at; });
    if (next != paths.end() && next->at == path.at) {
      *next = {path.at, path.lanes | next->lanes};
    } else {
      paths.insert(next, path);
    }
  }
};

struct Block {
  uint64_t index;
  std::vector<char> shared;
  std::vector<ResidentWarp> warps;
};

struct Counts {
  uint64_t instructions = 0;  // of all threads
  uint64_t float64 = 0;
  uint64_t issued = 0;  // of all warps
  uint64_t longest = 0;
};

class Scheduler {
 public:
  Scheduler(Launch& launch, Shape grid, Shape block)
      : launch_(launch), code_(launch.kernel.code), grid_(grid), block_(block) {}

  Counts run() {
    std::vector<uint64_t> order(grid_.count());
    std::iota(order.begin(), order.end(), 0);
    // CUB's scans count on blocks starting in order, as they do in practice. Nothing else may.
    if (launch_.kernel.name.find("N3cub") == std::string::npos) {
      std::ranges::shuffle(order, random);
    }
    std::vector<Block> blocks;
    for (auto next = order.begin(); next != order.end() || !blocks.empty();) {
      while (next != order.end() && blocks.size() < kResidentBlocks) {
        blocks.push_back(start_block(*next++));
      }
      const auto block = blocks.begin() + random() % blocks.size();
      try {
        advance(*block);
      } catch (const Fault& fault) {
        throw Fault(fault.what() + (", at `" + launch_.kernel.source[at_].text()) + "` in block " +
                    std::to_string(block->index));
      }
      if (block->warps.empty()) {
        blocks.erase(block);
      }
    }
    return counts_;
  }

 private:
  Block start_block(uint64_t index) const {
    Block block{index, std::vector<char>(launch_.shared.size, kGarbage), {}};
    for (uint32_t first = 0; first < block_.count(); first += kWarpSize) {
      const Lanes lanes =
          ~Lanes{0} >> (kWarpSize - std::min<uint64_t>(block_.count() - first, kWarpSize));
      block.warps.push_back({first / kWarpSize, lanes, {{0, lanes}}, nullptr});
    }
    return block;
  }

  static void set_coordinates(Warp& warp, Register x, int lane, uint32_t index, Shape shape) {
    warp.registers[x][lane] = index % shape.x;
    warp.registers[x + 1][lane] = index / shape.x % shape.y;
    warp.registers[x + 2][lane] = index / shape.x / shape.y;
  }

  std::unique_ptr<Warp> new_warp() const {
    auto warp = std::make_unique<Warp>(&launch_);
    Warp::Row garbage;
    std::memset(garbage.data(), kGarbage, sizeof garbage);
    warp->registers.assign(launch_.kernel.registers, garbage);
    for (const auto& [value, constant] : launch_.kernel.constants) {
      warp->registers[constant].fill(value);
    }
    Register next = kBlockSize;
    for (const uint32_t size : {block_.x, block_.y, block_.z, grid_.x, grid_.y, grid_.z}) {
      warp->registers[next++].fill(size);
    }
    for_each_lane(~Lanes{0}, [&](int lane) {
      const Lanes own = Lanes{1} << lane;
      const Lanes below = own - 1;
      Register next = kLaneIndex;
      for (const Lanes value : {Lanes(lane), own, below, below | own, ~(below | own), ~below}) {
        warp->registers[next++][lane] = value;
      }
    });
    return warp;
  }

  void start_warp(Block& block, ResidentWarp& resident) {
    if (spare_.empty()) {
      spare_.push_back(new_warp());
    }
    resident.warp = std::move(spare_.back());
    spare_.pop_back();
    Warp& warp = *resident.warp;
    warp.shared = block.shared.data();
    warp.local.assign(kWarpSize * launch_.kernel.local.size, kGarbage);
    warp.registers[kWarpIndex].fill(resident.index);
    for_each_lane(resident.alive, [&](int lane) {
      set_coordinates(warp, kThreadIndex, lane, resident.index * kWarpSize + lane, block_);
      set_coordinates(warp, kBlockIndex, lane, block.index, grid_);
    });
  }

  // Gives one of the block's warps a turn, or else lets them all through their barrier.
  void advance(Block& block) {
    const size_t first = random();
    for (size_t k = 0; k < block.warps.size(); ++k) {
      const auto resident = block.warps.begin() + (first + k) % block.warps.size();
      if (resident->can_run()) {
        if (!resident->warp) {
          start_warp(block, *resident);
        }
        take_turn(*resident);
        if (resident->alive == 0) {
          counts_.longest = std::max(counts_.longest, std::ranges::max(resident->instructions));
          spare_.push_back(std::move(resident->warp));
          block.warps.erase(resident);
        }
        return;
      }
    }
    pass_barrier(block);
  }

  void take_turn(ResidentWarp& resident) {
    if (launch_.idle > kDeadlock) {
      throw Fault("deadlock: the threads go round without changing anything");
    }
    turn_ends_ = counts_.issued + kLongestTurn;
    bool impatient = launch_.idle > kPatience;
    while (counts_.issued < turn_ends_ && resident.can_run()) {
      auto& paths = resident.paths;
      auto chosen = paths.begin() + (std::exchange(impatient, false) ? random() % paths.size() : 0);
      if (chosen->waits) {
        chosen = std::ranges::find(paths, false, &Path::waits);
      }
      const Path path = *chosen;
      const auto next = paths.erase(chosen);
      follow(resident, path, next == paths.end() ? UINT32_MAX : next->at);
    }
  }

  static Lanes guarded(const Warp& warp, const Instruction& instruction, Lanes lanes) {
    if (instruction.guard == kSink) {
      return lanes;
    }
    Lanes holds = 0;
    for_each_lane(lanes, [&](int lane) {
      holds |= Lanes{warp.registers[instruction.guard][lane] != 0} << lane;
    });
    return instruction.guard_is_negated ? lanes & ~holds : holds;
  }

  // Those of `lanes` for which every partner in a collective instruction has come.
  static Lanes gathered(const ResidentWarp& resident, const Instruction& instruction, Lanes lanes) {
    Lanes ready = 0;
    for_each_lane(lanes, [&](int lane) {
      const Lanes members = resident.warp->registers[instruction.operands.back()][lane];
      if ((members >> lane & 1) == 0) {
        throw Fault("a lane is missing from its own mask");
      }
      ready |= Lanes{(members & resident.alive & ~lanes) == 0} << lane;
    });
    return ready;
  }

  static void carry_out(Warp& warp, const Instruction& instruction, Lanes lanes) {
    if (instruction.rounding == FE_TONEAREST) {
      return instruction.step(warp, instruction, lanes);
    }
    std::fesetround(instruction.rounding);
    instruction.step(warp, instruction, lanes);
    std::fesetround(FE_TONEAREST);
  }

  // Runs a path until its lanes part, wait or end, or until they catch up with those at `ahead`.
  void follow(ResidentWarp& resident, Path path, uint32_t ahead) {
    Warp& warp = *resident.warp;
    uint64_t issued = 0;
    uint64_t float64 = 0;
    Lanes going = path.lanes;
    for (at_ = path.at;
         going == path.lanes && at_ < ahead && counts_.issued + issued < turn_ends_;) {
      const Instruction& instruction = code_[at_];
      const Lanes lanes = guarded(warp, instruction, going);
      Lanes waiting = 0;
      uint32_t next = at_ + 1;
      switch (instruction.kind) {
        case Kind::kRacy:
          turn_ends_ = random() % 4 == 0 ? 0 : turn_ends_;
          [[fallthrough]];
        case Kind::kPlain:
          carry_out(warp, instruction, lanes);
          break;
        case Kind::kCollective:
          waiting = lanes & ~gathered(resident, instruction, lanes);
          instruction.step(warp, instruction, lanes & ~waiting);
          break;
        case Kind::kBarrier:
          waiting = lanes;
          break;
        case Kind::kBranch:
          if (lanes == going) {
            next = instruction.target;
          } else {
            resident.add({instruction.target, lanes});
            going &= ~lanes;
          }
          break;
        case Kind::kExit:
          end_lanes(resident, lanes);
          going &= ~lanes;
          break;
      }
      if (waiting != 0) {
        resident.add({at_, waiting, true});
        going &= ~waiting;
      }
      issued += instruction.counted && waiting == 0;
      float64 += instruction.is_float64;
      at_ = next;
    }
    resident.add({at_, going});
    at_ = std::min<uint32_t>(at_, code_.size() - 1);
    count(resident, path.lanes, issued, float64);
  }

  // Nobody waits for a lane that has ended.
  void end_lanes(ResidentWarp& resident, Lanes lanes) {
    if (lanes != 0) {
      resident.alive &= ~lanes;
      launch_.idle = 0;
      for (Path& path : resident.paths) {
        path.waits = false;
      }
    }
  }

  void count(ResidentWarp& resident, Lanes lanes, uint64_t issued, uint64_t float64) {
    launch_.idle += issued;
    counts_.issued += issued;
    counts_.instructions += issued * std::popcount(lanes);
    counts_.float64 += float64 * std::popcount(lanes);
    for_each_lane(lanes, [&](int lane) { resident.instructions[lane] += issued; });
  }

  void pass_barrier(Block& block) {
    at_ = block.warps[0].paths[0].at;
    const Instruction& barrier = code_[at_];
    uint64_t threads = 0;
    uint64_t ayes = 0;
    for (const ResidentWarp& resident : block.warps) {
      if (barrier.kind != Kind::kBarrier || resident.paths.size() > 1 ||
          resident.paths[0].at != at_) {
        throw Fault("deadlock: the threads of a block wait at different places");
      }
      threads += std::popcount(resident.alive);
      for_each_lane(resident.alive, [&](int lane) {
        ayes += resident.warp->registers[barrier.operands[2]][lane] != 0;
      });
    }
    for (ResidentWarp& resident : block.warps) {
      if (barrier.reduction != Reduction::kNone) {
        resident.warp->registers[barrier.operands[0]].fill(
            barrier.reduction == Reduction::kCount ? ayes
            : barrier.reduction == Reduction::kAll ? ayes == threads
                                                   : ayes > 0);
      }
      resident.paths[0] = {at_ + 1, resident.alive};
      count(resident, resident.alive, 1, 0);
    }
  }

  Launch& launch_;
  const std::vector<Instruction>& code_;
  Shape grid_, block_;
  std::vector<std::unique_ptr<Warp>> spare_;
  Counts counts_;
  uint32_t at_ = 0;  // the instruction in hand
  uint64_t turn_ends_ = 0;
};

}  // namespace

void run_kernel(const Kernel& kernel, Shape grid, Shape block, uint64_t dynamic_shared,
                void** arguments) {
  Launch launch{kernel, current_device(), random, kernel.shared,
                std::vector<char>(kernel.parameters.size)};
  launch.shared.variables[kernel.dynamic_shared >> Layout::kVariableBits] = {
      launch.shared.size, kernel.dynamic_shared == 0 ? 0 : dynamic_shared};
  launch.shared.size += dynamic_shared;
  for (const auto& [start, size] : std::span(kernel.parameters.variables).subspan(1)) {
    std::memcpy(&launch.parameters[start], *arguments++, size);
  }
  const Counts counts = Scheduler(launch, grid, block).run();
  std::string line = "launch";
  for (const uint64_t count : {grid.count() * block.count(), counts.instructions, counts.float64,
                               counts.issued, counts.longest}) {
    line += ' ' + std::to_string(count);
  }
  trace(line + ' ' + kernel.name);
}

extern "C" void emulator_seed(uint32_t seed) { random.seed(seed); }

}  // namespace emulator
