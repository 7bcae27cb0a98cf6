cmake_minimum_required(VERSION 3.24)
project(ceres_peer LANGUAGES C CXX)

set(CMAKE_BUILD_TYPE Release)
set(CMAKE_CXX_STANDARD 17)
find_package(Ceres REQUIRED)
# No -march=native: Eigen's alignment must match that of the installed library.
foreach(driver bundle_adjustment pose_graph)
  add_executable(${driver} ${driver}.cpp)
  target_link_libraries(${driver} PRIVATE Ceres::ceres)
endforeach()
