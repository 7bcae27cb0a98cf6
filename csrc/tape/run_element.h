// Runs the body of a Program for one element: in a CUDA thread, or on the CPU in a tiny group.
#pragma once

#include "tape/program.h"

namespace psqn {

// Register r is registers[r * stride]. Calls write(output, value) for each output.
template <typename T, typename Write>
PSQN_HOST_DEVICE void run_element(const Instruction* body, const T* uniforms, const Job<T>& job,
                                  std::int64_t element, T* registers, std::int64_t stride,
                                  Write&& write) {
  T result = 0;
  for (;; ++body) {
    const Instruction instruction = *body;
    const auto read = [&](Source source, int position) {
      if (source == Source::R) return registers[instruction.operand(position) * stride];
      return source == Source::U ? uniforms[instruction.operand(position)] : result;
    };
    switch (instruction.form()) {
#define X(op, a, b, c)                                                                  \
  case Form::op##_##a##b##c:                                                            \
    result = apply<Op::op>(read(Source::a, 0), read(Source::b, 1), read(Source::c, 2)); \
    break;
      PSQN_INLINE_FORMS(X)
#undef X
#define X(name, operands, value)                                                                \
  case Form::name:                                                                              \
    result = apply<Op::name>(read(Source::R, 0), read(operands > 1 ? Source::R : Source::N, 1), \
                             read(operands > 2 ? Source::R : Source::N, 2));                    \
    break;
      PSQN_FUNCTIONS(X)
#undef X
      case Form::variable:
        result = job.z[job.index[instruction.operand(0) * job.count + element]];
        break;
      case Form::data:
        result = job.data[instruction.operand(0) * job.count + element];
        break;
      case Form::lookup:
        result = look_up(job.scalars, job.scalar_count, instruction.operand(2), read(Source::R, 0),
                         read(Source::R, 1));
        break;
      case Form::output:
        write(instruction.operand(1), read(Source::R, 0));
        continue;
      case Form::end:
        return;
    }
    if (!instruction.transient()) registers[instruction.target() * stride] = result;
  }
}

}  // namespace psqn
