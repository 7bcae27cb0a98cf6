cmake_minimum_required(VERSION 3.24)
project(ceres_peer LANGUAGES C CXX)

set(CMAKE_BUILD_TYPE Release)
set(CMAKE_CXX_STANDARD 17)
find_package(Ceres REQUIRED)
# No -march=native: Eigen's alignment must match that of the installed library.
add_executable(bundle_adjustment bundle_adjustment.cpp)
target_link_libraries(bundle_adjustment PRIVATE Ceres::ceres)
