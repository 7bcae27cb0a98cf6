// The tables of the dense solver, a row for each part, as torch_psqn/solver/dense lays them out.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

namespace psqn {

using Vector = std::vector<double>;
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kTiny = std::numeric_limits<double>::min();

inline double square(double x) { return x * x; }
inline double finite_or_zero(double x) { return std::isfinite(x) ? x : 0; }

struct Rules {
  double eps, accuracy, tolerance;
  bool may_switch, ends_window, may_resume;
};

struct Shape {
  int n, layers;

  int expansion() const { return 2 + 3 * n + layers * n * n; }
};

struct Expansion {
  const double* row;
  Shape shape;

  double value() const { return row[0]; }
  double magnitude() const { return row[1]; }
  const double* gradient() const { return row + 2; }
  const double* steepness() const { return row + 2 + shape.n; }
  const double* bends() const { return row + 2 + 2 * shape.n; }

  double entry(bool exact, int i, int j) const {
    const int n = shape.n;
    const double* half = row + 2 + 3 * n + (exact ? 0 : shape.layers - 1) * n * n;
    return finite_or_zero(half[i * n + j] + half[j * n + i]);
  }
};

// The scalars of `Batch`, which its vectors follow.
struct Part {
  double verdict, accepted, ratio, change, promise, radius, uses_exact, rests, idle, least_promise;
  double gained, earlier, later, owed, owed_length, first_magnitude;

  static int width(Shape s) { return sizeof(Part) / sizeof(double) + 3 * s.n + 2 * s.expansion(); }
  const double* x() const { return reinterpret_cast<const double*>(this + 1); }
  const double* metric(Shape s) const { return x() + s.n; }
  Expansion here(Shape s) const { return {x() + 2 * s.n, s}; }
  const double* base(Shape s) const { return here(s).row + s.expansion(); }
  Expansion there(Shape s) const { return {base(s) + s.n, s}; }
  bool is_exact() const { return uses_exact > 0 || rests > 0; }
  bool is_frozen(const Rules& rules) const { return verdict > 0 && !rules.may_resume; }
};

// The scalars of `Proposal`, which its metric follows.
struct Plan {
  double predicted, length, radius, promise, lowest, stiffness;

  static int width(Shape s) { return sizeof(Plan) / sizeof(double) + s.n; }
  double* metric() { return reinterpret_cast<double*>(this + 1); }
  const double* metric() const { return reinterpret_cast<const double*>(this + 1); }
};

struct Walls {
  const double *low, *high;

  double project(int i, double x) const { return std::min(std::max(x, low[i]), high[i]); }

  bool is_pressed(int i, double x, double slope) const {
    return (x <= low[i] && !(slope <= 0)) || (x >= high[i] && !(slope >= 0)) || low[i] == high[i];
  }
};

}  // namespace psqn
