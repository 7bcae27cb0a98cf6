#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include <array>
#include <numeric>
#include <tuple>

#include "common/module.h"
#include "common/parallel.h"
#include "dense/judgement.h"
#include "dense/proposal.h"

namespace psqn {
namespace {

// Entries of the parts' matrices that are worth a thread.
constexpr std::int64_t kGrain = 2'000;
constexpr int kPadding = 8;  // A cache line between the threads.
using GivenRules = std::tuple<double, double, double, bool, bool, bool>;

Rules rules_of(const GivenRules& given) {
  return std::apply([](auto... values) { return Rules{values...}; }, given);
}

// The parts at work. It refers to `index`, `low` and `high`, each [count, n].
class Stepper {
 public:
  Stepper(Array index, Array low, Array high, int n, int layers, std::int64_t size)
      : shape_{n, layers}, count_(n > 0 ? index.size / n : 0), size_(size) {
    require(n > 0 && (layers == 1 || layers == 2), "a part needs variables, and 1 or 2 matrices");
    index_ = index.checked<const std::int64_t>("index", count_ * n);
    low_ = low.checked<const double>("low", count_ * n);
    high_ = high.checked<const double>("high", count_ * n);
    const auto is_inside = [size](std::int64_t place) { return place >= 0 && place <= size; };
    require(std::all_of(index_, index_ + count_ * n, is_inside), "index is out of range");
  }

  // Writes the steps' ends into the flat `trial`. Returns whether any spectrum is blurred. A second
  // call, with those sharpened and `are_given`, does these parts again.
  bool propose(Array table, Array spectra, bool are_given, Array plans, Array trial,
               GivenRules given, int threads) const {
    const int n = shape_.n, parts = count_parts(count_ * n * n, kGrain, threads);
    const Rules rules = rules_of(given);
    const double* rows = table.checked<const double>("table", count_ * Part::width(shape_));
    double* spectrum = spectra.checked<double>("spectra", count_ * (n + n * n));
    double* planned = plans.checked<double>("plans", count_ * Plan::width(shape_));
    std::vector<char> is_any_blurred(parts);
    std::vector<Proposer> proposers(parts, Proposer(shape_, rules));
    Vector ends(parts * (n + kPadding));
    with_float_type(trial.dtype, [&](auto zero) {
      auto* flat = trial.checked<decltype(zero)>("trial", size_);
      parallel_parts(parts, [&](int thread) {
        const auto [begin, last] = part_range(count_, thread, parts);
        double* end = &ends[thread * (n + kPadding)];
        for (std::int64_t p = begin; p < last; ++p) {
          const Part& part = row<const Part>(rows, p);
          double* own = spectrum + p * (n + n * n);
          if (part.is_frozen(rules)) std::fill_n(own, n, 0.0);
          if (part.is_frozen(rules) || (are_given && !is_blurred(n, own, rules.accuracy))) continue;
          proposers[thread].run(part, walls(p), own, are_given, row<Plan>(planned, p), end);
          place(p, end, flat);
          if (is_blurred(n, own, rules.accuracy)) is_any_blurred[thread] = true;
        }
      });
    });
    return std::count(is_any_blurred.begin(), is_any_blurred.end(), true);
  }

  // Writes the accepted steps into the flat `x` and `gradient`. Returns the `Totals`.
  std::array<double, 10> judge(Array table, Array plans, Array trial, Array tried, Array next,
                               Array x, Array gradient, GivenRules given, int threads) const {
    const int n = shape_.n, width = Part::width(shape_);
    const Rules rules = rules_of(given);
    const double* rows = table.checked<const double>("table", count_ * width);
    const double* planned = plans.checked<const double>("plans", count_ * Plan::width(shape_));
    const double* expansions = tried.checked<const double>("tried", count_ * shape_.expansion());
    double* out = next.checked<double>("next", count_ * width);
    return with_float_type(trial.dtype, [&](auto zero) {
      using T = decltype(zero);
      const T* flat = trial.checked<const T>("trial", size_);
      T *new_x = x.checked<T>("x", size_), *new_gradient = gradient.checked<T>("gradient", size_);
      Vector ends(count_ * n);
      for (std::int64_t i = 0; i < count_ * n; ++i)
        ends[i] = index_[i] < size_ ? flat[index_[i]] : 0;
      parallel_for(count_, kGrain / n + 1, threads, [&](std::int64_t begin, std::int64_t end) {
        for (std::int64_t p = begin; p < end; ++p) {
          const Part& part = row<const Part>(rows, p);
          Part& judged = row<Part>(out, p);
          std::copy_n(rows + p * width, width, out + p * width);
          judged.accepted = judged.change = 0;
          if (part.is_frozen(rules)) continue;
          const Expansion there = {expansions + p * shape_.expansion(), shape_};
          psqn::judge(part, row<const Plan>(planned, p), &ends[p * n], there, walls(p), rules,
                      judged);
          if (!judged.accepted) continue;
          place(p, judged.x(), new_x);
          place(p, there.gradient(), new_gradient);
        }
      });
      return totals(out, expansions);
    });
  }

 private:
  std::array<double, 10> totals(const double* rows, const double* expansions) const {
    std::array<double, 10> sums = {};
    for (std::int64_t p = 0; p < count_; ++p) {
      const Part& part = row<const Part>(rows, p);
      const Expansion here = part.here(shape_);
      const double* tried = expansions + p * shape_.expansion();
      const bool is_finite = std::isfinite(std::accumulate(tried, tried + 2 + shape_.n, 0.0));
      const double terms[] = {here.value(),
                              here.magnitude(),
                              double(part.verdict > 0),
                              part.accepted,
                              part.uses_exact,
                              part.radius,
                              double(!(std::abs(part.ratio - 1) < kGood)),
                              part.change,
                              double(!is_finite),
                              part.owed};
      for (int k = 0; k < 10; ++k) sums[k] += terms[k];
    }
    return sums;
  }

  template <typename Row, typename Entry>
  Row& row(Entry* table, std::int64_t p) const {
    return *reinterpret_cast<Row*>(table + p * Row::width(shape_));
  }

  Walls walls(std::int64_t p) const { return {low_ + p * shape_.n, high_ + p * shape_.n}; }

  template <typename T>
  void place(std::int64_t p, const double* values, T* flat) const {
    for (int i = 0; i < shape_.n; ++i)
      if (const std::int64_t at = index_[p * shape_.n + i]; at < size_) flat[at] = T(values[i]);
  }

  Shape shape_;
  std::int64_t count_, size_;
  const std::int64_t* index_;
  const double *low_, *high_;
};

}  // namespace
}  // namespace psqn

NB_MODULE(_dense, module) {
  using namespace psqn;
  define_build_info(module);
  nb::class_<Stepper>(module, "Stepper")
      .def(nb::init<Array, Array, Array, int, int, std::int64_t>(), nb::keep_alive<1, 2>(),
           nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>())
      .def("propose", &Stepper::propose, ReleaseGil())
      .def("judge", &Stepper::judge, ReleaseGil());
}
