// Block Gauss-Seidel for a symmetric matrix I + U + Uᵀ, in float32. Memory traffic limits it, so a
// sweep reads U alone, and once: each row gathers with its blocks and scatters with their
// transposes.
#pragma once

#include "sparse/multigrid/block_rows.h"

namespace psqn {

struct GaussSeidel {
  enum class Sweep {
    multiply,  // r = A x
    backward,  // From x = 0. Then r is the residual.
    forward,   // From the given x. The transpose of `backward`.
  };

  // Keeps the blocks above the diagonal.
  GaussSeidel(const BlockPattern& matrix, const double* all_values) : width(matrix.width) {
    const std::int64_t area = width * width;
    values.reserve(matrix.value_count() / 2 + kMaxBlockSide);
    for (Index row = 0; row < matrix.rows; ++row) {
      for (Index at = matrix.indptr[row]; at < matrix.indptr[row + 1]; ++at) {
        if (matrix.indices[at] <= row) continue;
        indices.push_back(matrix.indices[at]);
        values.insert(values.end(), all_values + at * area, all_values + (at + 1) * area);
      }
      indptr.push_back(Index(indices.size()));
    }
    values.resize(values.size() + kMaxBlockSide);  // A vector load reaches past a block's row.
  }

  Index rows() const { return Index(indptr.size()) - 1; }

  Index width;
  Indices indptr{0}, indices;
  std::vector<float> values;
};

PSQN_DECLARE_SIMD(void sweep(const GaussSeidel&, GaussSeidel::Sweep, float* x, float* r);)

}  // namespace psqn
