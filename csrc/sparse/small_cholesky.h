// Cholesky factors of small diagonal blocks: the rows of L, packed, with reciprocal diagonals.
#pragma once

#include <cmath>
#include <limits>

#include "common/host_device.h"
#include "sparse/pattern.h"

namespace psqn {

inline constexpr Index kMaxBlockWidth = 16;

PSQN_HOST_DEVICE constexpr Index triangle(Index width) { return width * (width + 1) / 2; }

// `row_starts` points at the block's rows in indptr. Returns whether it is positive definite.
template <typename T>
PSQN_HOST_DEVICE bool factor_block(Index width, const Index* row_starts, const T* values, T* l) {
  for (Index i = 0; i < width; ++i)
    for (Index j = 0; j <= i; ++j) {
      T sum = values[row_starts[j] + i - j];
      for (Index k = 0; k < j; ++k) sum -= l[triangle(i) + k] * l[triangle(j) + k];
      if (j == i && !(sum > 0 && sum <= std::numeric_limits<T>::max())) return false;
      l[triangle(i) + j] = j == i ? 1 / std::sqrt(sum) : sum * l[triangle(j) + j];
    }
  return true;
}

template <typename T>
PSQN_HOST_DEVICE void solve_lower(Index width, const T* l, T* x) {
  for (Index i = 0; i < width; ++i) {
    for (Index k = 0; k < i; ++k) x[i] -= l[triangle(i) + k] * x[k];
    x[i] *= l[triangle(i) + i];
  }
}

template <typename T>
PSQN_HOST_DEVICE void solve_upper(Index width, const T* l, T* x) {
  for (Index i = width - 1; i >= 0; --i) {
    x[i] *= l[triangle(i) + i];
    for (Index k = 0; k < i; ++k) x[k] -= l[triangle(i) + k] * x[i];
  }
}

}  // namespace psqn
