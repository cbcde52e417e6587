#include "ptx.h"

#include <algorithm>
#include <cctype>
#include <vector>

#include "gpu.h"

namespace emulator {
namespace {

size_t word_length(Token text) {
  size_t length = 0;
  while (length < text.size()) {
    if (text.substr(length).starts_with("::")) {
      length += 2;
    } else if (std::isalnum(text[length]) || Token("_$%.").find(text[length]) != Token::npos) {
      ++length;
    } else {
      break;
    }
  }
  return length;
}

std::vector<Token> tokenize(Token text) {
  std::vector<Token> tokens;
  while (!text.empty()) {
    size_t length = std::max<size_t>(word_length(text), 1);
    const Token word = text.substr(0, length);
    // The directives that end with their line say nothing about what a kernel does.
    if (text.starts_with("//") || word == ".version" || word == ".target" ||
        word == ".address_size" || word == ".file" || word == ".loc") {
      length = text.find('\n');
    } else if (text.starts_with("/*")) {
      length = text.find("*/") + 2;
    } else if (!std::isspace(text[0])) {
      tokens.push_back(word);
    }
    text.remove_prefix(std::min(length, text.size()));
  }
  return tokens;
}

void parse_function(Tokens& tokens, Module& module) {
  Function function;
  if (tokens.accept("(")) {
    function.results = tokens.until(")");
  }
  const Token name = tokens.next();
  if (tokens.accept("(")) {
    function.parameters = tokens.until(")");
  }
  while (!tokens.accept("{")) {
    const Token directive = tokens.next();
    if (directive == ";") {
      return;  // only a declaration
    }
    if (directive == ".maxntid") {
      function.most_threads = parse_literal(tokens);
      while (tokens.accept(",")) {
        function.most_threads *= parse_literal(tokens);
      }
    }
  }
  function.body = tokens.until("}");
  module.functions[name] = function;
}

}  // namespace

Token Tokens::next() {
  if (empty()) {
    throw Fault("the PTX ends within a statement");
  }
  const Token token = rest_.front();
  rest_ = rest_.subspan(1);
  return token;
}

bool Tokens::accept(Token token) { return !empty() && peek() == token && !next().empty(); }

Tokens Tokens::until(Token end) {
  size_t count = 0;
  for (int depth = 0; count < rest_.size() && (depth > 0 || rest_[count] != end); ++count) {
    const char first = rest_[count][0];
    depth += (first == '(' || first == '{') - (first == ')' || first == '}');
  }
  const Tokens taken(rest_.first(count));
  rest_ = rest_.subspan(std::min(count + 1, rest_.size()));
  return taken;
}

std::string Tokens::text() const {
  return empty() ? "" : std::string(rest_.front().begin(), rest_.back().end());
}

uint64_t parse_literal(Tokens& tokens) {
  const bool negative = tokens.accept("-");
  const std::string word(tokens.next());
  const bool is_float =
      word.size() > 2 && word[0] == '0' && Token("fFdD").find(word[1]) != Token::npos;
  char* end = nullptr;
  const uint64_t value = std::strtoull(word.c_str() + 2 * is_float, &end, is_float ? 16 : 0);
  if (end == word.c_str() || (*end != '\0' && *end != 'U') || (negative && is_float)) {
    throw Fault("unknown operand " + word);
  }
  return negative ? -value : value;
}

Variable parse_variable(Tokens declaration) {
  Variable variable;
  variable.space = declaration.next();
  while (declaration.peek().starts_with('.')) {
    const Token word = declaration.next();
    if (word.ends_with(".align")) {
      declaration.next();
    } else if (word.size() > 2 && std::isdigit(word[2])) {
      variable.element_size = std::stoul(std::string(word.substr(2))) / 8;
    }
  }
  variable.name = declaration.next();
  variable.size = variable.element_size;
  while (declaration.accept("[")) {
    Tokens extent = declaration.until("]");
    variable.size *= extent.empty() ? 0 : parse_literal(extent);
  }
  if (declaration.accept("=")) {
    variable.initializer = declaration.accept("{") ? declaration.until("}") : declaration;
  }
  return variable;
}

Module* parse_module(std::string text) {
  auto* module = new Module;
  Tokens tokens(*new std::vector(tokenize(*new std::string(std::move(text)))));
  while (!tokens.empty()) {
    if (tokens.accept(".visible") || tokens.accept(".weak") || tokens.accept(".extern")) {
      continue;
    }
    if (tokens.accept(".entry") || tokens.accept(".func")) {
      parse_function(tokens, *module);
    } else if (tokens.accept(".pragma")) {
      tokens.until(";");
    } else {
      const Variable variable = parse_variable(tokens.until(";"));
      module->variables[variable.name] = variable;
    }
  }
  return module;
}

}  // namespace emulator
