#include <nanobind/ndarray.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "common/module.h"
#include "sparse/block_inverse.h"
#include "sparse/csr.h"
#include "sparse/element_pattern.h"
#include "sparse/elimination.h"
#include "sparse/symmetric_product.h"

namespace psqn {
namespace {

auto to_numpy(Indices indices) {
  auto* kept = new Indices(std::move(indices));
  const nb::capsule owner(kept, [](void* held) noexcept { delete static_cast<Indices*>(held); });
  return nb::ndarray<nb::numpy, Index>(kept->data(), {kept->size()}, owner);
}

// index, pairs, slots, and the two dimensions of index.
using BlockArguments = std::tuple<Array, Array, Array, Index, Index>;

auto element_pattern(Index size, const std::vector<BlockArguments>& arguments, Array indptr,
                     int threads) {
  require(size >= 0, "size must not be negative");
  std::vector<ElementBlock> blocks;
  for (const auto& [index, pairs, slots, width, count] : arguments) {
    require(width >= 0 && count >= 0, "dimensions must not be negative");
    const std::int64_t pair_count = pairs.size / 2;
    blocks.push_back({width, pair_count, count,
                      index.checked<const Index>("index", std::int64_t(width) * count),
                      pairs.checked<const Index>("pairs", 2 * pair_count),
                      slots.checked<Index>("slots", pair_count * count)});
  }
  Index* starts = indptr.checked<Index>("indptr", std::int64_t(size) + 1);
  return to_numpy(build_pattern(size, blocks, starts, threads));
}

void multiply_csr(Array indptr, Array indices, Array values, std::int64_t columns, Array vector,
                  Array product, int threads, [[maybe_unused]] std::uintptr_t stream) {
  with_float_type(values.dtype, [&](auto zero) {
    using T = decltype(zero);
    const int device = values.device;
    const Csr<T> matrix{product.size,
                        columns,
                        values.size,
                        indptr.checked<const Index>("indptr", product.size + 1, device),
                        indices.checked<const Index>("indices", values.size, device),
                        values.checked<const T>("values", values.size, device)};
    const T* in = vector.checked<const T>("vector", columns, device);
    T* out = product.checked<T>("product", product.size, device);
    if (device == kCpu) return multiply_on_cpu(matrix, in, out, threads);
#if PSQN_WITH_CUDA
    multiply_on_cuda(matrix, in, out, device, stream);
#else
    require(false, "torch_psqn was built without CUDA");
#endif
  });
}

void multiply_symmetric(const SymmetricProduct& plan, Array values, Array vector, Array product,
                        Array scratch, int threads) {
  with_float_type(values.dtype, [&](auto zero) {
    using T = decltype(zero);
    plan.multiply(values.checked<const T>("values", plan.nnz()),
                  vector.checked<const T>("vector", plan.size()),
                  product.checked<T>("product", plan.size()),
                  scratch.checked<T>("scratch", plan.scratch_size()), threads);
  });
}

bool invert_blocks(const BlockInverse& plan, Array values, Array inverse, int threads) {
  return with_float_type(values.dtype, [&](auto zero) {
    using T = decltype(zero);
    return plan.invert(values.checked<const T>("values", plan.nnz()),
                       inverse.checked<T>("inverse", plan.inverse_size()), threads);
  });
}

bool eliminate(const Elimination& plan, Array values, Array factors, Array schur, int threads) {
  return with_float_type(values.dtype, [&](auto zero) {
    using T = decltype(zero);
    return PSQN_DISPATCH(eliminate<T>)(plan, values.checked<const T>("values", plan.nnz),
                                       factors.checked<T>("factors", plan.factor_size),
                                       schur.checked<T>("schur", plan.schur_nnz), threads);
  });
}

void reduce(const Elimination& plan, Array factors, Array rhs, Array partial, Array reduced,
            int threads) {
  with_float_type(factors.dtype, [&](auto zero) {
    using T = decltype(zero);
    PSQN_DISPATCH(reduce<T>)(plan, factors.checked<const T>("factors", plan.factor_size),
                             rhs.checked<const T>("rhs", plan.size),
                             partial.checked<T>("partial", plan.size),
                             reduced.checked<T>("reduced", plan.schur_size), threads);
  });
}

void substitute(const Elimination& plan, Array factors, Array reduced, Array solution,
                int threads) {
  with_float_type(factors.dtype, [&](auto zero) {
    using T = decltype(zero);
    PSQN_DISPATCH(substitute<T>)(plan, factors.checked<const T>("factors", plan.factor_size),
                                 reduced.checked<const T>("reduced", plan.schur_size),
                                 solution.checked<T>("solution", plan.size), threads);
  });
}

void define_elimination(nb::module_& module) {
  nb::class_<Elimination>(module, "Elimination")
      .def("__init__",
           [](Elimination* self, Array indptr, Array indices) {
             new (self) Elimination(checked_pattern(indptr, indices));
           })
      .def_ro("schur_size", &Elimination::schur_size)
      .def_ro("schur_nnz", &Elimination::schur_nnz)
      .def_ro("factor_size", &Elimination::factor_size)
      .def_ro("multiply_adds", &Elimination::multiply_adds)
      .def_prop_ro("bytes", &Elimination::bytes)
      .def("connect", &Elimination::connect, ReleaseGil())
      .def("schur_pattern",
           [](const Elimination& plan) {
             auto [indptr, indices] = plan.schur_pattern();
             return std::tuple(to_numpy(std::move(indptr)), to_numpy(std::move(indices)));
           })
      .def("eliminate", eliminate, ReleaseGil())
      .def("reduce", reduce, ReleaseGil())
      .def("substitute", substitute, ReleaseGil());
}

}  // namespace
}  // namespace psqn

NB_MODULE(_sparse, m) {
  using namespace psqn;
  define_build_info(m);
  m.def("element_pattern", element_pattern);
  m.def("variable_runs", [](Array indptr, Array indices, Index max_width) {
    return to_numpy(variable_runs(checked_pattern(indptr, indices), max_width));
  });
  m.def("multiply_csr", multiply_csr, ReleaseGil());

  nb::class_<SymmetricProduct>(m, "SymmetricProduct")
      .def("__init__",
           [](SymmetricProduct* self, Array indptr, Array indices, int threads) {
             new (self) SymmetricProduct(checked_pattern(indptr, indices), threads);
           })
      .def_prop_ro("scratch_size", &SymmetricProduct::scratch_size)
      .def("multiply", multiply_symmetric, ReleaseGil());

  nb::class_<BlockInverse>(m, "BlockInverse")
      .def("__init__",
           [](BlockInverse* self, Array indptr, Array indices, Index max_width) {
             new (self) BlockInverse(checked_pattern(indptr, indices), max_width);
           })
      .def("invert", invert_blocks, ReleaseGil());

  define_elimination(m);
}
