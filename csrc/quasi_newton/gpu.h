// The CUDA kernels. `Elements` is Dense<T> or LimitedMemory<T>.
#pragma once

#include <cstdint>

#include "quasi_newton/element.h"

namespace psqn::quasi_newton::gpu {

// An element up to this size gets a thread and local scratch; a larger one gets a warp.
inline constexpr int kLargestForThread = 16;

// Entries of workspace per entry of the index. It holds the products and the scratch of warps.
inline int workspace_factor(std::int64_t k) { return k <= kLargestForThread ? 1 : kScratchVectors; }

template <typename T>
struct Context {
  int device;
  std::uintptr_t stream;
  T* workspace;
  // Variable v is at positions order[starts[v]], ..., order[starts[v + 1] - 1] of the index.
  // Summing in that order gives the same bits in every run, which atomic additions would not.
  const std::int64_t* order;
  const std::int64_t* starts;
};

template <typename Elements, typename T>
void add_product(const Elements& elements, const Context<T>& context, const T* v, T* out);

template <typename Elements, typename T>
void update(const Elements& elements, const Context<T>& context, const Secant<T>& secant);

}  // namespace psqn::quasi_newton::gpu
