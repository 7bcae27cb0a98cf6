// The twin of solver/dense/{metric,proposal}.py, for one part. They give the reasons.
#pragma once

#include "dense/spectrum.h"

namespace psqn {

// Holds a thread's scratch space.
class Proposer {
 public:
  Proposer(Shape shape, Rules rules)
      : shape_(shape), n_(shape.n), rules_(rules), first_(n_), later_(n_), held_(n_) {
    for (Vector* v : {&metric_, &unknown_, &gradient_, &start_, &step_, &weights_, &sides_, &end_})
      v->resize(n_);
    matrix_.resize(n_ * n_), scaled_.resize(n_ * n_);
  }

  // `spectrum` holds the values and then the vectors: read if `is_given`, else written.
  void run(const Part& part, Walls walls, double* spectrum, bool is_given, Plan& plan,
           double* end) {
    const Expansion there = part.there(shape_);
    x_ = part.base(shape_), walls_ = walls, magnitude_ = there.magnitude(), stiffness_ = 0;
    for (int i = 0; i < n_; ++i) {
      held_[i] = walls.is_pressed(i, x_[i], there.gradient()[i]);
      gradient_[i] = held_[i] ? 0 : there.gradient()[i];
      for (int j = 0; j < n_; ++j) matrix_[i * n_ + j] = there.entry(part.is_exact(), i, j);
      if (!held_[i]) stiffness_ += std::abs(matrix_[i * n_ + i]) * x_[i] * x_[i];
    }
    shape_region(part, there, plan);
    if (!is_given) decompose(spectrum);
    clear(first_, spectrum, gradient_.data());
    plan.stiffness = stiffness_, plan.promise = plan.lowest = 0;
    for (int k = 0; k < n_; ++k) {
      const double gain = square(first_.slopes[k]) / std::abs(first_.values[k]) / 2;
      plan.promise += std::isnan(gain) ? 0 : gain;
      const double relative = first_.values[k] / first_.diagonals[k];
      if (relative < plan.lowest) plan.lowest = relative;
    }
    best_end(part.owed > 0 ? kCorrection * part.owed_length : plan.radius, plan, end);
  }

 private:
  static constexpr double kNoise = 4, kRank = 30, kCaution = 2, kMemory = 0.5, kCorrection = 0.05;
  static constexpr int kRounds = 3;

  struct Face {
    explicit Face(int n) : values(n), slopes(n), diagonals(n), spectrum(n + n * n) {}
    Vector values, slopes, diagonals, spectrum;
    const double* vectors = nullptr;
  };

  void shape_region(const Part& part, const Expansion& there, Plan& plan) {
    double alone = 0;
    for (int i = 0; i < n_; ++i)
      alone += finite_or_zero(square(gradient_[i]) / std::abs(there.entry(false, i, i)));
    const double size = magnitude_ > 0 ? magnitude_ : part.gained;
    const double natural = size > 0 ? 2 * size : alone > 0 ? alone : 1;
    plan.radius = part.radius > 0 ? part.radius : std::sqrt(natural);
    const double reach = std::max(natural, square(plan.radius));
    for (int i = 0; i < n_; ++i) {
      const double steepness = std::abs(finite_or_zero(there.steepness()[i]));
      const double bending =
          finite_or_zero(kCaution * natural * std::abs(there.bends()[i]) / steepness);
      const double curvature = std::max(std::abs(there.entry(true, i, i)), steepness);
      plan.metric()[i] = std::max({curvature, bending, kMemory * part.metric(shape_)[i]});
      unknown_[i] = std::max(plan.metric()[i], square(gradient_[i]) / reach);
    }
    for (int i = 0; i < n_; ++i) {
      double metric = unknown_[i];
      if (!(metric > kTiny)) {
        metric = 0;
        for (int j = 0; j < n_; ++j)
          metric = std::max(metric, finite_or_zero(square(there.entry(true, i, j)) / unknown_[j]));
        if (!(metric > 0)) metric = reach / std::max(square(x_[i]), 1.0);
      }
      metric_[i] = std::min(metric, std::numeric_limits<double>::max());
    }
  }

  void decompose(double* spectrum) {
    Vector& units = unknown_;
    for (int i = 0; i < n_; ++i) units[i] = held_[i] ? 0 : 1 / std::sqrt(metric_[i]);
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j <= i; ++j)
        scaled_[i * n_ + j] = scaled_[j * n_ + i] =
            finite_or_zero(matrix_[i * n_ + j] * units[j] * units[i]);
      scaled_[i * n_ + i] += units[i] == 0;
    }
    eigh(n_, scaled_.data(), spectrum, spectrum + n_);
    for (int i = 0; i < n_; ++i)
      for (int k = 0; k < n_; ++k) spectrum[n_ + i * n_ + k] *= units[i];
  }

  double along(const Face& face, int k, const double* gradient) const {
    double sum = 0;
    for (int i = 0; i < n_; ++i) sum += face.vectors[i * n_ + k] * gradient[i];
    return sum;
  }

  void clear(Face& face, const double* spectrum, const double* gradient) const {
    const double eps = rules_.eps;
    face.vectors = spectrum + n_;
    for (int k = 0; k < n_; ++k) {
      double diagonal = 0;
      for (int i = 0; i < n_; ++i)
        diagonal += square(face.vectors[i * n_ + k]) * std::abs(matrix_[i * n_ + i]);
      const double value = spectrum[k], slope = along(face, k, gradient);
      const bool is_null = std::abs(value) <= square(kRank * eps) * diagonal;
      const double size = magnitude_ + (is_null ? stiffness_ : 0);
      const bool is_noise = std::abs(slope) <= kNoise * eps * std::sqrt(diagonal) * std::sqrt(size);
      face.values[k] = value < -kRank * eps * diagonal ? value : std::abs(value);
      face.slopes[k] = is_noise ? 0 : slope, face.diagonals[k] = diagonal;
    }
  }

  // Takes `end_` if it gains more than the best so far. `weights_` are its coordinates.
  void offer(Plan& plan, double* end) const {
    double predicted = 0, length = 0;
    for (int k = 0; k < n_; ++k) {
      predicted -= weights_[k] * (first_.slopes[k] + first_.values[k] * weights_[k] / 2);
      length += square(weights_[k]);
    }
    if (!(predicted > plan.predicted)) return;
    plan.predicted = predicted, plan.length = std::sqrt(length);
    std::copy_n(end_.data(), n_, end);
  }

  void offer_moved(Plan& plan, double* end) {
    for (int i = 0; i < n_; ++i) sides_[i] = metric_[i] * (end_[i] - x_[i]);
    for (int k = 0; k < n_; ++k) weights_[k] = along(first_, k, sides_.data());
    offer(plan, end);
  }

  void find_step(const Face& face, double radius) {
    for (int i = 0; i < n_; ++i) step_[i] = (x_[i] <= walls_.low[i]) - (x_[i] >= walls_.high[i]);
    for (int k = 0; k < n_; ++k) sides_[k] = along(face, k, step_.data()) < 0 ? -1 : 1;
    within_ball(n_, face.values.data(), face.slopes.data(), radius, sides_.data(), weights_.data());
    for (int i = 0; i < n_; ++i) {
      step_[i] = 0;
      for (int k = 0; k < n_; ++k) step_[i] += face.vectors[i * n_ + k] * weights_[k];
    }
  }

  void best_end(double radius, Plan& plan, double* end) {
    plan.predicted = -kInfinity, plan.length = radius;
    std::copy_n(x_, n_, start_.data());
    std::copy_n(x_, n_, end);
    for (int round = 0; round < kRounds; ++round) {
      find_step(round ? later_ : first_, radius);
      const auto wall = [&](int i) { return walls_.project(i, start_[i] + step_[i]); };
      const auto crosses = [&](int i) { return wall(i) != start_[i] + step_[i]; };
      const auto share_of = [&](int i) { return (wall(i) - start_[i]) / step_[i]; };
      double share = 1;
      bool is_cut = false;
      for (int i = 0; i < n_; ++i) {
        end_[i] = wall(i);
        if (crosses(i)) is_cut = true, share = std::min(share, share_of(i));
      }
      if (round == 0 && !is_cut) return offer(plan, end);
      offer_moved(plan, end);
      if (!is_cut) return;
      for (int i = 0; i < n_; ++i)
        if (!(crosses(i) && share_of(i) == share))
          end_[i] = walls_.project(i, start_[i] + share * step_[i]);
      offer_moved(plan, end);
      for (int i = 0; i < n_; ++i)
        if (crosses(i)) start_[i] = wall(i), held_[i] = true;
      for (int i = 0; i < n_; ++i) {
        step_[i] = gradient_[i];
        for (int j = 0; j < n_; ++j) step_[i] += matrix_[i * n_ + j] * (start_[j] - x_[j]);
      }
      decompose(later_.spectrum.data());
      clear(later_, later_.spectrum.data(), step_.data());
    }
  }

  Shape shape_;
  int n_;
  Rules rules_;
  Face first_, later_;
  std::vector<char> held_;
  Vector metric_, unknown_, gradient_, start_, step_, weights_, sides_, end_, matrix_, scaled_;
  const double* x_ = nullptr;
  Walls walls_ = {};
  double magnitude_ = 0, stiffness_ = 0;
};

}  // namespace psqn
