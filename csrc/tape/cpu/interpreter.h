// Runs the body of a Program on blocks of elements, one element to a SIMD lane.
#pragma once

#include "common/parallel.h"
#include "common/simd.h"
#include "tape/program.h"

namespace psqn {

// No block is larger, so this many bytes a register always suffice.
inline constexpr int kMaxBlockBytes = 512;

template <typename T>
struct Worker {
  const Program& program;
  const T* uniforms;
  T* registers;             // Aligned to a cache line.
  Job<T> job;
  std::int64_t first_slot;  // The slot that job.out points at.
};

PSQN_DECLARE_SIMD(template <typename T> void interpret(const Worker<T>& worker, Range elements);)

}  // namespace psqn
