// Marks maths that both the CPU and the CUDA kernels run.
#pragma once

// Always inlined, so that each SIMD level compiles its own copy.
#ifdef __CUDACC__
#define PSQN_HOST_DEVICE __host__ __device__ __forceinline__
#else
#define PSQN_HOST_DEVICE inline __attribute__((always_inline))
#endif
