// One limited-memory element's product and update, as in torch_psqn/operators/limited_memory.py.
#pragma once

#include "quasi_newton/element.h"

namespace psqn::quasi_newton {

template <typename T>
struct LimitedMemory : Batch<T> {
  using Scalar = T;

  std::int64_t memory;
  T* steps;    // [count, memory, k], the newest last
  T* vectors;  // [count, memory, 2, k]: y, then the unrolled vector
  T* weights;  // [count, memory, 2]
  T* scales;   // [count]
  T* peaks;    // [count]

  std::int64_t product_cost() const { return 4 * memory * this->k; }

  template <typename Team>
  PSQN_HOST_DEVICE void multiply(Team team, std::int64_t element, const T* x, T* result) const {
    multiply_oldest(team, element, memory, x, result);
  }

  template <typename Team>
  PSQN_HOST_DEVICE void update(Team team, std::int64_t element, const Secant<T>& secant,
                               T* scratch) const {
    const std::int64_t k = team.size();
    T *s = scratch, *y = s + k, *u = y + k;
    const T old_peak = peaks[element];
    const T length = load_unit_pair(team, *this, element, secant, s, y);
    if (length == 0) return;

    const Projection y_on_s = project_vector(team, s, y);
    const T peak = y_on_s.norm > old_peak ? T(y_on_s.norm) : old_peak;
    if (unroll(team, element, memory, s, y, y_on_s, peak, u).formula == Formula::none) return;
    peaks[element] = peak;
    this->last_length[element] = length;
    if (this->rescale && is_curved(y_on_s, this->limits))
      scales[element] = T(fitted_scale(y_on_s, this->limits));

    // Each pair moves down a slot and is unrolled while it is in the cache.
    for (std::int64_t slot = 0; slot < memory; ++slot) {
      const std::int64_t place = element * memory + slot;
      T *slot_s = steps + place * k, *slot_y = vectors + 2 * place * k;
      const bool newest = slot == memory - 1;
      const T *next_s = newest ? s : slot_s + k, *next_y = newest ? y : slot_y + 2 * k;
      team.each([=](std::int64_t i) PSQN_INLINE {
        slot_s[i] = next_s[i];
        slot_y[i] = next_y[i];
      });
      const Update update = unroll(team, element, slot, slot_s, slot_y,
                                   project_vector(team, slot_s, slot_y), peak, slot_y + k);
      weights[2 * place] = T(update.y_weight);
      weights[2 * place + 1] = T(update.weight);
    }
  }

 private:
  // Multiplies by the element's matrix as of its oldest `slots` slots.
  template <typename Team>
  PSQN_HOST_DEVICE void multiply_oldest(Team team, std::int64_t element, std::int64_t slots,
                                        const T* x, T* result) const {
    const std::int64_t k = team.size();
    const T scale = scales[element];
    team.each([=](std::int64_t i) PSQN_INLINE { result[i] = scale * x[i]; });
    for (std::int64_t place = element * memory; place < element * memory + slots; ++place) {
      if (weights[2 * place + 1] == 0) continue;
      const T *y = vectors + 2 * place * k, *u = y + k;
      const Two<T> dots = team.sum([=](std::int64_t i) PSQN_INLINE {
        return Two<T>{y[i] * x[i], u[i] * x[i]};
      });
      const T of_y = weights[2 * place] * dots.first, of_u = weights[2 * place + 1] * dots.second;
      team.each([=](std::int64_t i) PSQN_INLINE { result[i] += of_y * y[i] + of_u * u[i]; });
    }
  }

  // The update that the pair makes to the matrix of the oldest `slots` slots; u gets its vector.
  template <typename Team>
  PSQN_HOST_DEVICE Update unroll(Team team, std::int64_t element, std::int64_t slots, const T* s,
                                 const T* y, Projection y_on_s, T peak, T* u) const {
    const Tolerances& limits = this->limits;
    const double growth = peak / limits.cosine;
    multiply_oldest(team, element, slots, s, u);
    return prepare_update(team, s, y, y_on_s, u, this->allowed[2 * element],
                          this->allowed[2 * element + 1],
                          growth < limits.largest ? growth : limits.largest, limits);
  }
};

}  // namespace psqn::quasi_newton
