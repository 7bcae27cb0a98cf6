// The twin of solver/dense/spectrum.py, for one part.
#pragma once

#include "dense/table.h"

namespace psqn {

// Cyclic Jacobi. `a` [n, n] is destroyed; the columns of `vectors` are the eigenvectors.
inline void eigh(int n, double* a, double* values, double* vectors) {
  constexpr int kSweeps = 30;  // It converges quadratically, in about six.
  std::fill_n(vectors, n * n, 0.0);
  for (int i = 0; i < n; ++i) vectors[i * n + i] = 1;
  for (int sweep = 0, turns = 1; sweep < kSweeps && turns; ++sweep) {
    turns = 0;
    for (int p = 0; p < n; ++p)
      for (int q = p + 1; q < n; ++q) {
        const double off = a[p * n + q], first = a[p * n + p], second = a[q * n + q];
        if (!(square(off) > 1e-32 * std::abs(first * second))) continue;
        ++turns;
        const double half = (second - first) / 2;
        const double t = off / (half + std::copysign(std::sqrt(half * half + off * off), half));
        const double c = 1 / std::sqrt(1 + t * t), s = t * c;
        const auto turn = [c, s](double& u, double& v) {
          const double old = u;
          u = c * old - s * v, v = s * old + c * v;
        };
        for (int k = 0; k < n; ++k) turn(a[p * n + k], a[q * n + k]);
        for (int k = 0; k < n; ++k) turn(vectors[p * n + k], vectors[q * n + k]);
        for (int k = 0; k < n; ++k) a[k * n + p] = a[p * n + k], a[k * n + q] = a[q * n + k];
        a[p * n + p] = first - t * off, a[q * n + q] = second + t * off;
        a[p * n + q] = a[q * n + p] = 0;
      }
  }
  for (int i = 0; i < n; ++i) {
    values[i] = a[i * n + i];
    for (int j = 0; j < i; ++j) std::swap(vectors[i * n + j], vectors[j * n + i]);
  }
}

inline bool is_blurred(int n, const double* values, double accuracy) {
  double least = kInfinity, largest = 0;
  for (int i = 0; i < n; ++i)
    least = std::min(least, std::abs(values[i])), largest = std::max(largest, std::abs(values[i]));
  return least < std::sqrt(accuracy * std::sqrt(accuracy)) * largest;
}

inline void within_ball(int n, const double* values, const double* slopes, double radius,
                        const double* sides, double* weights) {
  constexpr int kSecularSteps = 12;
  constexpr double kRadiusSlack = 1.1;
  const int softest = int(std::min_element(values, values + n) - values);
  const double floor = std::min(values[softest], 0.0);
  double shift = 0, length = 0;
  for (int i = 0; i < n; ++i)
    shift = std::max(shift, std::abs(slopes[i]) / radius - (values[i] - floor));
  for (int step = 0; step < kSecularSteps; ++step) {
    double fall = length = 0;
    for (int i = 0; i < n; ++i) {
      const double shifted = std::max(values[i] - floor + shift, kTiny);
      weights[i] = slopes[i] / shifted / radius;
      length += square(weights[i]), fall += square(weights[i]) / shifted;
    }
    if (!(length > square(kRadiusSlack))) break;
    shift += (std::sqrt(length) - 1) * length / fall;
  }
  if (floor < 0 && shift == 0)
    weights[softest] -= std::sqrt(std::max(1 - length, 0.0)) * sides[softest];
  for (int i = 0; i < n; ++i) weights[i] *= -radius;
}

}  // namespace psqn
