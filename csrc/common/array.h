// A torch tensor as the kernels see it: flat memory, checked before use.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace psqn {

enum class Dtype { float32, float64, int32, int64, uint8, boolean, other };
inline constexpr const char* kDtypeNames[] = {"float32", "float64", "int32", "int64",
                                              "uint8",   "bool",    "another dtype"};

template <typename T>
constexpr Dtype dtype_of() {
  using Plain = std::remove_const_t<T>;
  if (std::is_same_v<Plain, float>) return Dtype::float32;
  if (std::is_same_v<Plain, double>) return Dtype::float64;
  if (std::is_same_v<Plain, std::int32_t>) return Dtype::int32;
  if (std::is_same_v<Plain, std::int64_t>) return Dtype::int64;
  if (std::is_same_v<Plain, std::uint8_t>) return Dtype::uint8;
  if (std::is_same_v<Plain, bool>) return Dtype::boolean;
  return Dtype::other;
}

inline constexpr int kCpu = -1;  // Any other device is the index of a CUDA device.

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Does not own its memory: whoever keeps an Array must keep the tensor too.
struct Array {
  void* address = nullptr;
  std::int64_t size = 0;
  Dtype dtype = Dtype::other;
  int device = kCpu;
  bool contiguous = true;

  // The entries, once the dtype, size, device and layout are as expected.
  template <typename T>
  T* checked(const char* name, std::int64_t expected_size, int expected_device = kCpu) const {
    const auto fail = [name](const std::string& expected, const std::string& found) {
      throw std::invalid_argument(std::string(name) + " must " + expected + ", not " + found);
    };
    if (dtype != dtype_of<T>())
      fail(std::string("be ") + kDtypeNames[int(dtype_of<T>())], kDtypeNames[int(dtype)]);
    if (size != expected_size)
      fail("have " + std::to_string(expected_size) + " entries", std::to_string(size));
    if (device != expected_device)
      fail("be on " + device_name(expected_device), device_name(device));
    if (!contiguous) fail("be contiguous", "strided");
    if (size > 0 && address == nullptr) fail("have storage", "be a fake tensor");
    return static_cast<T*>(address);
  }

 private:
  static std::string device_name(int device) {
    return device == kCpu ? "cpu" : "cuda:" + std::to_string(device);
  }
};

// Calls body(float{}) or body(double{}): write `[&](auto zero) { using T = decltype(zero); }`.
template <typename Body>
auto with_float_type(Dtype dtype, Body&& body) {
  require(dtype == Dtype::float32 || dtype == Dtype::float64, "dtype must be float32 or float64");
  return dtype == Dtype::float32 ? body(float{}) : body(double{});
}

}  // namespace psqn
