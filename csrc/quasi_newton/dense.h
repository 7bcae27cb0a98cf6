// One dense element's product and update, as in torch_psqn/operators/dense.py.
#pragma once

#include "quasi_newton/element.h"

namespace psqn::quasi_newton {

template <typename T>
struct Dense : Batch<T> {
  using Scalar = T;

  T* matrices;  // [count, k, k], symmetric

  std::int64_t product_cost() const { return this->k * this->k; }

  // Adds up rows, which symmetry allows, so that no sum runs across a team or a SIMD register.
  template <typename Team>
  PSQN_HOST_DEVICE void multiply(Team team, std::int64_t element, const T* x, T* result) const {
    const std::int64_t k = team.size();
    const T* matrix = matrices + element * k * k;
    team.share([=](auto part) PSQN_INLINE {
      part.each([=](std::int64_t i) PSQN_INLINE { result[i] = matrix[i] * x[0]; });
      for (std::int64_t row = 1; row < k; ++row) {
        const T factor = x[row];
        part.each([=](std::int64_t i) PSQN_INLINE { result[i] += matrix[row * k + i] * factor; });
      }
    });
  }

  template <typename Team>
  PSQN_HOST_DEVICE void update(Team team, std::int64_t element, const Secant<T>& secant,
                               T* scratch) const {
    const std::int64_t k = team.size();
    const Tolerances& limits = this->limits;
    T *s = scratch, *y = s + k, *u = y + k, *matrix = matrices + element * k * k;
    const bool fresh = this->rescale && this->last_length[element] == 0;
    const T length = load_unit_pair(team, *this, element, secant, s, y);
    if (length == 0) return;

    const Projection y_on_s = project_vector(team, s, y);
    const bool may_bfgs = this->allowed[2 * element], may_sr1 = this->allowed[2 * element + 1];
    const bool restart = fresh && (may_sr1 || is_curved(y_on_s, limits));
    if (restart) set_to_identity(team, matrix, T(fitted_scale(y_on_s, limits)));

    multiply(team, element, s, u);
    const Update update = prepare_update(team, s, y, y_on_s, u, may_bfgs || restart, may_sr1,
                                         limits.largest, limits);
    if (restart || update.formula != Formula::none) this->last_length[element] = length;
    if (update.formula == Formula::none) return;
    if (k == 1)  // Adding terms would lose a secant that is far below the old value.
      matrix[0] = y[0] * s[0];
    else
      add_terms(team, matrix, update, u, y);
  }

 private:
  template <typename Team>
  static PSQN_HOST_DEVICE void set_to_identity(Team team, T* matrix, T scale) {
    const std::int64_t k = team.size();
    team.share([=](auto part) PSQN_INLINE {
      for (std::int64_t row = 0; row < k; ++row)
        part.each([=](std::int64_t i) PSQN_INLINE { matrix[row * k + i] = i == row ? scale : 0; });
    });
  }

  // Shares each weight between its two factors, which keeps the matrix symmetric.
  template <typename Team>
  static PSQN_HOST_DEVICE void add_terms(Team team, T* matrix, Update update, T* u, T* y) {
    const std::int64_t k = team.size();
    const T u_root = T(std::sqrt(std::fabs(update.weight))), y_root = T(std::sqrt(update.y_weight));
    const T sign = update.weight < 0 ? -1 : 1;
    team.each([=](std::int64_t i) PSQN_INLINE {
      u[i] *= u_root;
      y[i] *= y_root;
    });
    team.share([=](auto part) PSQN_INLINE {
      for (std::int64_t row = 0; row < k; ++row) {
        T* entries = matrix + row * k;
        const T u_row = sign * u[row], y_row = y[row];
        part.each([=](std::int64_t i) PSQN_INLINE {
          entries[i] = multiply_add(y_row, y[i], multiply_add(u_row, u[i], entries[i]));
        });
      }
    });
  }

  // Left to itself, the compiler may fuse the operations for entry (i, j) and not for (j, i).
  static PSQN_HOST_DEVICE T multiply_add(T a, T b, T c) {
#if defined(__FMA__) || defined(__ARM_FEATURE_FMA) || defined(__CUDA_ARCH__)
    if constexpr (sizeof(T) == sizeof(float)) return fmaf(a, b, c);
    else return fma(a, b, c);
#else
    return a * b + c;
#endif
  }
};

}  // namespace psqn::quasi_newton
