// Which update an element takes from a pair. torch_psqn/operators/safeguards.py has the same tests
// and gives their reasons. Sums are in double, where the squares of floats cannot overflow.
#pragma once

#include <cmath>

#include "common/host_device.h"

namespace psqn::quasi_newton {

struct Tolerances {
  double cosine, round_off, smallest, largest;
};

// A vector's inner product with the unit step, and its norm.
struct Projection {
  double along, norm;
};

enum class Formula { none, bfgs, sr1 };

// B += weight * u u' + y_weight * y y', where u is Bs for BFGS and y - Bs for SR1.
struct Update {
  Formula formula;
  double weight, y_weight;
};

// The second test is the paper's (28) and (29), with omega = 1 / bound.
PSQN_HOST_DEVICE bool is_safe(double denominator, double norm, double bound,
                              const Tolerances& limits) {
  return denominator > limits.cosine * norm && denominator > limits.smallest &&
         norm * (norm / denominator) <= bound;
}

PSQN_HOST_DEVICE bool is_curved(Projection y, const Tolerances& limits) {
  return is_safe(y.along, y.norm, limits.largest, limits);
}

PSQN_HOST_DEVICE double fitted_scale(Projection y, const Tolerances& limits) {
  return is_curved(y, limits) ? y.norm * (y.norm / y.along) : y.norm;
}

// project_z() gives the projection of y - Bs: a pass over the vectors that BFGS does not need.
template <typename ProjectZ>
PSQN_HOST_DEVICE Update choose_update(Projection y, Projection bs, ProjectZ project_z,
                                      bool may_bfgs, bool may_sr1, double bound,
                                      const Tolerances& limits) {
  const bool curved = may_bfgs && is_safe(y.along, y.norm, bound, limits);
  if (curved && is_safe(std::fabs(bs.along), bs.norm, bound, limits))
    return {Formula::bfgs, -1 / bs.along, 1 / y.along};
  const Projection z = project_z();
  if ((may_sr1 || (curved && z.along > 0)) && z.norm > limits.round_off * y.norm &&
      is_safe(std::fabs(z.along), z.norm, bound, limits))
    return {Formula::sr1, 1 / z.along, 0};
  return {Formula::none, 0, 0};
}

}  // namespace psqn::quasi_newton
