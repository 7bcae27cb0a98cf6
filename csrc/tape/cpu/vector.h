// The SIMD vector of the level being compiled.
#pragma once

#include "common/host_device.h"
#include "common/simd.h"

namespace psqn::PSQN_SIMD {

template <typename T>
inline constexpr int kLanes = kVectorBytes / sizeof(T);

template <typename T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
  typedef T unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
};

template <typename T>
using Vector = typename VectorOf<T>::type;

template <typename T>
PSQN_HOST_DEVICE Vector<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(from);
}

template <typename T>
PSQN_HOST_DEVICE void store(T* to, Vector<T> value) {
  *reinterpret_cast<typename VectorOf<T>::unaligned*>(to) = value;
}

// Subtracting zero, unlike adding it, keeps the sign of a zero.
template <typename T>
PSQN_HOST_DEVICE Vector<T> broadcast(T value) {
  return value - Vector<T>{};
}

}  // namespace psqn::PSQN_SIMD
