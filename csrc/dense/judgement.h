// The twin of solver/dense/judgement.py, for one part. It gives the reasons.
#pragma once

#include "dense/table.h"

namespace psqn {

inline constexpr double kAccepted = 1e-4, kPoor = 0.25, kGood = 0.75, kFastestGrowth = 1e3;
inline constexpr double kHopeless = -1e6, kSlowGain = 0.2, kSecondChance = 5, kLastChance = 10;

struct Attempt {
  double slope = 0, decrease = 0, ratio = 0, noise = 0, largest_move = 0, omitted = 0;
  double magnitude = 0;  // At its end.
};

inline Attempt measure(const Part& part, const Plan& plan, const double* end, Expansion trial,
                       Walls walls, const Rules& rules) {
  const Shape shape = trial.shape;
  const Expansion here = part.here(shape);
  const double* x = part.x();
  Attempt found;
  double trapezoid = 0, slopes = 0;
  for (int i = 0; i < shape.n; ++i) {
    const double move = end[i] - x[i];
    if (!walls.is_pressed(i, end[i], trial.gradient()[i])) slopes += square(trial.gradient()[i]);
    if (move == 0) continue;
    found.slope += here.gradient()[i] * move;
    trapezoid -= (here.gradient()[i] + trial.gradient()[i]) * move / 2;
    found.largest_move = std::max(found.largest_move, std::abs(move));
    for (int j = 0; j < shape.n && shape.layers > 1; ++j)
      found.omitted +=
          (here.entry(true, i, j) - here.entry(false, i, j)) * move * (end[j] - x[j]) / 2;
  }
  const double magnitude = here.magnitude(), decrease = here.value() - trial.value();
  found.noise = 10 * rules.eps * (magnitude + std::sqrt(magnitude) * std::sqrt(plan.stiffness));
  const bool is_visible = std::max(std::abs(decrease), plan.predicted) > found.noise;
  found.decrease = is_visible && decrease != 0 ? decrease : trapezoid;
  found.ratio = found.decrease / plan.predicted, found.magnitude = trial.magnitude();
  if (!(std::isfinite(trial.value() + found.decrease + slopes) && plan.predicted > 0))
    found.decrease = found.ratio = -kInfinity;
  return found;
}

inline double limit_of(const Part& part, Expansion here, const Plan& plan, const Rules& rules) {
  const double size = std::min(std::abs(here.value()), here.magnitude());
  double limit = std::min(rules.tolerance * size, std::sqrt(rules.tolerance) * part.gained);
  if (rules.tolerance > 0)
    limit = std::max(limit, square(rules.eps) * std::min(part.first_magnitude, 1.0));
  return plan.lowest > -0.5 ? std::max(limit, square(rules.eps) * plan.stiffness) : limit;
}

inline double next_radius(const Plan& plan, const Attempt& step, double magnitude) {
  const double length = plan.length > 0 ? std::min(plan.length, plan.radius) : plan.radius;
  double radius = plan.radius;
  if (step.ratio < kPoor) {
    const double fitted = step.slope / (2 * (step.slope + step.decrease));
    radius = length * std::clamp(std::isnan(fitted) ? 0 : fitted, 0.25, 0.5);
  } else if (step.ratio >= kGood) {
    const double error = std::abs(step.decrease - plan.predicted);
    const double growth = std::sqrt(std::min(plan.predicted, step.magnitude) / error / 2);
    radius = std::max(radius, length * (growth > 2 ? std::min(growth, kFastestGrowth) : 2));
  }
  if (step.ratio >= kAccepted && step.magnitude < magnitude)
    radius *= std::max(std::sqrt(step.magnitude / magnitude), 1 / kFastestGrowth);
  return std::clamp(radius, std::sqrt(kTiny), 1 / std::sqrt(kTiny));
}

inline bool prefers_exact(const Part& part, const Plan& plan, const Attempt& step,
                          double magnitude) {
  const double error = step.decrease - plan.predicted;
  const double other = error + (part.uses_exact > 0 ? -step.omitted : step.omitted);
  const bool switches =
      std::abs(other) < std::abs(error) / 2 && std::abs(error) > plan.predicted / 10;
  return (part.uses_exact > 0) != switches && step.decrease < kSlowGain * magnitude;
}

// `next` starts as a copy of `part`.
inline void judge(const Part& part, const Plan& proposed, const double* end, Expansion trial,
                  Walls walls, const Rules& rules, Part& next) {
  const Shape shape = trial.shape;
  const Expansion here = part.here(shape);
  const bool is_correction = part.owed > 0;
  Plan plan = proposed;
  if (is_correction) {
    plan.predicted = part.owed, plan.length = part.owed_length;
    plan.promise = part.promise, plan.lowest = 0;
  }
  const Attempt step = measure(part, plan, end, trial, walls, rules);
  const bool is_tentative = step.ratio < kGood && step.ratio > kHopeless && !is_correction &&
                            plan.predicted > step.noise && part.rests == 0 && !rules.ends_window;
  const bool is_accepted = step.ratio >= kAccepted && !is_tentative;
  const double gain = is_accepted ? step.decrease : 0, limit = limit_of(part, here, plan, rules);
  const bool is_small = plan.promise <= limit;
  const bool has_way_down =
      plan.lowest < 0 && plan.predicted > std::max(limit, rules.eps * here.magnitude());
  const bool has_progressed = gain > step.noise || plan.promise < part.least_promise / 2;
  const bool is_idle = !(plan.predicted > step.noise) && !(std::abs(step.ratio - 1) < 0.5);

  next.accepted = is_accepted, next.ratio = step.ratio;
  const bool is_full = is_accepted && plan.length < 0.9 * plan.radius;
  next.change = is_full ? std::min(gain, step.largest_move) : kInfinity;
  next.promise = plan.lowest > -0.5 ? plan.promise : kInfinity;
  next.rests = is_small ? part.rests + 1 : 0;
  next.idle = has_progressed ? 0 : part.idle + is_idle;
  if (has_progressed || part.least_promise == 0) next.least_promise = plan.promise;
  const bool starts_afresh =
      (is_small && part.rests == 0) || (is_idle && next.idle == kSecondChance);
  next.radius = is_tentative    ? plan.radius
                : starts_afresh ? 0
                                : next_radius(plan, step, here.magnitude());
  if (rules.may_switch && part.rests == 0 && !is_correction)
    next.uses_exact = prefers_exact(part, plan, step, here.magnitude());
  next.owed = is_tentative ? plan.predicted : 0, next.owed_length = plan.length;
  next.gained += gain, next.later += gain;
  bool is_stuck = next.idle >= kLastChance || (next.idle >= 2 && plan.promise <= step.noise);
  if (rules.ends_window) {
    const double size = std::min({std::abs(here.value()), here.magnitude(), part.gained});
    const double slight = std::min(part.earlier, std::max(1e-8, 10 * rules.eps) * size);
    is_stuck |= next.later <= slight && next.later > part.earlier / 3;
    next.earlier = next.later, next.later = 0;
  }
  next.verdict = is_small && part.rests > 0 && !has_way_down ? 1 : 2 * is_stuck;

  const auto put = [](const double* target, const double* source, int count) {
    std::copy_n(source, count, const_cast<double*>(target));
  };
  const bool has_moved = is_accepted || is_tentative;
  put(next.base(shape), has_moved ? end : part.x(), shape.n);
  put(next.there(shape).row, (has_moved ? trial : here).row, shape.expansion());
  if (!is_accepted) return;
  put(next.x(), end, shape.n);
  put(next.metric(shape), proposed.metric(), shape.n);
  put(next.here(shape).row, trial.row, shape.expansion());
}

}  // namespace psqn
