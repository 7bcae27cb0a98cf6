// What dense and limited-memory elements share.
//
// An element is worked on by a *team*: one thread, several CPU threads, or a warp. A team has
//   size()        the number k of the element's variables
//   each(f)       calls f(i) for every i < k, and waits for all members
//   share(body)   calls body(part) on each member, where part.each(f) covers its own i; then waits
//   sum(f)        the sums over i of the Two values f(i), in a fixed order
#pragma once

#include <cstdint>

#include "quasi_newton/safeguards.h"

// Small elements are fast only if their loops are unrolled into one function.
#define PSQN_INLINE __attribute__((always_inline))

namespace psqn::quasi_newton {

// Vectors of length k that a team needs as scratch.
inline constexpr int kScratchVectors = 3;

template <typename T>
struct Two {
  T first, second;
};

template <typename T>
struct Batch {
  std::int64_t count, k, size;
  const std::int32_t* index;  // [count, k]
  const bool* allowed;        // [count, 2]: BFGS, SR1
  T* last_length;             // [count]
  bool rescale;
  Tolerances limits;
};

// The arguments of an update.
template <typename T>
struct Secant {
  const T* step;     // [size + 1]
  const T* y;        // [count, k]
  const T* longest;  // the largest magnitude in step
};

template <typename Team, typename T>
PSQN_HOST_DEVICE void gather(Team team, const Batch<T>& batch, std::int64_t element, const T* v,
                             T* x) {
  const std::int32_t* index = batch.index + element * team.size();
  team.each([=](std::int64_t i) PSQN_INLINE { x[i] = v[index[i]]; });
}

// Projects the vector whose entries are entry(i) on s.
template <typename Team, typename T, typename Entry>
PSQN_HOST_DEVICE Projection project(Team team, const T* s, Entry entry) {
  const Two<double> sums = team.sum([=](std::int64_t i) PSQN_INLINE {
    const double value = entry(i);
    return Two<double>{value * s[i], value * value};
  });
  return {sums.first, std::sqrt(sums.second)};
}

template <typename Team, typename T>
PSQN_HOST_DEVICE Projection project_vector(Team team, const T* s, const T* vector) {
  return project(team, s, [=](std::int64_t i) PSQN_INLINE { return vector[i]; });
}

// Fills s and y with the element's pair, scaled to a unit step. Returns the length of the step,
// or 0 if the pair is not finite or only round-off.
template <typename Team, typename T>
PSQN_HOST_DEVICE T load_unit_pair(Team team, const Batch<T>& batch, std::int64_t element,
                                  const Secant<T>& secant, T* s, T* y) {
  const T* raw_y = secant.y + element * team.size();
  gather(team, batch, element, secant.step, s);
  const Two<double> squares = team.sum([=](std::int64_t i) PSQN_INLINE {
    return Two<double>{double(s[i]) * s[i], double(raw_y[i]) * raw_y[i]};
  });
  const T length = T(std::sqrt(squares.first));
  const Tolerances& limits = batch.limits;
  const bool usable = length > limits.round_off * *secant.longest &&
                      length > limits.round_off * batch.last_length[element] &&
                      length > limits.smallest &&
                      std::sqrt(squares.second) / length <= limits.largest;
  if (!usable) return 0;
  team.each([=](std::int64_t i) PSQN_INLINE {
    s[i] /= length;
    y[i] = raw_y[i] / length;
  });
  return length;
}

// Chooses the update for a unit pair, and turns u from Bs into that update's vector.
template <typename Team, typename T>
PSQN_HOST_DEVICE Update prepare_update(Team team, const T* s, const T* y, Projection y_on_s, T* u,
                                       bool may_bfgs, bool may_sr1, double bound,
                                       const Tolerances& limits) {
  const auto z = [=](std::int64_t i) PSQN_INLINE { return y[i] - u[i]; };
  const auto project_z = [=]() PSQN_INLINE { return project(team, s, z); };
  const Update update = choose_update(y_on_s, project_vector(team, s, u), project_z, may_bfgs,
                                      may_sr1, bound, limits);
  if (update.formula != Formula::bfgs) {
    const bool sr1 = update.formula == Formula::sr1;
    team.each([=](std::int64_t i) PSQN_INLINE { u[i] = sr1 ? z(i) : T(0); });
  }
  return update;
}

}  // namespace psqn::quasi_newton
