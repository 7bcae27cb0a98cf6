// The inverse of one limited-memory BFGS element, by the two-loop recursion (Nocedal, 1980).
#pragma once

#include <cstdint>
#include <vector>

#include "quasi_newton/limited_memory.h"

namespace psqn::quasi_newton {

// Turns r into B⁻¹r on the CPU. Returns false, with r as it was, if a pair took an SR1 update.
template <typename T>
bool apply_inverse(const LimitedMemory<T>& element, T* r) {
  const std::int64_t k = element.k, memory = element.memory;
  for (std::int64_t slot = 0; slot < memory; ++slot)
    if (element.weights[2 * slot] == 0 && element.weights[2 * slot + 1] != 0) return false;

  const auto dot = [=](const T* vector) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (std::int64_t i = 0; i < k; ++i) sum += double(vector[i]) * r[i];
    return sum;
  };
  const auto add = [=](T factor, const T* vector) {
#pragma omp simd
    for (std::int64_t i = 0; i < k; ++i) r[i] += factor * vector[i];
  };
  // The weight of y is 1 / s'y, or 0 in a slot that is unused or failed a safeguard.
  std::vector<double> shares(memory);
  for (std::int64_t slot = memory - 1; slot >= 0; --slot) {
    if (element.weights[2 * slot] == 0) continue;
    shares[slot] = element.weights[2 * slot] * dot(element.steps + slot * k);
    add(T(-shares[slot]), element.vectors + 2 * slot * k);
  }
  const T scale = element.scales[0];
  for (std::int64_t i = 0; i < k; ++i) r[i] /= scale;
  for (std::int64_t slot = 0; slot < memory; ++slot) {
    if (element.weights[2 * slot] == 0) continue;
    const double back = element.weights[2 * slot] * dot(element.vectors + 2 * slot * k);
    add(T(shares[slot] - back), element.steps + slot * k);
  }
  return true;
}

}  // namespace psqn::quasi_newton
