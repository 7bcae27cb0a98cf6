// A compiled tape: a prologue that runs once a call, and a body that runs for each element.
#pragma once

#include <cstdint>
#include <vector>

#include "tape/operations.h"

// The forms that the interpreter runs inline, as X(op, source of a, source of b, source of c).
#define PSQN_MULTIPLY_ADD_FORMS(X, op)                        \
  X(op, R, R, R) X(op, P, R, R) X(op, R, R, P) X(op, R, U, R) \
  X(op, P, U, R) X(op, R, U, P) X(op, R, R, U) X(op, P, R, U)

#define PSQN_INLINE_FORMS(X)                                                      \
  X(add, R, R, N) X(add, P, R, N) X(add, R, U, N) X(add, P, U, N)                 \
  X(mul, R, R, N) X(mul, P, R, N) X(mul, R, U, N) X(mul, P, U, N)                 \
  X(sub, R, R, N) X(sub, P, R, N) X(sub, R, P, N) X(sub, U, R, N) X(sub, U, P, N) \
  X(nadd, R, R, N) X(nadd, P, R, N) X(neg, R, N, N) X(neg, P, N, N)               \
  X(broadcast, U, N, N)                                                           \
  PSQN_MULTIPLY_ADD_FORMS(X, fma) PSQN_MULTIPLY_ADD_FORMS(X, fms)                 \
  PSQN_MULTIPLY_ADD_FORMS(X, fnma) PSQN_MULTIPLY_ADD_FORMS(X, fnms)

namespace psqn {

enum class Source : std::uint8_t {
  N,  // No operand.
  R,  // A register.
  P,  // The register that the previous instruction wrote, still held in the processor.
  U,  // A uniform: a value of the prologue, the same for all elements.
};

enum class Form : std::uint8_t {
#define X(op, a, b, c) op##_##a##b##c,
  PSQN_INLINE_FORMS(X)
#undef X
  variable,  // target = z[index[a]]
  data,      // target = data[a]
  lookup,    // target = entry (register a, register b) of the table whose header is scalar c.
  output,    // Register a is output b.
  end,
#define X(name, operands, value) name,
  PSQN_FUNCTIONS(X)  // Their operands are all registers.
#undef X
};

inline constexpr int kOperandBits = 21;

// Small, since the body streams through the same cache that holds the registers.
struct Instruction {
  // In `head`: only the next instruction reads the result, as P, so it need not be stored.
  static constexpr std::uint32_t kTransient = 0x80;

  std::uint32_t head;       // The form, kTransient, and from bit 8 the target register.
  std::uint32_t low, high;  // The halves of a word that holds the three operands.

  Instruction(Form form, int target, int a, int b, int c)
      : head(std::uint32_t(form) | std::uint32_t(target) << 8) {
    const std::uint64_t operands = (std::uint64_t(c) << kOperandBits | b) << kOperandBits | a;
    low = std::uint32_t(operands);
    high = std::uint32_t(operands >> 32);
  }

  PSQN_HOST_DEVICE Form form() const { return Form(head & (kTransient - 1)); }
  PSQN_HOST_DEVICE bool transient() const { return head & kTransient; }
  PSQN_HOST_DEVICE std::int64_t target() const { return head >> 8; }
  PSQN_HOST_DEVICE std::int64_t operand(int position) const {
    const std::uint64_t operands = std::uint64_t(high) << 32 | low;
    return (operands >> position * kOperandBits) & ((1 << kOperandBits) - 1);
  }
};

// Step i of the prologue defines uniform i.
struct UniformStep {
  Op op;
  std::int32_t operands[3];
  double literal;
};

struct Program {
  std::vector<UniformStep> prologue;
  std::vector<Instruction> body;  // Ends with Form::end.
  int registers = 0;
  int outputs = 0;
  std::int64_t cost = 0;  // Of one element, roughly, in vector multiplications.
  // How many rows of each input the tape names.
  int variable_rows = 0, data_rows = 0, scalar_count = 0;
};

template <typename T>
PSQN_HOST_DEVICE void run_prologue(const UniformStep* steps, std::int64_t count, const T* scalars,
                                   T* uniforms) {
  for (std::int64_t i = 0; i < count; ++i) {
    const UniformStep& step = steps[i];
    const std::int32_t* in = step.operands;
    if (step.op == Op::literal)
      uniforms[i] = T(step.literal);
    else if (step.op == Op::scalar)
      uniforms[i] = scalars[in[0]];
    else
      uniforms[i] = apply(step.op, uniforms[in[0]], uniforms[in[1]], uniforms[in[2]]);
  }
}

enum class Mode { sums, store, scatter };

// The arrays of one call. Those with a row per variable, datum or output have `count` columns.
template <typename T>
struct Job {
  Mode mode;
  std::int64_t count;
  int outputs;
  const std::int32_t* index;
  const std::int32_t* slots;
  const T* z;
  const T* data;
  const T* scalars;  // And after them the tables.
  std::int64_t scalar_count;
  T* out;        // For store and scatter.
  double* sums;  // For sums, which adds to it.
};

}  // namespace psqn
