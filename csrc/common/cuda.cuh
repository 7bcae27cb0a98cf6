// Launching CUDA kernels. They allocate nothing: Python passes torch tensors as workspace.
//
//   cuda::launch(device, stream, cuda::blocks_for(n), kernel<T>, arguments...);
#pragma once

#include <cuda_runtime.h>

#include <cstdint>
#include <stdexcept>
#include <string>

namespace psqn::cuda {

inline constexpr int kBlockThreads = 128;

inline void check(cudaError_t status) {
  if (status != cudaSuccess)
    throw std::runtime_error(std::string("CUDA error: ") + cudaGetErrorString(status));
}

// torch's current device need not be the one that holds the tensors.
class DeviceGuard {
 public:
  explicit DeviceGuard(int device) {
    check(cudaGetDevice(&previous_));
    switched_ = device != previous_;
    check(cudaSetDevice(device));
  }
  DeviceGuard(const DeviceGuard&) = delete;
  ~DeviceGuard() {
    if (switched_) cudaSetDevice(previous_);
  }

 private:
  int previous_;
  bool switched_;
};

inline std::int64_t blocks_for(std::int64_t threads) {
  return (threads + kBlockThreads - 1) / kBlockThreads;
}

__device__ inline std::int64_t thread_index() {
  return std::int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
}

// Queues `blocks` blocks of kBlockThreads threads on the stream, and does not wait for them.
template <typename... Parameters, typename... Arguments>
void launch(int device, std::uintptr_t stream, std::int64_t blocks, void (*kernel)(Parameters...),
            Arguments... arguments) {
  if (blocks == 0) return;
  const DeviceGuard guard(device);
  const auto queue = reinterpret_cast<cudaStream_t>(stream);
  kernel<<<unsigned(blocks), kBlockThreads, 0, queue>>>(arguments...);
  check(cudaGetLastError());
}

}  // namespace psqn::cuda
