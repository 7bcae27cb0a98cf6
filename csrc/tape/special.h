// Special functions that C's library lacks, for the CPU and CUDA. Formulas are from the DLMF.
#pragma once

#include <cmath>

#include "common/host_device.h"

namespace psqn::special {

inline constexpr double kPi = 3.14159265358979323846;
inline constexpr double kRootPi = 1.77245385090551602730;

// glibc's lgamma writes the sign to a global, over which threads would fight.
template <typename T>
PSQN_HOST_DEVICE T log_gamma(T x) {
#if defined(__GLIBC__) && !defined(__CUDA_ARCH__)
  int sign;
  return T(::lgamma_r(x, &sign));
#else
  return std::lgamma(x);
#endif
}

// Derivative `order` of cot(pi x), as a polynomial in the cotangent itself.
template <typename T>
PSQN_HOST_DEVICE T cotangent_derivative(int order, T x) {
  const T c = 1 / std::tan(T(kPi) * (x - std::rint(x))), s = 1 + c * c, pi = T(kPi);
  switch (order) {
    case 0:
      return c;
    case 1:
      return -pi * s;
    case 2:
      return 2 * pi * pi * c * s;
    case 3:
      return -2 * pi * pi * pi * s * (1 + 3 * c * c);
    default:
      return 8 * pi * pi * pi * pi * c * s * (2 + 3 * c * c);
  }
}

// For x >= 0: the recurrence 5.15.5 up to 14, where the series 5.15.9 is good to round-off.
template <typename T>
PSQN_HOST_DEVICE T polygamma_of_positive(int order, T x) {
  T factorial = 1, steps = 0;
  for (int k = 2; k <= order; ++k) factorial *= T(k);
  for (; x < 14; x += 1) {
    T power = x;
    for (int k = 0; k < order; ++k) power *= x;
    steps += 1 / power;
  }
  const T bernoulli[] = {T(1. / 6),  T(-1. / 30),      T(1. / 42), T(-1. / 30),
                         T(5. / 66), T(-691. / 2730), T(7. / 6),  T(-3617. / 510)};
  const T inverse = 1 / x, squared = inverse * inverse, n = T(order);
  T series = inverse / 2, weight = (n + 1) / 2 * squared;
  for (int k = 1; k <= 8; ++k) {
    series += bernoulli[k - 1] * weight;
    weight *= (2 * k + n) * (2 * k + n + 1) * T(1. / ((2 * k + 1) * (2 * k + 2))) * squared;
  }
  if (order == 0) return std::log(x) - series - steps;
  series += 1 / n;
  for (int k = 0; k < order; ++k) series *= inverse;
  return (order % 2 ? factorial : -factorial) * (series + steps);
}

// Derivative `order` of the digamma function, for orders 0 to 4; NaN for others.
template <typename T>
PSQN_HOST_DEVICE T polygamma(T order, T x) {
  if (!(order >= 0 && order <= 4)) return T(NAN);
  const int n = int(order);
  if (!(x < 0)) return polygamma_of_positive(n, x);
  if (x == std::floor(x)) return n % 2 ? T(INFINITY) : T(NAN);
  const T mirrored = polygamma_of_positive(n, 1 - x);  // The reflection 5.15.6.
  return (n % 2 ? -mirrored : mirrored) - T(kPi) * cotangent_derivative(n, x);
}

// exp(x^2) erfc(x). From 9 on, where the factors leave float32's range, the series 7.12.1.
template <typename T>
PSQN_HOST_DEVICE T erfcx(T x) {
  if (!(x >= 9)) return std::exp(x * x) * std::erfc(x);
  const T ratio = 1 / (2 * x * x);
  T series = 1;
  for (int k = 27; k > 0; k -= 2) series = 1 - T(k) * ratio * series;
  return series / (T(kRootPi) * x);
}

// The x at which erfc(x) = p. Winitzki's approximation has two digits, and Halley triples them.
template <typename T>
PSQN_HOST_DEVICE T erfcinv(T p) {
  const T tail = p < 1 ? p : 2 - p, sign = p < 1 ? 1 : -1;
  if (tail == 0) return sign * T(INFINITY);
  const T logarithm = std::log(tail * (2 - tail)), middle = T(2 / (kPi * 0.147)) + logarithm / 2;
  T x = std::sqrt(std::fabs(std::sqrt(middle * middle - logarithm / T(0.147)) - middle));
  for (int step = 0; step < 3; ++step) {  // On log erfc, which is nearly a parabola in the tail.
    const T scaled = erfcx(x), slope = T(2 / kRootPi) / scaled;
    const T newton = (std::log(scaled) - x * x - std::log(tail)) / slope;
    x += newton / (1 + newton * (slope - 2 * x) / 2);
  }
  return sign * x;
}

template <typename T>
PSQN_HOST_DEVICE T erfinv(T y) {
  const T x = erfcinv(1 - std::fabs(y));
  // 1 - y has lost the digits of a small y, which a step of Newton's method brings back.
  const T step = x < T(0.5) ? (std::fabs(y) - std::erf(x)) * T(kRootPi / 2) * std::exp(x * x) : 0;
  return std::copysign(x + step, y);
}

}  // namespace psqn::special
