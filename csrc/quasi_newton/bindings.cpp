// torch_psqn.kernels._quasi_newton. An Operator points into tensors that Python keeps alive.
#include <nanobind/stl/array.h>
#include <nanobind/stl/vector.h>

#include <array>
#include <type_traits>
#include <vector>

#include "common/module.h"
#include "quasi_newton/cpu.h"
#include "quasi_newton/dense.h"
#include "quasi_newton/gpu.h"
#include "quasi_newton/limited_memory.h"
#include "quasi_newton/two_loop.h"

namespace psqn::quasi_newton {
namespace {

class Operator {
 public:
  virtual ~Operator() = default;
  virtual void attach_gpu_buffers(Array workspace, Array order, Array starts) = 0;
  virtual void add_product(Array v, Array out, int threads, std::uintptr_t stream) = 0;
  virtual void update(Array step, Array y, Array longest, int threads, std::uintptr_t stream) = 0;
  virtual bool invert(Array r) = 0;
};

template <typename Elements>
class OperatorOf final : public Operator {
  using T = typename Elements::Scalar;

 public:
  OperatorOf(const Elements& elements, int device) : elements_(elements), device_(device) {}

  void attach_gpu_buffers(Array workspace, Array order, Array starts) override {
    const std::int64_t entries = elements_.count * elements_.k;
    const std::int64_t room = entries * gpu::workspace_factor(elements_.k);
    gpu_ = {device_, 0, workspace.checked<T>("workspace", room, device_),
            order.checked<std::int64_t>("order", entries, device_),
            starts.checked<std::int64_t>("starts", elements_.size + 1, device_)};
  }

  void add_product(Array v, Array out, int threads,
                   [[maybe_unused]] std::uintptr_t stream) override {
    const T* input = v.checked<T>("v", elements_.size + 1, device_);
    T* output = out.checked<T>("out", elements_.size + 1, device_);
    require(input != output, "v and out must be different tensors");
#if PSQN_WITH_CUDA
    if (device_ != kCpu) return gpu::add_product(elements_, context(stream), input, output);
#endif
    PSQN_DISPATCH(add_product<Elements, T>)(elements_, schedule(threads), input, output);
  }

  void update(Array step, Array y, Array longest, int threads,
              [[maybe_unused]] std::uintptr_t stream) override {
    const Secant<T> secant{step.checked<T>("step", elements_.size + 1, device_),
                           y.checked<T>("y", elements_.count * elements_.k, device_),
                           longest.checked<T>("longest", 1, device_)};
#if PSQN_WITH_CUDA
    if (device_ != kCpu) return gpu::update(elements_, context(stream), secant);
#endif
    PSQN_DISPATCH(update<Elements, T>)(elements_, schedule(threads), secant);
  }

  bool invert([[maybe_unused]] Array r) override {
    if constexpr (std::is_same_v<Elements, LimitedMemory<T>>)
      if (device_ == kCpu && elements_.count == 1)
        return apply_inverse(elements_, r.checked<T>("r", elements_.k, device_));
    return false;
  }

 private:
  Schedule<T>& schedule(int threads) {
    if (schedule_.shares.empty() || schedule_.threads != threads)
      schedule_ = Schedule<T>(elements_, elements_.product_cost(), threads);
    return schedule_;
  }

  const gpu::Context<T>& context(std::uintptr_t stream) {
    require(gpu_.starts != nullptr, "attach_gpu_buffers must be called first");
    gpu_.stream = stream;
    return gpu_;
  }

  Elements elements_;
  int device_;
  Schedule<T> schedule_;
  gpu::Context<T> gpu_{};
};

template <typename T>
Batch<T> checked_batch(Array index, std::int64_t k, std::int64_t size, Array allowed,
                       Array last_length, bool rescale, Tolerances limits) {
  require(k > 0 && size >= 0, "k must be positive and size must not be negative");
  require(index.device == kCpu || PSQN_WITH_CUDA, "the kernels were built without CUDA");
  const std::int64_t count = last_length.size;
  const auto* entries = index.checked<std::int32_t>("index", count * k, index.device);
  // Python checks an index that is on a GPU.
  require(index.device != kCpu || std::all_of(entries, entries + count * k,
                                              [=](auto i) { return 0 <= i && i <= size; }),
          "index must lie between 0 and size");
  return {count, k, size, entries, allowed.checked<bool>("allowed", 2 * count, index.device),
          last_length.checked<T>("last_length", count, index.device), rescale, limits};
}

// `state` is the matrices, or the steps, vectors, weights, scales and peaks.
Operator* make_operator(Array index, std::int64_t k, std::int64_t size, Array allowed,
                        Array last_length, const std::vector<Array>& state, bool rescale,
                        std::array<double, 4> limits) {
  require(state.size() == 1 || state.size() == 5, "state must have 1 or 5 tensors");
  return with_float_type(last_length.dtype, [&](auto zero) -> Operator* {
    using T = decltype(zero);
    const Batch<T> batch = checked_batch<T>(index, k, size, allowed, last_length, rescale,
                                            {limits[0], limits[1], limits[2], limits[3]});
    const auto field = [&](int position, const char* name, std::int64_t per_element) {
      return state[position].checked<T>(name, batch.count * per_element, index.device);
    };
    if (state.size() == 1)
      return new OperatorOf<Dense<T>>({batch, field(0, "matrices", k * k)}, index.device);
    const std::int64_t memory = batch.count == 0 ? 0 : state[0].size / (batch.count * k);
    return new OperatorOf<LimitedMemory<T>>(
        {batch, memory, field(0, "steps", memory * k), field(1, "vectors", 2 * memory * k),
         field(2, "weights", 2 * memory), field(3, "scales", 1), field(4, "peaks", 1)},
        index.device);
  });
}

}  // namespace
}  // namespace psqn::quasi_newton

NB_MODULE(_quasi_newton, m) {
  using namespace psqn::quasi_newton;
  psqn::define_build_info(m);
  nanobind::class_<Operator>(m, "Operator")
      .def("attach_gpu_buffers", &Operator::attach_gpu_buffers)
      .def("add_product", &Operator::add_product, psqn::ReleaseGil())
      .def("invert", &Operator::invert, psqn::ReleaseGil())
      .def("update", &Operator::update, psqn::ReleaseGil());
  m.def("make_operator", &make_operator, nanobind::rv_policy::take_ownership);
  m.def("gpu_workspace_factor", &gpu::workspace_factor);
}
