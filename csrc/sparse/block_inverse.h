// The inverses of a matrix's diagonal blocks over `variable_runs`, one after another by rows.
#pragma once

#include "sparse/pattern.h"

namespace psqn {

class BlockInverse {
 public:
  BlockInverse(const Pattern& pattern, Index max_width);

  Index nnz() const { return indptr_.back(); }
  std::int64_t inverse_size() const { return offsets_.back(); }

  // Returns whether every block is positive definite.
  template <typename T>
  bool invert(const T* values, T* inverse, int threads) const;

 private:
  Indices indptr_, bounds_;
  std::vector<std::int64_t> offsets_;
};

}  // namespace psqn
