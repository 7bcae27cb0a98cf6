#include <nanobind/stl/optional.h>

#include "common/module.h"
#include "tape/cpu/run.h"
#include "tape/cuda/run.h"
#include "tape/kernel.h"

namespace psqn {
namespace {

void construct(Kernel* kernel, Array code, Array literals, Array outputs, Array index,
               std::optional<Array> slots, std::int64_t count, std::int64_t size,
               std::int64_t out_size, bool is_double) {
  const Table table = {code.checked<const std::int32_t>("code", code.size / 4 * 4),
                       code.size / 4,
                       literals.checked<const double>("literals", literals.size),
                       literals.size,
                       outputs.checked<const std::int32_t>("outputs", outputs.size),
                       outputs.size};
  new (kernel) Kernel(table, index, slots, {count, size, out_size},
                      is_double ? Dtype::float64 : Dtype::float32);
}

void run_cpu(const Kernel& kernel, Mode mode, Array z, Array data, Array scalars, Array out,
             int threads) {
  require(kernel.device() == kCpu, "the kernel was made for a GPU");
  with_float_type(kernel.dtype(), [&](auto zero) {
    const auto job = kernel.job<decltype(zero)>(mode, z, data, scalars, out, 1);
    run_on_cpu(kernel.program(), job, kernel.slot_spans(), threads);
  });
}

#if PSQN_WITH_CUDA
// The prologue and then the body, as bytes for Python to copy to the device.
nb::bytes image(const Kernel& kernel) {
  const Program& program = kernel.program();
  std::string bytes;
  const auto append = [&bytes](const auto& items) {
    bytes.append(reinterpret_cast<const char*>(items.data()), items.size() * sizeof items[0]);
  };
  append(program.prologue);
  append(program.body);
  return nb::bytes(bytes.data(), bytes.size());
}

void run_cuda(const Kernel& kernel, Mode mode, Array z, Array data, Array scalars, Array out,
              Array image, Array workspace, std::int64_t threads, std::uintptr_t stream) {
  const Program& program = kernel.program();
  const int device = kernel.device();
  require(device != kCpu, "the kernel was made for the CPU");
  require(threads >= 0 && threads % kCudaBlockThreads == 0, "threads must be whole blocks");
  const std::int64_t uniforms = program.prologue.size();
  const std::int64_t prologue_bytes = uniforms * sizeof(UniformStep);
  const auto* bytes = image.checked<const std::uint8_t>(
      "image", prologue_bytes + program.body.size() * sizeof(Instruction), device);
  with_float_type(kernel.dtype(), [&](auto zero) {
    using T = decltype(zero);
    const std::int64_t entries = program.registers * threads;
    T* registers = workspace.checked<T>("workspace", entries + uniforms, device);
    const CudaMemory<T> memory = {reinterpret_cast<const UniformStep*>(bytes),
                                  reinterpret_cast<const Instruction*>(bytes + prologue_bytes),
                                  registers + entries, registers, threads};
    const Job<T> job = kernel.job<T>(mode, z, data, scalars, out, threads / kCudaWarpThreads);
    run_on_cuda(program, job, memory, device, stream);
  });
}
#endif

}  // namespace
}  // namespace psqn

NB_MODULE(_tape, module) {
  using namespace psqn;
  using namespace nb::literals;
  define_build_info(module);
  nb::enum_<Mode>(module, "Mode")
      .value("sums", Mode::sums)
      .value("store", Mode::store)
      .value("scatter", Mode::scatter);
  nb::class_<Kernel> kernel(module, "Kernel");
  kernel
      .def("__init__", construct, "code"_a, "literals"_a, "outputs"_a, "index"_a, "slots"_a.none(),
           "count"_a, "size"_a, "out_size"_a, "is_double"_a, nb::keep_alive<1, 5>(),
           nb::keep_alive<1, 6>(), ReleaseGil())
      .def_prop_ro("registers", [](const Kernel& self) { return self.program().registers; })
      .def_prop_ro("uniforms", [](const Kernel& self) { return self.program().prologue.size(); })
      .def_prop_ro("instructions",
                   [](const Kernel& self) { return self.program().body.size() - 1; })
      .def("run_cpu", run_cpu, ReleaseGil());
#if PSQN_WITH_CUDA
  kernel.def("image", image).def("run_cuda", run_cuda, ReleaseGil());
  module.attr("cuda_block_threads") = kCudaBlockThreads;
  module.attr("cuda_warp_threads") = kCudaWarpThreads;
#endif
}
