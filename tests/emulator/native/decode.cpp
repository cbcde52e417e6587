// From a kernel's tokens to its instructions: names become registers, and calls are inlined.
#include <cstring>
#include <deque>
#include <set>

#include "gpu.h"
#include "memory.h"
#include "opcode.h"

namespace emulator {
namespace {

const std::map<Token, Register> kSpecialRegisters = {
    {"_", kSink},
    {"%tid.x", kThreadIndex},
    {"%tid.y", kThreadIndex + 1},
    {"%tid.z", kThreadIndex + 2},
    {"%ctaid.x", kBlockIndex},
    {"%ctaid.y", kBlockIndex + 1},
    {"%ctaid.z", kBlockIndex + 2},
    {"%ntid.x", kBlockSize},
    {"%ntid.y", kBlockSize + 1},
    {"%ntid.z", kBlockSize + 2},
    {"%nctaid.x", kGridSize},
    {"%nctaid.y", kGridSize + 1},
    {"%nctaid.z", kGridSize + 2},
    {"%warpid", kWarpIndex},
    {"%laneid", kLaneIndex},
    {"%lanemask_eq", kLaneMask},
    {"%lanemask_lt", kLaneMask + 1},
    {"%lanemask_le", kLaneMask + 2},
    {"%lanemask_gt", kLaneMask + 3},
    {"%lanemask_ge", kLaneMask + 4},
};

void trap(Warp& /*warp*/, const Instruction& /*instruction*/, Lanes lanes) {
  if (lanes != 0) {
    throw Fault("a trap, or a failed assertion");
  }
}

// Only barriers for the whole block are known: those with no count of threads.
bool decode_barrier(Opcode& opcode, Instruction& instruction) {
  if ((opcode.name != "bar" && opcode.name != "barrier") ||
      std::ranges::count(opcode.modifiers, "warp")) {
    return false;
  }
  opcode.take_any({"cta", "aligned"});
  instruction.kind = Kind::kBarrier;
  if (!opcode.take("red")) {
    return opcode.take("sync") && opcode.widths.size() == 1;
  }
  instruction.reduction = opcode.take("popc")  ? Reduction::kCount
                          : opcode.take("and") ? Reduction::kAll
                          : opcode.take("or")  ? Reduction::kAny
                                               : Reduction::kNone;
  return opcode.widths.size() == 3;
}

bool decode_operation(Opcode& opcode, Instruction& instruction) {
  if (opcode.name == "trap") {
    instruction.step = trap;
  }
  for (const auto family :
       {memory_step, warp_step, comparison_step, conversion_step, float_step, integer_step}) {
    if (instruction.step == nullptr) {
      instruction.step = family(opcode, instruction);
    }
  }
  const bool only_moves =
      opcode.name == "ld" || opcode.name == "st" || opcode.name == "mov" || opcode.name == "selp";
  instruction.is_float64 = !only_moves && std::ranges::count(opcode.types, "f64") > 0;
  return (instruction.step != nullptr || decode_barrier(opcode, instruction)) &&
         opcode.modifiers.empty();
}

class Decoder {
 public:
  Decoder(Module& module, Token name) : module_(module) {
    const Function& function = module.functions.at(name);
    kernel_.name = name;
    kernel_.most_threads = function.most_threads;
    kernel_.constants[0] = kZero;
    scopes_.emplace_back();
    for (Tokens parameters = function.parameters; !parameters.empty();) {
      const Variable parameter = parse_variable(parameters.until(","));
      scopes_.back().names[parameter.name] =
          constant(kParameterWindow + kernel_.parameters.add(parameter.size));
    }
    decode_block(function.body);
    emit({.kind = Kind::kExit, .counted = false});
    if (!scopes_.back().jumps.empty()) {
      throw Fault("unknown label " + std::string(scopes_.back().jumps[0].second));
    }
  }

  Kernel take() { return std::move(kernel_); }

 private:
  static constexpr Token kReturn = "the end of the function";

  struct Scope {
    std::map<Token, Register> names;
    std::set<Token> families;  // `%r` for the registers `%r<9>`, which are made as they are used
    std::map<Token, uint32_t> labels;
    std::map<Token, Tokens> jump_tables;
    std::vector<std::pair<uint32_t, Token>> jumps;  // that have no target yet
  };

  Register constant(uint64_t value) {
    const auto [entry, is_new] = kernel_.constants.try_emplace(value, kernel_.registers);
    kernel_.registers += is_new;
    return entry->second;
  }

  uint64_t shared_address(const Variable& variable) {
    uint64_t& address = variable.size == 0 ? kernel_.dynamic_shared : shared_[variable.name];
    if (address == 0) {
      address = kernel_.shared.add(variable.size);
    }
    return address;
  }

  uint64_t global_address(const Variable& variable) {
    uint64_t& address = module_.addresses[variable.name];
    if (address == 0) {
      address = reinterpret_cast<uint64_t>(allocate(variable.size, kEveryDevice));
      std::memset(bytes_at(address, variable.size, 0), 0, variable.size);
      Tokens values = variable.initializer;
      for (uint64_t at = address; !values.empty(); at += variable.element_size) {
        const uint64_t value = parse_literal(values);
        std::memcpy(bytes_at(at, variable.element_size, 0), &value, variable.element_size);
        values.accept(",");
      }
    }
    return address;
  }

  // A function's parameters live in local memory.
  Register address_of(const Variable& variable) {
    return constant(variable.space == ".shared"  ? shared_address(variable)
                    : variable.space == ".local" ? kernel_.local.add(variable.size)
                    : variable.space == ".param" ? kernel_.local.add(variable.size) + kLocalWindow
                                                 : global_address(variable));
  }

  Register operand(Tokens& tokens) {
    if (tokens.accept("!")) {
      const Register negated = kernel_.registers++;
      emit_helper("not.pred", {negated, operand(tokens)});
      return negated;
    }
    if (tokens.peek() == "-" || std::isdigit(tokens.peek()[0])) {
      return constant(parse_literal(tokens));
    }
    const Token name = tokens.next();
    const Token family = name.substr(0, name.find_last_not_of("0123456789") + 1);
    for (auto scope = scopes_.rbegin(); scope != scopes_.rend(); ++scope) {
      if (const auto found = scope->names.find(name); found != scope->names.end()) {
        return found->second;
      }
      if (family != name && scope->families.contains(family)) {
        return scope->names[name] = kernel_.registers++;
      }
    }
    if (name == "WARP_SZ") return constant(kWarpSize);
    if (kSpecialRegisters.contains(name)) return kSpecialRegisters.at(name);
    if (module_.variables.contains(name)) return address_of(module_.variables.at(name));
    throw Fault("unknown operand " + std::string(name) + " in `" + statement_.text() + "`");
  }

  void declare_registers(Tokens tokens) {
    tokens.next();
    while (tokens.peek().starts_with('.')) {
      tokens.next();
    }
    while (!tokens.empty()) {
      Tokens one = tokens.until(",");
      const Token name = one.next();
      if (one.accept("<")) {
        scopes_.back().families.insert(name);
      } else {
        scopes_.back().names[name] = kernel_.registers++;
      }
    }
  }

  void emit(const Instruction& instruction) {
    kernel_.code.push_back(instruction);
    kernel_.source.push_back(statement_);
  }

  // An instruction that the PTX only implies.
  void emit_helper(Token word, std::array<Register, 6> operands) {
    Opcode opcode(word);
    Instruction instruction{.counted = false, .operands = operands};
    decode_operation(opcode, instruction);
    emit(instruction);
  }

  void emit_jump(Instruction instruction, Token label) {
    instruction.kind = Kind::kBranch;
    scopes_.back().jumps.emplace_back(kernel_.code.size(), label);
    emit(instruction);
  }

  void close_scope() {
    const Scope scope = std::move(scopes_.back());
    scopes_.pop_back();
    for (const auto& [at, label] : scope.jumps) {
      if (scope.labels.contains(label)) {
        kernel_.code[at].target = scope.labels.at(label);
      } else {
        scopes_.back().jumps.emplace_back(at, label);
      }
    }
  }

  void decode_block(Tokens tokens) {
    scopes_.emplace_back();
    while (!tokens.empty()) {
      if (tokens.accept("{")) {
        decode_block(tokens.until("}"));
      } else if (tokens.peek(1) == ":") {
        const Token label = tokens.until(":").next();
        scopes_.back().labels[label] = kernel_.code.size();
        if (tokens.accept(".branchtargets")) {
          scopes_.back().jump_tables[label] = tokens.until(";");
        }
      } else {
        decode_statement(statement_ = tokens.until(";"));
      }
    }
    close_scope();
  }

  void decode_statement(Tokens tokens) {
    if (tokens.empty() || tokens.peek() == ".pragma") {
      return;
    }
    if (tokens.peek().starts_with(".reg")) {
      declare_registers(tokens);
    } else if (tokens.peek().starts_with('.')) {
      const Variable variable = parse_variable(tokens);
      scopes_.back().names[variable.name] = address_of(variable);
    } else {
      decode_instruction(tokens);
    }
  }

  void decode_instruction(Tokens tokens) {
    Instruction instruction;
    if (tokens.accept("@")) {
      instruction.guard_is_negated = tokens.accept("!");
      instruction.guard = operand(tokens);
    }
    Opcode opcode(tokens.next());
    if (opcode.name == "bra") {
      emit_jump(instruction, tokens.next());
    } else if (opcode.name == "ret" && depth_ > 0) {
      emit_jump(instruction, kReturn);
    } else if (opcode.name == "ret" || opcode.name == "exit") {
      instruction.kind = Kind::kExit;
      emit(instruction);
    } else if (opcode.name == "brx" && instruction.guard == kSink) {
      decode_switch(tokens);
    } else if (opcode.name == "call" && instruction.guard == kSink) {
      decode_call(tokens);
    } else if (decode_operands(tokens, opcode, instruction) &&
               decode_operation(opcode, instruction)) {
      emit(instruction);
    } else {
      refuse();
    }
  }

  [[noreturn]] void refuse() const {
    throw Fault("unknown instruction `" + statement_.text() + "`");
  }

  bool decode_operands(Tokens tokens, Opcode& opcode, Instruction& instruction) {
    size_t count = 0;
    while (!tokens.empty()) {
      Tokens one = tokens.until(",");
      Tokens parts = one.accept("{") ? one.until("}") : one.accept("[") ? one.until("]") : one;
      const size_t before = count;
      do {
        if (count == instruction.operands.size()) {
          return false;
        }
        instruction.operands[count++] = operand(parts);
      } while (parts.accept(","));
      if (parts.accept("|")) {
        instruction.second_result = operand(parts);
      } else if (opcode.name != "mov" && parts.accept("+")) {
        instruction.offset = static_cast<int64_t>(parse_literal(parts));
      }
      if (!parts.empty()) {
        return false;
      }
      opcode.widths.push_back(count - before);
      instruction.width = std::max<uint8_t>(instruction.width, count - before);
    }
    return true;
  }

  void decode_switch(Tokens tokens) {
    const Register index = operand(tokens);
    const Register matches = kernel_.registers++;
    Tokens labels = scopes_.back().jump_tables.at(tokens.peek(1));
    for (uint64_t k = 0; !labels.empty(); ++k) {
      emit_helper("setp.eq.u32", {matches, index, constant(k)});
      emit_jump({.counted = k == 0, .guard = matches}, labels.until(",").next());
    }
    emit_helper("trap", {});
  }

  void decode_call(Tokens tokens) {
    Tokens results = tokens.accept("(") ? tokens.until(")") : Tokens();
    tokens.accept(",");
    const Token name = tokens.until(",").next();
    Tokens arguments = tokens.accept("(") ? tokens.until(")") : Tokens();
    if (name == "__assertfail") {
      return emit_helper("trap", {});
    }
    if (!module_.functions.contains(name) || depth_ > 16) {
      refuse();  // indirect, external or recursive
    }
    const Function& function = module_.functions.at(name);
    Scope scope;
    for (auto [formal, actual] :
         {std::pair(function.results, results), {function.parameters, arguments}}) {
      while (!formal.empty()) {
        scope.names[parse_variable(formal.until(",")).name] = operand(actual);
        actual.accept(",");
      }
    }
    scopes_.push_back(std::move(scope));
    ++depth_;
    decode_block(function.body);
    --depth_;
    scopes_.back().labels[kReturn] = kernel_.code.size();
    close_scope();
  }

  Module& module_;
  Kernel kernel_;
  std::deque<Scope> scopes_;
  std::map<Token, uint64_t> shared_;
  Tokens statement_;
  int depth_ = 0;  // of calls
};

}  // namespace

Kernel decode_kernel(Module& module, Token name) { return Decoder(module, name).take(); }

}  // namespace emulator
