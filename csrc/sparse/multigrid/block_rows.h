// Products of matrices in compressed rows of small dense blocks, laid out as SciPy's BSR.
#pragma once

#include "common/simd.h"
#include "sparse/pattern.h"

namespace psqn {

inline constexpr Index kMaxBlockSide = 8;

// `rows` and `columns` count blocks. Each block is `height` rows of `width` values.
struct BlockPattern {
  Index rows, columns, height, width;
  const Index *indptr, *indices;

  Index count() const { return indptr[rows]; }
  std::int64_t value_count() const { return std::int64_t(count()) * height * width; }
};

// A valid pattern that owns its lists.
class BlockRows {
 public:
  BlockRows(const Array& indptr, const Array& indices, Index columns, Index height, Index width);
  // The pattern of a product. Its rows are not sorted.
  BlockRows(const BlockRows& left, const BlockRows& right, int threads);
  // The pattern of a square matrix plus its transpose. Its rows are not sorted.
  BlockRows with_transpose() const;

  BlockPattern pattern() const {
    return {Index(indptr.size()) - 1, columns_, height_, width_, indptr.data(), indices.data()};
  }

  Indices indptr, indices;

 private:
  Index columns_, height_, width_;
};

PSQN_DECLARE_SIMD(void multiply_by_vector(const BlockPattern&, const float* values,
                                          const float* vector, float* product, int threads);
                  void multiply_by_matrix(const BlockPattern& left, const double* left_values,
                                          const BlockPattern& right, const double* right_values,
                                          const BlockPattern& product, double* values,
                                          int threads);)

}  // namespace psqn
