#include "common/cuda.cuh"
#include "tape/cuda/run.h"
#include "tape/run_element.h"

namespace psqn {
namespace {

static_assert(kCudaBlockThreads == cuda::kBlockThreads);
constexpr int kWarp = kCudaWarpThreads;

template <typename T>
__global__ void prologue_kernel(CudaMemory<T> memory, std::int64_t steps, const T* scalars) {
  if (cuda::thread_index() == 0) run_prologue(memory.prologue, steps, scalars, memory.uniforms);
}

__device__ double warp_sum(double value) {
  for (int offset = kWarp / 2; offset > 0; offset /= 2)
    value += __shfl_down_sync(0xffffffff, value, offset);
  return value;
}

template <typename T>
__global__ void body_kernel(CudaMemory<T> memory, Job<T> job) {
  const std::int64_t thread = cuda::thread_index();
  const int lane = thread % kWarp;
  // A warp stays whole for its shuffles: lanes past the end repeat the last element, unheard.
  for (std::int64_t first = thread - lane; first < job.count; first += memory.threads) {
    const bool active = first + lane < job.count;
    const std::int64_t element = active ? first + lane : job.count - 1;
    const auto write = [&](std::int64_t output, T value) {
      if (job.mode == Mode::sums) {
        const double total = warp_sum(active ? double(value) : 0.0);
        if (lane == 0) job.sums[thread / kWarp * job.outputs + output] += total;
      } else if (active && job.mode == Mode::store) {
        job.out[element * job.outputs + output] = value;
      } else if (active) {
        atomicAdd(job.out + job.slots[output * job.count + element], value);
      }
    };
    run_element(memory.body, memory.uniforms, job, element, memory.registers + thread,
                memory.threads, write);
  }
}

}  // namespace

template <typename T>
void run_on_cuda(const Program& program, const Job<T>& job, const CudaMemory<T>& memory, int device,
                 std::uintptr_t stream) {
  const std::int64_t steps = program.prologue.size();
  if (steps > 0) cuda::launch(device, stream, 1, prologue_kernel<T>, memory, steps, job.scalars);
  cuda::launch(device, stream, memory.threads / kCudaBlockThreads, body_kernel<T>, memory, job);
}

template void run_on_cuda(const Program&, const Job<float>&, const CudaMemory<float>&, int,
                          std::uintptr_t);
template void run_on_cuda(const Program&, const Job<double>&, const CudaMemory<double>&, int,
                          std::uintptr_t);

}  // namespace psqn
