// Run-time choice between the builds of a *.simd.cpp file.
//
//   header:      namespace psqn { PSQN_DECLARE_SIMD(template <class T> void scale(T*, int);) }
//   *.simd.cpp:  namespace psqn::PSQN_SIMD { the definition, and its explicit instantiations }
//   caller:      PSQN_DISPATCH(scale<T>)(values, n);
//
// The environment variable PSQN_SIMD (portable, avx2 or avx512) caps the level.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>

namespace psqn {

enum class SimdLevel { portable, avx2, avx512 };
inline constexpr const char* kSimdNames[] = {"portable", "avx2", "avx512"};

inline SimdLevel best_simd_level() {
#if PSQN_WITH_X86_LEVELS
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
    return SimdLevel::avx512;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return SimdLevel::avx2;
#endif
  return SimdLevel::portable;
}

inline SimdLevel simd_level_up_to(const char* name) {
  for (SimdLevel level : {SimdLevel::portable, SimdLevel::avx2, SimdLevel::avx512})
    if (std::strcmp(name, kSimdNames[int(level)]) == 0) return std::min(level, best_simd_level());
  throw std::invalid_argument(std::string("PSQN_SIMD must be portable, avx2 or avx512, not ") +
                              name);
}

inline SimdLevel& simd_level() {
  static SimdLevel level = [] {
    const char* name = std::getenv("PSQN_SIMD");
    return name && *name ? simd_level_up_to(name) : best_simd_level();
  }();
  return level;
}

#ifdef PSQN_SIMD
namespace PSQN_SIMD {
#if defined(__AVX512F__)
inline constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif
}  // namespace PSQN_SIMD
#endif

}  // namespace psqn

#define PSQN_DECLARE_SIMD(...) \
  namespace portable {         \
  __VA_ARGS__                  \
  }                            \
  namespace avx2 {             \
  __VA_ARGS__                  \
  }                            \
  namespace avx512 {           \
  __VA_ARGS__                  \
  }

#if PSQN_WITH_X86_LEVELS
#define PSQN_DISPATCH(...)                                                          \
  (::psqn::simd_level() == ::psqn::SimdLevel::avx512 ? &::psqn::avx512::__VA_ARGS__ \
   : ::psqn::simd_level() == ::psqn::SimdLevel::avx2 ? &::psqn::avx2::__VA_ARGS__   \
                                                     : &::psqn::portable::__VA_ARGS__)
#else
#define PSQN_DISPATCH(...) (&::psqn::portable::__VA_ARGS__)
#endif
