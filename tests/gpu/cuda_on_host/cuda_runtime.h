// The part of CUDA's runtime that csrc/ uses, so that a C++ compiler builds the kernels for the CPU.
#pragma once

#include <functional>

#define __global__
#define __device__
#define __CUDA_ARCH__ 750
#define CUDART_VERSION 13000

using cudaError_t = int;
using cudaStream_t = struct Stream*;
inline constexpr cudaError_t cudaSuccess = 0;
inline constexpr unsigned long long cudaEnableDefault = 0;

struct dim3 {
  constexpr dim3(unsigned size = 1) : x(size) {}
  unsigned x;
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

#pragma GCC visibility push(default)
extern dim3 threadIdx, blockIdx, blockDim;

cudaError_t cudaSetDevice(int device);
const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaGetDriverEntryPointByVersion(const char* name, void** address, unsigned version,
                                             unsigned long long flags);
void __syncwarp();

namespace on_host {
cudaError_t launch(const cudaLaunchConfig_t& configuration, const std::function<void()>& thread);
// Returns what the lane `source` passes to the same call.
double exchange(unsigned mask, double value, unsigned source);
}  // namespace on_host
#pragma GCC visibility pop

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* configuration,
                               void (*kernel)(Parameters...), Arguments&&... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "a kernel takes 4 kB of arguments");
  return on_host::launch(*configuration, [&] { kernel(arguments...); });
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return T(on_host::exchange(mask, value, (threadIdx.x % 32) ^ distance));
}

template <typename T>
T __shfl_down_sync(unsigned mask, T value, int distance) {
  const unsigned lane = threadIdx.x % 32;
  return T(on_host::exchange(mask, value, lane + distance < 32 ? lane + distance : lane));
}

template <typename T>
void atomicAdd(T* address, T value) {
  *address += value;
}
