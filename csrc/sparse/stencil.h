// A symmetric matrix whose entries lie on a few diagonals, as a grid's do, in float32. Its product
// reads no indices and scatters nothing, so it is whole vectors.
#pragma once

#include <optional>

#include "common/simd.h"
#include "sparse/pattern.h"

namespace psqn {

class Stencil {
 public:
  // Nothing unless the diagonals are nearly full.
  static std::optional<Stencil> of(const Pattern& pattern);

  Index size() const { return size_; }
  Index nnz() const { return Index(band_of_.size()); }
  const Indices& offsets() const { return offsets_; }  // The first is 0.

  // Writes S (A + diag(shift)) S, with entry (i, i + offsets[k]) at bands[k * size + i].
  template <typename T>
  void fill(const T* values, const T* shift, const T* scales, float* bands, int threads) const;

 private:
  Index size_ = 0;
  Indices offsets_, indptr_;
  std::vector<std::uint8_t> band_of_;
};

PSQN_DECLARE_SIMD(void multiply_bands(const Stencil&, const float* bands, const float* vector,
                                      float* product, int threads);)

}  // namespace psqn
