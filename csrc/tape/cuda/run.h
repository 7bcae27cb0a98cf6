// Runs a job on a GPU, a thread to an element.
#pragma once

#include <cstdint>

#include "tape/program.h"

namespace psqn {

// Threads come in blocks of this size; each thread takes every n-th element.
inline constexpr int kCudaBlockThreads = 128;
inline constexpr int kCudaWarpThreads = 32;

// Device memory, all of it owned by torch.
template <typename T>
struct CudaMemory {
  const UniformStep* prologue;
  const Instruction* body;
  T* uniforms;
  T* registers;  // [registers, threads], so that a warp's accesses coalesce.
  std::int64_t threads;
};

// For Mode::sums, job.sums is [warps, outputs] and starts at zero; the caller adds up its rows.
template <typename T>
void run_on_cuda(const Program& program, const Job<T>& job, const CudaMemory<T>& memory, int device,
                 std::uintptr_t stream);

}  // namespace psqn
