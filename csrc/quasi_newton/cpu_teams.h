// The teams of element.h on the CPU. For *.simd.cpp files only.
#pragma once

#include <cstdint>

#include "common/parallel.h"
#include "quasi_newton/element.h"

namespace psqn::PSQN_SIMD {

using quasi_newton::Two;

// One thread on an element of K variables, which can then stay in registers.
template <int K>
struct Unrolled {
  static constexpr std::int64_t size() { return K; }

  template <typename Function>
  PSQN_INLINE void each(Function function) const {
#pragma GCC unroll 16
    for (std::int64_t i = 0; i < K; ++i) function(i);
  }

  template <typename Body>
  PSQN_INLINE void share(Body body) const {
    body(*this);
  }

  template <typename Function>
  PSQN_INLINE auto sum(Function function) const {
    auto total = function(0);
#pragma GCC unroll 16
    for (std::int64_t i = 1; i < K; ++i) {
      const auto term = function(i);
      total.first += term.first;
      total.second += term.second;
    }
    return total;
  }
};

// One thread on a range of an element's variables, a SIMD register at a time.
struct Vectorised {
  Range range;

  std::int64_t size() const { return range.end - range.begin; }

  template <typename Function>
  PSQN_INLINE void each(Function function) const {
#pragma omp simd
    for (std::int64_t i = range.begin; i < range.end; ++i) function(i);
  }

  template <typename Body>
  PSQN_INLINE void share(Body body) const {
    body(*this);
  }

  template <typename Function>
  PSQN_INLINE auto sum(Function function) const {
    decltype(function(0).first) first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
    for (std::int64_t i = range.begin; i < range.end; ++i) {
      first += function(i).first;
      second += function(i).second;
    }
    return Two<decltype(first)>{first, second};
  }
};

// Several threads on one large element.
struct Threaded {
  std::int64_t k;
  int parts;
  Two<double>* partial_sums;  // [parts]

  std::int64_t size() const { return k; }

  template <typename Function>
  void each(Function function) const {
    share([&](Vectorised part) { part.each(function); });
  }

  template <typename Body>
  void share(Body body) const {
    parallel_parts(parts, [&](int part) { body(Vectorised{part_range(k, part, parts)}); });
  }

  template <typename Function>
  auto sum(Function function) const {
    parallel_parts(parts, [&](int part) {
      const auto sums = Vectorised{part_range(k, part, parts)}.sum(function);
      partial_sums[part] = {sums.first, sums.second};
    });
    decltype(function(0)) total{0, 0};
    for (int part = 0; part < parts; ++part) {
      total.first += partial_sums[part].first;
      total.second += partial_sums[part].second;
    }
    return total;
  }
};

}  // namespace psqn::PSQN_SIMD
