#include "tape/cpu/interpreter.h"

#include "tape/cpu/functions.h"
#include "tape/cpu/transfers.h"

namespace psqn::PSQN_SIMD {
namespace {

// Registers are not all in use at once, so they may overfill a first-level cache somewhat.
constexpr std::int64_t kRegisterFileBytes = 48 * 1024;

template <Source source, typename T>
PSQN_HOST_DEVICE Vector<T> read(const T* place, Vector<T> previous, int vector) {
  if constexpr (source == Source::R) return load(place + vector * kLanes<T>);
  return previous;
}

template <Op op, Source kA, Source kB, Source kC, typename T, int kVectors>
PSQN_HOST_DEVICE void run_inline(const Instruction& instruction, T* registers, const T* uniforms,
                                 Vector<T> (&previous)[kVectors]) {
  constexpr int kWidth = kVectors * kLanes<T>;
  constexpr int kUniform = kA == Source::U ? 0 : kB == Source::U ? 1 : kC == Source::U ? 2 : -1;
  Vector<T> uniform = {};
  if constexpr (kUniform >= 0) uniform = broadcast(uniforms[instruction.operand(kUniform)]);
  const T* a = kA == Source::R ? registers + instruction.operand(0) * kWidth : nullptr;
  const T* b = kB == Source::R ? registers + instruction.operand(1) * kWidth : nullptr;
  const T* c = kC == Source::R ? registers + instruction.operand(2) * kWidth : nullptr;
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v)
    previous[v] = apply<op>(read<kA>(a, kA == Source::P ? previous[v] : uniform, v),
                            read<kB>(b, kB == Source::P ? previous[v] : uniform, v),
                            read<kC>(c, kC == Source::P ? previous[v] : uniform, v));
  if (instruction.transient()) return;
  T* target = registers + instruction.target() * kWidth;
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) store(target + v * kLanes<T>, previous[v]);
}

template <int kWidth, typename T>
__attribute__((noinline)) void run_lookup(const Instruction& instruction, T* registers,
                                          const Job<T>& job) {
  T* target = registers + instruction.target() * kWidth;
  const T* rows = registers + instruction.operand(0) * kWidth;
  const T* columns = registers + instruction.operand(1) * kWidth;
  const std::int64_t header = instruction.operand(2);
  for (int i = 0; i < kWidth; ++i)
    target[i] = look_up(job.scalars, job.scalar_count, header, rows[i], columns[i]);
}

template <int kWidth, typename T>
__attribute__((noinline)) void run_function(const Instruction& instruction, T* registers) {
  T* target = registers + instruction.target() * kWidth;
  const T* a = registers + instruction.operand(0) * kWidth;
  const T* b = registers + instruction.operand(1) * kWidth;
  const T* c = registers + instruction.operand(2) * kWidth;
  switch (instruction.form()) {
#define X(name, operands, value) \
  case Form::name:               \
    return simple_function<Op::name>(kWidth, target, a, b, c);
    PSQN_SIMPLE_FUNCTIONS(X)
#undef X
#define X(name, operands, value) \
  case Form::name:               \
    return transcendental<Op::name>(#name, kWidth, target, a, b);
    PSQN_TRANSCENDENTALS(X)
#undef X
#define X(name, operands, value) \
  case Form::name:               \
    return special_function<Op::name>(kWidth, target, a, b);
    PSQN_SPECIAL_FUNCTIONS(X)
#undef X
    default:
      return;
  }
}

// Threaded code: each handler jumps straight to the next, with no loop and no range check.
template <int kVectors, typename T>
void run_block(const Worker<T>& worker, std::int64_t first, int count) {
  constexpr int kWidth = kVectors * kLanes<T>;
  static const void* const handlers[] = {
#define X(op, a, b, c) &&op##_##a##b##c,
      PSQN_INLINE_FORMS(X)
#undef X
      &&variable, &&data, &&lookup, &&output, &&end,
#define X(name, operands, value) &&function,
      PSQN_FUNCTIONS(X)
#undef X
  };
  const Job<T>& job = worker.job;
  const Instruction* at = worker.program.body.data();
  const T* const uniforms = worker.uniforms;
  T* const registers = worker.registers;
  Vector<T> previous[kVectors] = {};
  goto* handlers[int(at->form())];

#define NEXT goto* handlers[int((++at)->form())]
// Clearing `previous` tells the compiler that it need not be saved across the call.
#define NEXT_AFTER_CALL                                                                 \
  _Pragma("GCC unroll 8") for (int v = 0; v < kVectors; ++v) previous[v] = Vector<T>{}; \
  NEXT
#define X(op, a, b, c)                                                                     \
  op##_##a##b##c:                                                                          \
  run_inline<Op::op, Source::a, Source::b, Source::c>(*at, registers, uniforms, previous); \
  NEXT;
  PSQN_INLINE_FORMS(X)
#undef X
variable:
  load_variable<kWidth>(registers + at->target() * kWidth, job.z,
                        job.index + at->operand(0) * job.count + first, count);
  NEXT_AFTER_CALL;
data:
  load_data<kWidth>(registers + at->target() * kWidth,
                    job.data + at->operand(0) * job.count + first, count);
  NEXT_AFTER_CALL;
output:
  write_output<kWidth>(worker, at->operand(1), registers + at->operand(0) * kWidth, first, count);
  NEXT_AFTER_CALL;
lookup:
  run_lookup<kWidth>(*at, registers, job);
  NEXT_AFTER_CALL;
function:
  run_function<kWidth>(*at, registers);
  NEXT_AFTER_CALL;
end:
  return;
#undef NEXT_AFTER_CALL
#undef NEXT
}

template <int kVectors, typename T>
void run_blocks(const Worker<T>& worker, Range elements) {
  constexpr std::int64_t kWidth = kVectors * kLanes<T>;
  static_assert(kWidth * sizeof(T) <= kMaxBlockBytes);
  for (std::int64_t first = elements.begin; first < elements.end; first += kWidth)
    run_block<kVectors>(worker, first, int(std::min(kWidth, elements.end - first)));
}

}  // namespace

// Wide blocks spread the cost of decoding; narrow ones keep the registers in cache.
template <typename T>
void interpret(const Worker<T>& worker, Range elements) {
  const bool fits = worker.program.registers <= kRegisterFileBytes / (8 * kVectorBytes);
  if (fits && elements.end - elements.begin > 4 * kLanes<T>)
    run_blocks<8>(worker, elements);
  else
    run_blocks<4>(worker, elements);
}

template void interpret(const Worker<float>&, Range);
template void interpret(const Worker<double>&, Range);

}  // namespace psqn::PSQN_SIMD
