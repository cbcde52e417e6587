// The syntax of PTX, as far as the declarations of a module.
#pragma once

#include <map>
#include <span>
#include <string>
#include <string_view>

namespace emulator {

using Token = std::string_view;

// Tokens that are consumed from the front.
class Tokens {
 public:
  Tokens() = default;
  explicit Tokens(std::span<const Token> tokens) : rest_(tokens) {}

  bool empty() const { return rest_.empty(); }
  Token peek(size_t ahead = 0) const { return ahead < rest_.size() ? rest_[ahead] : Token(); }
  Token next();
  bool accept(Token token);
  // Up to the next `end` outside brackets, which is consumed too, or else everything.
  Tokens until(Token end);
  std::string text() const;

 private:
  std::span<const Token> rest_;
};

// The bits of an integer or floating-point literal.
uint64_t parse_literal(Tokens& tokens);

struct Variable {
  Token space;  // .param, .local, .shared, .global or .const
  Token name;
  uint64_t element_size = 0;
  uint64_t size = 0;  // 0 for dynamic shared memory
  Tokens initializer;
};

Variable parse_variable(Tokens declaration);

struct Function {
  Tokens results;
  Tokens parameters;
  Tokens body;
  uint64_t most_threads = 1024;
};

struct Module {
  std::map<Token, Function> functions;  // the kernels among them
  std::map<Token, Variable> variables;
  std::map<Token, uint64_t> addresses;  // of the variables in use
};

// A module is never freed, since its tokens point into its text.
Module* parse_module(std::string text);

}  // namespace emulator
