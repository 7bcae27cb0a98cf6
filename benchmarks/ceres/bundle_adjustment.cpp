// Ceres on a "Bundle Adjustment in the Large" file: autodiff, Levenberg-Marquardt, dense Schur.
//
// Usage: bundle_adjustment FILE TARGET THREADS MAX_SECONDS
// Prints the seconds from building the problem to the end of the solve, and the final cost.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <array>
#include <chrono>
#include <cstdio>
#include <fstream>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace {

struct Observation {
  std::size_t camera, point;
  double x, y;

  // A camera is a rotation vector, a translation, a focal length and two radial coefficients.
  template <typename T>
  bool operator()(const T* lens, const T* position, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(lens, position, seen);
    const T depth = -(seen[2] + lens[5]);
    const T u = (seen[0] + lens[3]) / depth, v = (seen[1] + lens[4]) / depth;
    const T r2 = u * u + v * v;
    const T scale = lens[6] * (1.0 + r2 * (lens[7] + r2 * lens[8]));
    residual[0] = scale * u - x;
    residual[1] = scale * v - y;
    return true;
  }
};

struct Scene {
  std::vector<Observation> observations;
  std::vector<std::array<double, 9>> cameras;
  std::vector<std::array<double, 3>> points;
};

Scene read_scene(const std::string& path) {
  std::ifstream file(path);
  if (!file) throw std::runtime_error("cannot open " + path);
  const auto require = [&](bool holds) {
    if (!holds) throw std::runtime_error(path + " is cut short, or is not in the BAL format");
  };
  std::size_t cameras = 0, points = 0, observations = 0;
  require(bool(file >> cameras >> points >> observations));
  Scene scene;
  while (scene.observations.size() < observations) {
    Observation& seen = scene.observations.emplace_back();
    file >> seen.camera >> seen.point >> seen.x >> seen.y;
    require(file && seen.camera < cameras && seen.point < points);
  }
  while (scene.cameras.size() < cameras)
    for (double& value : scene.cameras.emplace_back()) require(bool(file >> value));
  while (scene.points.size() < points)
    for (double& value : scene.points.emplace_back()) require(bool(file >> value));
  return scene;
}

struct StopAtTarget : ceres::IterationCallback {
  explicit StopAtTarget(double target) : target(target) {}
  ceres::CallbackReturnType operator()(const ceres::IterationSummary& iteration) override {
    return iteration.cost <= target ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
  double target;
};

void solve(Scene& scene, double target, int threads, double max_seconds) {
  const auto start = std::chrono::steady_clock::now();
  ceres::Problem problem;
  // Naming the points as the blocks to eliminate saves Ceres the search for them.
  const auto ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (const Observation& seen : scene.observations) {
    double* camera = scene.cameras[seen.camera].data();
    double* point = scene.points[seen.point].data();
    auto* cost = new ceres::AutoDiffCostFunction<Observation, 2, 9, 3>(new Observation(seen));
    problem.AddResidualBlock(cost, nullptr, camera, point);
    ordering->AddElementToGroup(point, 0);
    ordering->AddElementToGroup(camera, 1);
  }

  StopAtTarget stop(target);
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::DENSE_SCHUR;
  options.linear_solver_ordering = ordering;
  options.num_threads = threads;
  options.max_num_iterations = 1000000;
  options.max_solver_time_in_seconds = max_seconds;
  options.function_tolerance = options.gradient_tolerance = options.parameter_tolerance = 0;
  options.logging_type = ceres::SILENT;
  options.callbacks.push_back(&stop);
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  if (!summary.IsSolutionUsable()) throw std::runtime_error(summary.message);
  std::printf("%.6f %.17g\n", elapsed.count(), summary.final_cost);
}

}  // namespace

int main(int count, char** arguments) {
  try {
    if (count != 5)
      throw std::runtime_error("usage: bundle_adjustment FILE TARGET THREADS MAX_SECONDS");
    Scene scene = read_scene(arguments[1]);
    solve(scene, std::stod(arguments[2]), std::stoi(arguments[3]), std::stod(arguments[4]));
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
