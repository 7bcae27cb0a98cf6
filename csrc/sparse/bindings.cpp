#include "sparse/bindings.h"

#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "common/module.h"
#include "sparse/block_inverse.h"
#include "sparse/csr.h"
#include "sparse/element_pattern.h"
#include "sparse/ldlt/plan.h"
#include "sparse/stencil.h"
#include "sparse/symmetric_product.h"

namespace psqn {
namespace {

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

std::int64_t band_entries(const Stencil& stencil) {
  return std::int64_t(stencil.offsets().size()) * stencil.size();
}

void fill_bands(const Stencil& stencil, Array values, Array shift, Array scales, Array bands,
                int threads) {
  with_float_type(values.dtype, [&](auto zero) {
    using T = decltype(zero);
    stencil.fill(values.checked<const T>("values", stencil.nnz()),
                 shift.checked<const T>("shift", stencil.size()),
                 scales.checked<const T>("scales", stencil.size()),
                 bands.checked<float>("bands", band_entries(stencil)), threads);
  });
}

void multiply_stencil(const Stencil& stencil, Array bands, Array vector, Array product,
                      int threads) {
  PSQN_DISPATCH(multiply_bands)(stencil, bands.checked<const float>("bands", band_entries(stencil)),
                                vector.checked<const float>("vector", stencil.size()),
                                product.checked<float>("product", stencil.size()), threads);
}

// The arrays of a factor, checked against its plan.
template <typename T>
std::pair<T*, T*> checked_factor(const LdltPlan& plan, const Array& lower, const Array& pivots) {
  require(plan.is_complete, "the plan must be completed first");
  return {lower.checked<T>("lower", plan.entries + kFactorPadding),
          pivots.checked<T>("pivots", plan.size)};
}

bool factor(const LdltPlan& plan, Array values, Array lower, Array pivots, bool definite,
            int threads) {
  return with_float_type(lower.dtype, [&](auto zero) {
    using T = decltype(zero);
    const auto [l, d] = checked_factor<T>(plan, lower, pivots);
    return PSQN_DISPATCH(factor_ldlt<T>)(plan, values.checked<const T>("values", plan.nnz), l, d,
                                         definite, threads);
  });
}

void solve(const LdltPlan& plan, Array lower, Array pivots, Array rhs, Array solution,
           std::int64_t count, int threads) {
  with_float_type(lower.dtype, [&](auto zero) {
    using T = decltype(zero);
    const auto [l, d] = checked_factor<T>(plan, lower, pivots);
    PSQN_DISPATCH(solve_ldlt<T>)(plan, l, d, rhs.checked<const T>("rhs", count * plan.size),
                                 solution.checked<T>("solution", count * plan.size), count,
                                 threads);
  });
}

void invert(const LdltPlan& plan, Array lower, Array pivots, Array rows, Array columns,
            Array entries) {
  with_float_type(lower.dtype, [&](auto zero) {
    using T = decltype(zero);
    const auto [l, d] = checked_factor<T>(plan, lower, pivots);
    const std::int64_t count = entries.size;
    PSQN_DISPATCH(invert_selected<T>)(plan, l, d, rows.checked<const Index>("rows", count),
                                      columns.checked<const Index>("columns", count),
                                      entries.checked<T>("entries", count), count);
  });
}

void define_ldlt(nb::module_& module) {
  nb::class_<LdltPlan>(module, "LdltPlan")
      .def(
          "__init__",
          [](LdltPlan* self, Array indptr, Array indices, double max_entries) {
            new (self) LdltPlan(checked_pattern(indptr, indices), max_entries);
          },
          ReleaseGil())
      .def_ro("fits", &LdltPlan::fits)
      .def_ro("is_complete", &LdltPlan::is_complete)
      .def_ro("row_count", &LdltPlan::row_count)
      .def_ro("block_count", &LdltPlan::block_count)
      .def_ro("multiply_adds", &LdltPlan::multiply_adds)
      .def_prop_ro("panel_count", &LdltPlan::panel_count)
      .def_prop_ro("lower_size", [](const LdltPlan& plan) { return plan.entries + kFactorPadding; })
      .def("variables", [](const LdltPlan& plan) { return to_numpy(plan.variables); })
      .def("complete", &LdltPlan::complete, ReleaseGil())
      .def("factor", factor, ReleaseGil())
      .def("solve", solve, ReleaseGil())
      .def("invert", invert, ReleaseGil());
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

  nb::class_<Stencil>(m, "Stencil")
      .def_static("of", [](Array indptr,
                           Array indices) { return Stencil::of(checked_pattern(indptr, indices)); })
      .def_prop_ro("band_entries", band_entries)
      .def("fill", fill_bands, ReleaseGil())
      .def("multiply", multiply_stencil, ReleaseGil());

  define_ldlt(m);
  define_multigrid(m);
}
