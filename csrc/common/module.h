// What the bindings of every extension module include.
//
// csrc/<name>/ becomes torch_psqn.kernels._<name>; `scripts/dev_build.sh <name>` builds it.
//
//   *.cpp       Compiled once, for any CPU. One of them holds
//                 NB_MODULE(_<name>, m) { psqn::define_build_info(m); ... }
//   *.simd.cpp  Compiled once per SIMD level, without nanobind. Put everything inside
//               `namespace psqn::PSQN_SIMD`; see simd.h for how to declare and call it.
//   *.cu        Compiled when nvcc is found; guard the calls with `#if PSQN_WITH_CUDA`. See
//               cuda.cuh, and host_device.h for maths shared with the CPU.
//
// A bound function takes torch tensors as `psqn::Array` (array.h), `int threads` from
// torch.get_num_threads() for parallel.h, and `std::uintptr_t stream` from
// backend.stream_handle(device). Bind it with `psqn::ReleaseGil()`. To raise ValueError, throw
// std::invalid_argument (`psqn::require`), outside any parallel region.
//
// Python gets the module from backend.load("<name>"). kernels/<name>.py defines
// `self_check(device) -> None`, which raises if the kernels disagree with torch on that device.
#pragma once

#include <nanobind/nanobind.h>

#include "common/array.h"
#include "common/parallel.h"
#include "common/simd.h"

namespace psqn {

namespace nb = nanobind;

using ReleaseGil = nb::call_guard<nb::gil_scoped_release>;

inline void define_build_info(nb::module_& module) {
  nb::set_leak_warnings(false);  // Kernels that a script still holds at exit are no leak.
  module.attr("has_cuda") = bool(PSQN_WITH_CUDA);
  module.attr("has_openmp") = OpenMp::find() != nullptr;
  module.def("simd_level", [] { return kSimdNames[int(simd_level())]; });
  module.def(
      "limit_simd", [](const char* name) { simd_level() = simd_level_up_to(name); },
      "Use the best SIMD level of this CPU that does not exceed the named one.");
  simd_level();  // A misspelt PSQN_SIMD fails the import rather than some later call.
}

}  // namespace psqn

// Reads the tensor's attributes directly: torch's __dlpack__ costs many times more.
template <>
struct nanobind::detail::type_caster<psqn::Array> {
  NB_TYPE_CASTER(psqn::Array, const_name("torch.Tensor"))

  template <typename Flags>
  bool from_python(handle tensor, Flags, cleanup_list*) noexcept {
    try {
      static const Torch torch;
      if (!isinstance(tensor, torch.tensor_type)) return false;
      const object dtype = tensor.attr(torch.dtype);
      int code = 0;
      while (code < int(psqn::Dtype::other) && !dtype.is(torch.dtypes[code])) ++code;
      value.dtype = psqn::Dtype(code);
      value.address = reinterpret_cast<void*>(cast<std::uintptr_t>(tensor.attr(torch.data_ptr)()));
      value.size = cast<std::int64_t>(tensor.attr(torch.numel)());
      value.contiguous = cast<bool>(tensor.attr(torch.is_contiguous)());
      if (cast<bool>(tensor.attr(torch.is_cpu))) {
        value.device = psqn::kCpu;
        return true;
      }
      value.device = cast<int>(tensor.attr("get_device")());
      return cast<bool>(tensor.attr("is_cuda"));
    } catch (const std::exception&) {
      return false;
    }
  }

 private:
  // Never released, since static destructors run after the interpreter has gone.
  struct Torch {
    static handle member(const char* name) {
      return object(module_::import_("torch").attr(name)).release();
    }
    handle tensor_type = member("Tensor");
    handle dtypes[6] = {member("float32"), member("float64"), member("int32"),
                        member("int64"),   member("uint8"),   member("bool")};
    handle dtype = PyUnicode_InternFromString("dtype");
    handle data_ptr = PyUnicode_InternFromString("data_ptr");
    handle numel = PyUnicode_InternFromString("numel");
    handle is_contiguous = PyUnicode_InternFromString("is_contiguous");
    handle is_cpu = PyUnicode_InternFromString("is_cpu");
  };
};
