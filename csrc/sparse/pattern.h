// The upper triangle of a symmetric matrix: sorted rows, each starting at its diagonal entry.
#pragma once

#include <cstdint>
#include <vector>

#include "common/array.h"

namespace psqn {

using Index = std::int32_t;
using Indices = std::vector<Index>;

struct Pattern {
  Index size;
  const Index* indptr;
  const Index* indices;

  Index nnz() const { return indptr[size]; }
  Index length(Index row) const { return indptr[row + 1] - indptr[row]; }
  // Whether the row has the columns of the row above, less that row's diagonal.
  bool continues_row_above(Index row) const;
};

Pattern checked_pattern(const Array& indptr, const Array& indices);

// The boundaries of the runs of variables with equal neighbours, cut to at most `max_width`.
Indices variable_runs(const Pattern& pattern, Index max_width);

}  // namespace psqn
