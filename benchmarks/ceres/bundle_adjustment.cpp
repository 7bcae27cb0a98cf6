// Ceres on a "Bundle Adjustment in the Large" file, with autodiff. See driver.h for the usage.
#include <ceres/rotation.h>

#include <array>
#include <fstream>
#include <memory>
#include <vector>

#include "driver.h"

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
  static constexpr double kLossPerCost = 1;

  explicit Scene(const std::string& path) {
    std::ifstream file(path);
    if (!file) throw std::runtime_error("cannot open " + path);
    const auto require = [&](bool holds) {
      if (!holds) throw std::runtime_error(path + " is cut short, or is not in the BAL format");
    };
    std::size_t camera_count = 0, point_count = 0, observation_count = 0;
    require(bool(file >> camera_count >> point_count >> observation_count));
    while (observations.size() < observation_count) {
      Observation& seen = observations.emplace_back();
      file >> seen.camera >> seen.point >> seen.x >> seen.y;
      require(file && seen.camera < camera_count && seen.point < point_count);
    }
    while (cameras.size() < camera_count)
      for (double& value : cameras.emplace_back()) require(bool(file >> value));
    while (points.size() < point_count)
      for (double& value : points.emplace_back()) require(bool(file >> value));
  }

  void fill(ceres::Problem& problem, ceres::Solver::Options& options) {
    // Naming the points as the blocks to eliminate saves Ceres the search for them.
    const auto ordering = std::make_shared<ceres::ParameterBlockOrdering>();
    for (const Observation& seen : observations) {
      double *camera = cameras[seen.camera].data(), *point = points[seen.point].data();
      auto* cost = new ceres::AutoDiffCostFunction<Observation, 2, 9, 3>(new Observation(seen));
      problem.AddResidualBlock(cost, nullptr, camera, point);
      ordering->AddElementToGroup(point, 0);
      ordering->AddElementToGroup(camera, 1);
    }
    options.linear_solver_ordering = ordering;
  }

  std::vector<Observation> observations;
  std::vector<std::array<double, 9>> cameras;
  std::vector<std::array<double, 3>> points;
};

}  // namespace

int main(int count, char** arguments) { return drive<Scene>(count, arguments); }
