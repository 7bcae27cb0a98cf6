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

// A function of the driver, which is not linked, so that the import needs no driver.
template <typename Function>
Function* driver_function(const char* name) {
  void* address = nullptr;
#if CUDART_VERSION >= 12050
  check(cudaGetDriverEntryPointByVersion(name, &address, 12000, cudaEnableDefault));
#else
  check(cudaGetDriverEntryPoint(name, &address, cudaEnableDefault));
#endif
  if (address == nullptr) throw std::runtime_error(std::string("the CUDA driver lacks ") + name);
  return reinterpret_cast<Function*>(address);
}

// torch's current device need not be the one that holds the tensors. The guard puts back the
// thread's context, which may be none: setting the old device would make a context on GPU 0.
class DeviceGuard {
 public:
  explicit DeviceGuard(int device) {
    static const auto get_context = driver_function<int(void**)>("cuCtxGetCurrent");
    static const auto set_context = driver_function<int(void*)>("cuCtxSetCurrent");
    set_context_ = set_context;
    if (get_context(&previous_) != 0) previous_ = nullptr;
    check(cudaSetDevice(device));
  }
  DeviceGuard(const DeviceGuard&) = delete;
  ~DeviceGuard() { set_context_(previous_); }

 private:
  int (*set_context_)(void*);
  void* previous_ = nullptr;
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
  cudaLaunchConfig_t configuration = {};
  configuration.gridDim = dim3(unsigned(blocks));
  configuration.blockDim = dim3(kBlockThreads);
  configuration.stream = reinterpret_cast<cudaStream_t>(stream);
  check(cudaLaunchKernelEx(&configuration, kernel, arguments...));
}

}  // namespace psqn::cuda
