// Applies one function to a block of registers.
#pragma once

#include <dlfcn.h>

#include <cstdio>
#include <cstring>

#include "tape/cpu/vector.h"
#include "tape/operations.h"

namespace psqn::PSQN_SIMD {

// The function of glibc's libmvec (accurate to 4 ulp) for this level's vectors, or null.
// Looked up at run time, because which of them exist depends on the user's version of glibc.
template <typename T>
void* find_vector_function(const char* name, int operands) {
#if defined(__x86_64__)
  const char instruction_set = kVectorBytes == 64 ? 'e' : kVectorBytes == 32 ? 'd' : 'b';
#else
  const char instruction_set = 'n';  // ARM's Advanced SIMD.
#endif
  static void* const library = dlopen("libmvec.so.1", RTLD_LAZY);
  char symbol[32];
  std::snprintf(symbol, sizeof symbol, "_ZGV%cN%d%s_%s%s", instruction_set, kLanes<T>,
                operands == 1 ? "v" : "vv", name, sizeof(T) == sizeof(float) ? "f" : "");
  return library ? dlsym(library, symbol) : nullptr;
}

template <Op op, typename T>
__attribute__((noinline)) void simple_function(int width, T* target, const T* a, const T* b,
                                               const T* c) {
  for (int first = 0; first < width; first += kLanes<T>) {
#pragma omp simd
    for (int i = first; i < first + kLanes<T>; ++i) target[i] = apply<op>(a[i], b[i], c[i]);
  }
}

// Neighbours often share an argument, such as a likelihood's one shape parameter.
template <Op op, typename T>
__attribute__((noinline)) void special_function(int width, T* target, const T* a, const T* b) {
  const auto same = [](T u, T v) { return std::memcmp(&u, &v, sizeof u) == 0; };
  T last_a = 0, last_b = 0, result = 0;
  for (int i = 0; i < width; ++i) {
    const T second = operand_count(op) > 1 ? b[i] : T();
    if (i == 0 || !same(a[i], last_a) || !same(second, last_b))
      result = apply<op>(last_a = a[i], last_b = second, T());
    target[i] = result;
  }
}

template <Op op, typename T>
__attribute__((noinline)) void transcendental(const char* name, int width, T* target, const T* a,
                                              const T* b) {
  using V = Vector<T>;
  static void* const function = find_vector_function<T>(name, operand_count(op));
  if (function == nullptr) {
    for (int i = 0; i < width; ++i) target[i] = apply<op>(a[i], b[i], T());
    return;
  }
  for (int i = 0; i < width; i += kLanes<T>) {
    if constexpr (operand_count(op) == 1)
      store(target + i, reinterpret_cast<V (*)(V)>(function)(load(a + i)));
    else
      store(target + i, reinterpret_cast<V (*)(V, V)>(function)(load(a + i), load(b + i)));
  }
}

}  // namespace psqn::PSQN_SIMD
