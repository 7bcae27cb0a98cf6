// The operations of a tape, and the maths of each: one source for the CPU and CUDA.
#pragma once

#include <cmath>
#include <cstdint>

#include "common/host_device.h"
#include "tape/special.h"

// X(name, operands, value). The expressions of the first list also serve SIMD vectors.
#define PSQN_ARITHMETIC(X) \
  X(add, 2, a + b)         \
  X(sub, 2, a - b)         \
  X(mul, 2, a * b)         \
  X(neg, 1, -a)

#define PSQN_SIMPLE_FUNCTIONS(X)               \
  X(div, 2, a / b)                             \
  X(abs, 1, std::fabs(a))                      \
  X(sign, 1, a > 0 ? T(1) : T(a < 0 ? -1 : 0)) \
  X(sqrt, 1, std::sqrt(a))                     \
  X(floor, 1, std::floor(a))                   \
  X(min, 2, (a < b) | (a != a) ? a : b)        \
  X(max, 2, (a > b) | (a != a) ? a : b)        \
  X(lt, 2, a < b ? T(1) : T(0))                \
  X(le, 2, a <= b ? T(1) : T(0))               \
  X(eq, 2, a == b ? T(1) : T(0))               \
  X(select, 3, a != 0 ? b : c)

// Each has the name of its C function.
#define PSQN_TRANSCENDENTALS(X) \
  X(exp, 1, std::exp(a))        \
  X(log, 1, std::log(a))        \
  X(log1p, 1, std::log1p(a))    \
  X(expm1, 1, std::expm1(a))    \
  X(sin, 1, std::sin(a))        \
  X(cos, 1, std::cos(a))        \
  X(tan, 1, std::tan(a))        \
  X(tanh, 1, std::tanh(a))      \
  X(sinh, 1, std::sinh(a))      \
  X(cosh, 1, std::cosh(a))      \
  X(asin, 1, std::asin(a))      \
  X(acos, 1, std::acos(a))      \
  X(atan, 1, std::atan(a))      \
  X(asinh, 1, std::asinh(a))    \
  X(acosh, 1, std::acosh(a))    \
  X(atanh, 1, std::atanh(a))    \
  X(erf, 1, std::erf(a))        \
  X(erfc, 1, std::erfc(a))      \
  X(atan2, 2, std::atan2(a, b)) \
  X(pow, 2, std::pow(a, b))

// These run one element at a time.
#define PSQN_SPECIAL_FUNCTIONS(X)     \
  X(lgamma, 1, special::log_gamma(a)) \
  X(erfcx, 1, special::erfcx(a))      \
  X(erfinv, 1, special::erfinv(a))    \
  X(erfcinv, 1, special::erfcinv(a))  \
  X(polygamma, 2, special::polygamma(a, b))

// Only the tape compiler makes these.
#define PSQN_FUSED_ARITHMETIC(X) \
  X(nadd, 2, -a - b)             \
  X(fma, 3, a * b + c)           \
  X(fms, 3, a * b - c)           \
  X(fnma, 3, c - a * b)          \
  X(fnms, 3, -a * b - c)

#define PSQN_FUNCTIONS(X) \
  PSQN_SIMPLE_FUNCTIONS(X) PSQN_TRANSCENDENTALS(X) PSQN_SPECIAL_FUNCTIONS(X)
#define PSQN_MATHS(X) PSQN_ARITHMETIC(X) PSQN_FUNCTIONS(X) PSQN_FUSED_ARITHMETIC(X)

namespace psqn {

// Up to nadd, these are the opcodes of kernels/tape.py.
enum class Op : std::uint8_t {
  variable,
  data,
  scalar,
  literal,
  lookup,
  copy,
#define X(name, operands, value) name,
  PSQN_MATHS(X)
#undef X
  broadcast,
  output,
};

inline constexpr int kTapeOpcodes = int(Op::nadd);

constexpr int operand_count(Op op) {
  switch (op) {
#define X(name, operands, value) \
  case Op::name:                 \
    return operands;
    PSQN_MATHS(X)
#undef X
    case Op::lookup:
      return 2;
    case Op::copy:
    case Op::broadcast:
    case Op::output:
      return 1;
    default:
      return 0;
  }
}

template <Op op, typename T>
PSQN_HOST_DEVICE T apply(T a, [[maybe_unused]] T b, [[maybe_unused]] T c) {
#define X(name, operands, value) \
  if constexpr (op == Op::name)  \
    return value;                \
  else
  PSQN_MATHS(X) return a;
#undef X
}

template <typename T>
PSQN_HOST_DEVICE T apply(Op op, T a, T b, T c) {
  switch (op) {
#define X(name, operands, value) \
  case Op::name:                 \
    return apply<Op::name>(a, b, c);
    PSQN_MATHS(X)
#undef X
    default:
      return a;
  }
}

// A table lies among the scalars. Its header holds its start, in blocks, and its two extents:
// numbers that float32 holds exactly even if the table has more than 2^24 entries.
inline constexpr int kTableBlock = 64, kTableHeader = 3;

// Entry (row, column) of the table whose header is at `header`, or NaN outside it.
template <typename T>
PSQN_HOST_DEVICE T look_up(const T* scalars, std::int64_t size, std::int64_t header, T row,
                           T column) {
  constexpr T kLimit = 1 << 30;
  const T start = scalars[header], height = scalars[header + 1], width = scalars[header + 2];
  if (!(start >= 0 && start < kLimit && height < kLimit && width < kLimit)) return T(NAN);
  if (!(row >= 0 && row < height && column >= 0 && column < width)) return T(NAN);
  const std::int64_t place = std::int64_t(start) * kTableBlock +
                             std::int64_t(row) * std::int64_t(width) + std::int64_t(column);
  return place < size ? scalars[place] : T(NAN);
}

}  // namespace psqn
