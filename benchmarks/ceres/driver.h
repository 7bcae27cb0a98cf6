// What the drivers share: their arguments, Ceres's settings, and the clock.
//
// Usage: DRIVER FILE TARGET THREADS MAX_SECONDS LINEAR_SOLVER LIBRARY STRATEGY
// Prints the seconds from building the problem to the end of the solve, the final loss, and the
// number of iterations.
#pragma once

#include <ceres/ceres.h>

#include <chrono>
#include <cstdio>
#include <stdexcept>
#include <string>

struct StopAtTarget : ceres::IterationCallback {
  explicit StopAtTarget(double target) : target(target) {}
  ceres::CallbackReturnType operator()(const ceres::IterationSummary& iteration) override {
    const bool is_reached = iteration.step_is_successful && iteration.cost <= target;
    return is_reached ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
  double target;
};

inline ceres::Solver::Options options_from(char** arguments) {
  ceres::Solver::Options options;
  options.num_threads = std::stoi(arguments[3]);
  options.max_solver_time_in_seconds = std::stod(arguments[4]);
  if (!ceres::StringToLinearSolverType(arguments[5], &options.linear_solver_type) ||
      !ceres::StringToSparseLinearAlgebraLibraryType(arguments[6],
                                                     &options.sparse_linear_algebra_library_type))
    throw std::runtime_error("Ceres has no such linear solver or library");
  if (options.linear_solver_type == ceres::ITERATIVE_SCHUR) {
    options.preconditioner_type = ceres::SCHUR_JACOBI;
    options.use_explicit_schur_complement = true;
  }
  const std::string strategy = arguments[7];
  if (strategy == "dogleg")
    options.trust_region_strategy_type = ceres::DOGLEG;
  else if (strategy == "undamped")
    options.initial_trust_region_radius = 1e12;
  else if (strategy != "damped")
    throw std::runtime_error("the strategy must be damped, undamped or dogleg");
  options.max_num_iterations = 1000000;
  options.function_tolerance = options.gradient_tolerance = options.parameter_tolerance = 0;
  options.logging_type = ceres::SILENT;
  return options;
}

// A Task reads its file when made, and then fills a problem whose cost is its loss / kLossPerCost.
template <typename Task>
int drive(int count, char** arguments) {
  try {
    if (count != 8)
      throw std::runtime_error(
          "usage: DRIVER FILE TARGET THREADS MAX_SECONDS LINEAR_SOLVER LIBRARY STRATEGY");
    Task task(arguments[1]);
    ceres::Solver::Options options = options_from(arguments);
    StopAtTarget stop(std::stod(arguments[2]) / Task::kLossPerCost);
    options.callbacks.push_back(&stop);

    const auto start = std::chrono::steady_clock::now();
    ceres::Problem problem;
    task.fill(problem, options);
    ceres::Solver::Summary summary;
    ceres::Solve(options, &problem, &summary);
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
    if (!summary.IsSolutionUsable()) throw std::runtime_error(summary.message);
    std::printf("%.6f %.17g %zu\n", elapsed.count(), Task::kLossPerCost * summary.final_cost,
                summary.iterations.size() - 1);
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
