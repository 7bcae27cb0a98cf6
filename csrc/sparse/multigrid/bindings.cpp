#include "sparse/bindings.h"

#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "sparse/multigrid/cell_tree.h"
#include "sparse/multigrid/gauss_seidel.h"
#include "sparse/multigrid/set_up.h"

namespace psqn {
namespace {

void multiply_blocks(const BlockRows& rows, Array values, Array vector, Array product,
                     int threads) {
  const BlockPattern matrix = rows.pattern();
  PSQN_DISPATCH(multiply_by_vector)(
      matrix, values.checked<const float>("values", matrix.value_count()),
      vector.checked<const float>("vector", std::int64_t(matrix.columns) * matrix.width),
      product.checked<float>("product", std::int64_t(matrix.rows) * matrix.height), threads);
}

// Returns values, indices and indptr. `allocate` makes the values for a number of blocks.
auto block_product(const BlockRows& left, Array left_values, const BlockRows& right,
                   Array right_values, nb::callable allocate, int threads) {
  BlockRows product(left, right, threads);
  const BlockPattern a = left.pattern(), b = right.pattern(), c = product.pattern();
  const nb::object values = allocate(c.count());
  PSQN_DISPATCH(multiply_by_matrix)(
      a, left_values.checked<const double>("left", a.value_count()), b,
      right_values.checked<const double>("right", b.value_count()), c,
      nb::cast<Array>(values).checked<double>("values", c.value_count()), threads);
  return std::tuple(values, to_numpy(std::move(product.indices)),
                    to_numpy(std::move(product.indptr)));
}

auto plus_transpose(const BlockRows& half, Array half_values, nb::callable allocate) {
  BlockRows sum = half.with_transpose();
  const BlockPattern a = half.pattern(), c = sum.pattern();
  const nb::object values = allocate(c.count());
  add_transpose(a, half_values.checked<const double>("half", a.value_count()), c,
                nb::cast<Array>(values).checked<double>("values", c.value_count()));
  return std::tuple(values, to_numpy(std::move(sum.indices)), to_numpy(std::move(sum.indptr)));
}

BlockPattern square(const BlockRows& rows) {
  const BlockPattern matrix = rows.pattern();
  require(matrix.rows == matrix.columns && matrix.height == matrix.width,
          "the matrix must be square");
  return matrix;
}

void scale(const BlockRows& rows, Array values, Array scales, int threads) {
  const BlockPattern matrix = square(rows);
  const std::int64_t count = std::int64_t(matrix.rows) * matrix.width * matrix.width;
  scale_blocks(matrix, values.checked<double>("values", matrix.value_count()),
               scales.checked<const double>("scales", count), threads);
}

Index measure_cells(CellTree& tree, Index first, Index end,
                    const std::vector<std::tuple<Array, Array>>& arguments, int threads) {
  require(!arguments.empty(), "each group needs a piece");
  std::vector<CellTree::Piece> pieces;
  for (const auto& [pairs, entries] : arguments) {
    const std::int64_t width = pairs.size / 2;
    const std::int64_t count = tree.chosen(Index(pieces.size()), first, end).size();
    pieces.push_back({pairs.checked<const Index>("pairs", 2 * width), Index(width),
                      entries.checked<const double>("entries", count * width)});
  }
  return tree.measure(first, end, pieces, threads);
}

void define_cell_tree(nb::module_& module) {
  nb::class_<CellTree>(module, "CellTree")
      .def(
          "__init__",
          [](CellTree* self, Index nodes, const std::vector<std::tuple<Array, Index, Index>>& all) {
            require(nodes >= 0, "nodes must not be negative");
            std::vector<CellTree::Group> groups;
            for (const auto& [places, slots, count] : all)
              groups.push_back({places.checked<const Index>("places", std::int64_t(slots) * count),
                                slots, count});
            new (self) CellTree(nodes, groups);
          })
      .def_prop_ro("cell_count", &CellTree::cell_count)
      .def_prop_ro("entry_count", &CellTree::entry_count)
      .def("chosen", [](const CellTree& tree, Index group, Index first,
                        Index end) { return to_numpy(tree.chosen(group, first, end)); })
      .def("measure", measure_cells)
      .def("place", [](const CellTree& tree, Array positions) {
        tree.place(positions.checked<double>("positions", 3L * tree.node_count()));
      });
}

template <GaussSeidel::Sweep kSweep>
void sweep(const GaussSeidel& matrix, Array x, Array r) {
  const std::int64_t size = std::int64_t(matrix.rows()) * matrix.width;
  PSQN_DISPATCH(sweep)(matrix, kSweep, x.checked<float>("x", size), r.checked<float>("r", size));
}

}  // namespace

void define_multigrid(nb::module_& module) {
  nb::class_<BlockRows>(module, "BlockRows")
      .def(nb::init<Array, Array, Index, Index, Index>())
      .def("multiply", multiply_blocks, ReleaseGil())
      .def("plus_transpose", plus_transpose)
      .def("scale", scale, ReleaseGil())
      .def("seed_aggregates",
           [](const BlockRows& links) { return to_numpy(seed_aggregates(square(links))); });
  module.def("block_product", block_product);

  using Sweep = GaussSeidel::Sweep;
  nb::class_<GaussSeidel>(module, "GaussSeidel")
      .def("__init__",
           [](GaussSeidel* self, const BlockRows& rows, Array values) {
             const BlockPattern matrix = square(rows);
             new (self)
                 GaussSeidel(matrix, values.checked<const double>("values", matrix.value_count()));
           })
      .def("multiply", sweep<Sweep::multiply>, ReleaseGil())
      .def("backward", sweep<Sweep::backward>, ReleaseGil())
      .def("forward", sweep<Sweep::forward>, ReleaseGil());

  define_cell_tree(module);
}

}  // namespace psqn
