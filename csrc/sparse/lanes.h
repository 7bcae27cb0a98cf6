// Vectors of the SIMD level being compiled, for the *.simd.cpp files.
#pragma once

#include <cstring>
#include <memory>
#include <type_traits>

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#include "common/host_device.h"
#include "common/simd.h"
#include "sparse/pattern.h"

#define PSQN_UNROLL _Pragma("GCC unroll 16")

namespace psqn::PSQN_SIMD {

template <typename T, int kBytes = kVectorBytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kBytes)));
};
template <typename T>
using Vector = typename VectorOf<T>::Type;
template <typename T>
inline constexpr Index kLanes = kVectorBytes / sizeof(T);

template <typename T>
constexpr Index vectors_for(Index width) {
  return (width + kLanes<T> - 1) / kLanes<T>;
}

template <typename T>
PSQN_HOST_DEVICE Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename T>
PSQN_HOST_DEVICE void store(T* to, Vector<T> vector) {
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(alignof(T))));
  *reinterpret_cast<Unaligned*>(to) = vector;
}

template <typename T, int kBytes = kVectorBytes>
PSQN_HOST_DEVICE T sum_lanes(typename VectorOf<T, kBytes>::Type vector) {
  if constexpr (kBytes == 2 * sizeof(T)) {
    return vector[0] + vector[1];
  } else {
    typename VectorOf<T, kBytes / 2>::Type halves[2];
    std::memcpy(halves, &vector, kBytes);
    return sum_lanes<T, kBytes / 2>(halves[0] + halves[1]);
  }
}

template <Index kValue>
using Constant = std::integral_constant<Index, kValue>;

// Calls body(Constant<count>()) for a count in [1, kMost], so that its loops unroll.
template <Index kMost, typename Body>
PSQN_HOST_DEVICE void with_constant(Index count, Body&& body) {
  if constexpr (kMost > 1)
    if (count < kMost) return with_constant<kMost - 1>(count, body);
  body(Constant<kMost>());
}

// Uninitialised memory that starts on a cache line.
template <typename T>
class Scratch {
 public:
  explicit Scratch(std::int64_t count) : memory_(new T[count + kLine / sizeof(T)]) {}
  T* data() const {
    return reinterpret_cast<T*>((std::uintptr_t(memory_.get()) + kLine - 1) / kLine * kLine);
  }

 private:
  static constexpr std::size_t kLine = 64;
  std::unique_ptr<T[]> memory_;
};

// Fill decays towards zero, and many CPUs are a hundred times slower on subnormal numbers.
class FlushSubnormals {
#if defined(__SSE__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace psqn::PSQN_SIMD
