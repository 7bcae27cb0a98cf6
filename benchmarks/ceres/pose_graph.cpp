// Ceres on a g2o file, with autodiff, in the chordal cost and from the start of workloads.py.
// See driver.h for the usage.
#include <Eigen/Dense>
#include <array>
#include <fstream>
#include <map>
#include <sstream>
#include <vector>

#include "driver.h"

namespace {

using Eigen::Map;
using Row = std::vector<double>;

template <int kSize>
Eigen::Matrix<double, kSize, kSize> information(const double* upper) {
  Eigen::Matrix<double, kSize, kSize> full;
  for (int i = 0; i < kSize; ++i)
    for (int j = i; j < kSize; ++j) full(i, j) = full(j, i) = *upper++;
  return full;
}

struct PlanarEdge {
  explicit PlanarEdge(const Row& row) : dx(row[2]), dy(row[3]), turn(row[4]) {
    const auto weights = information<3>(&row[5]);
    shift_weight = std::sqrt(2 / weights.topLeftCorner<2, 2>().inverse().trace());
    turn_weight = std::sqrt(8 * weights(2, 2));
  }

  template <typename T>
  bool operator()(const T* from, const T* to, T* residual) const {
    const T c = cos(from[2]), s = sin(from[2]);
    residual[0] = shift_weight * (to[0] - from[0] - (c * dx - s * dy));
    residual[1] = shift_weight * (to[1] - from[1] - (s * dx + c * dy));
    residual[2] = turn_weight * sin((to[2] - from[2] - turn) / 2.0);
    return true;
  }

  double dx, dy, turn, shift_weight, turn_weight;
};

struct SpatialEdge {
  explicit SpatialEdge(const Row& row)
      : move(&row[2]), turn(Eigen::Quaterniond(&row[5]).normalized().toRotationMatrix()) {
    const auto weights = information<6>(&row[9]);
    shift_weight = std::sqrt(3 / weights.topLeftCorner<3, 3>().inverse().trace());
    turn_weight = std::sqrt(1.5 / weights.bottomRightCorner<3, 3>().inverse().trace());
  }

  // A pose is a position and a unit quaternion.
  template <typename T>
  bool operator()(const T* from, const T* to, T* residual) const {
    using Vector = Eigen::Matrix<T, 3, 1>;
    using Matrix = Eigen::Matrix<T, 3, 3>;
    const Matrix first = Map<const Eigen::Quaternion<T>>(from + 3).toRotationMatrix();
    const Matrix second = Map<const Eigen::Quaternion<T>>(to + 3).toRotationMatrix();
    Map<Vector> shift(residual);
    Map<Matrix> chord(residual + 3);
    shift = shift_weight * (Map<const Vector>(to) - Map<const Vector>(from) - first * move);
    chord = turn_weight * (second - first * turn);
    return true;
  }

  Eigen::Vector3d move;
  Eigen::Matrix3d turn;
  double shift_weight, turn_weight;
};

struct PoseGraph {
  static constexpr double kLossPerCost = 2;

  explicit PoseGraph(const std::string& path) {
    std::ifstream file(path);
    if (!file) throw std::runtime_error("cannot open " + path);
    for (std::string line, tag; std::getline(file, line);) {
      std::istringstream words(line);
      if (!(words >> tag)) continue;
      Row row;
      for (double value; words >> value;) row.push_back(value);
      const auto is = [&](const char* name, std::size_t length) {
        if (tag == name && row.size() != length)
          throw std::runtime_error(path + " has a malformed line: " + line);
        return tag == name;
      };
      if (is("EDGE_SE2", 11)) planar.push_back(row);
      if (is("EDGE_SE3:QUAT", 30)) spatial.push_back(row);
      if (is("VERTEX_SE3:QUAT", 8)) {
        double* pose = poses[int(row[0])].data();
        std::copy(row.begin() + 1, row.end(), pose);
        Map<Eigen::Vector4d>(pose + 3).normalize();
      }
    }
    if (planar.empty() && spatial.empty()) throw std::runtime_error(path + " has no edges");
    follow_odometry();
  }

  void follow_odometry() {
    std::map<int, const double*> moves;
    for (const Row& edge : planar)
      if (edge[1] == edge[0] + 1) moves[int(edge[0])] = &edge[2];
    for (const auto& [node, move] : moves) {
      const auto pose = poses[node];
      const double c = std::cos(pose[2]), s = std::sin(pose[2]);
      poses[node + 1] = {pose[0] + c * move[0] - s * move[1], pose[1] + s * move[0] + c * move[1],
                         pose[2] + move[2]};
    }
  }

  void fill(ceres::Problem& problem, ceres::Solver::Options&) {
    using Pose =
        ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    const auto add = [&](const Row& edge, ceres::CostFunction* cost) {
      problem.AddResidualBlock(cost, nullptr, poses[int(edge[0])].data(),
                               poses[int(edge[1])].data());
    };
    for (const Row& edge : planar)
      add(edge, new ceres::AutoDiffCostFunction<PlanarEdge, 3, 3, 3>(new PlanarEdge(edge)));
    if (spatial.empty()) return;
    auto* manifold = new Pose;
    for (auto& [node, pose] : poses) problem.AddParameterBlock(pose.data(), 7, manifold);
    for (const Row& edge : spatial)
      add(edge, new ceres::AutoDiffCostFunction<SpatialEdge, 12, 7, 7>(new SpatialEdge(edge)));
  }

  std::vector<Row> planar, spatial;
  std::map<int, std::array<double, 7>> poses;
};

}  // namespace

int main(int count, char** arguments) { return drive<PoseGraph>(count, arguments); }
