#include "sparse/pattern.h"

#include <algorithm>
#include <limits>

namespace psqn {

bool Pattern::continues_row_above(Index row) const {
  return length(row) + 1 == length(row - 1) &&
         std::equal(indices + indptr[row], indices + indptr[row + 1],
                    indices + indptr[row - 1] + 1);
}

Pattern checked_pattern(const Array& indptr, const Array& indices) {
  require(indptr.size >= 1 && indptr.size <= std::numeric_limits<Index>::max(),
          "indptr must have one entry more than there are rows");
  const Pattern pattern{Index(indptr.size - 1), indptr.checked<const Index>("indptr", indptr.size),
                        indices.checked<const Index>("indices", indices.size)};
  require(pattern.indptr[0] == 0 && pattern.nnz() == indices.size, "indptr must span indices");
  for (Index row = 0; row < pattern.size; ++row) {
    const Index begin = pattern.indptr[row], end = pattern.indptr[row + 1];
    require(begin < end && end <= pattern.nnz() && pattern.indices[begin] == row,
            "each row must start at its diagonal entry");
    bool sorted = true;
    for (Index at = begin + 1; at < end; ++at)
      sorted &= pattern.indices[at - 1] < pattern.indices[at];
    require(sorted && pattern.indices[end - 1] < pattern.size,
            "the columns of each row must be sorted, distinct and in range");
  }
  return pattern;
}

Indices variable_runs(const Pattern& pattern, Index max_width) {
  require(max_width >= 1, "max_width must be positive");
  // Column j starts a run if some row above has only one of the columns j - 1 and j.
  std::vector<char> starts(pattern.size + 1, false);
  for (Index row = 0; row < pattern.size; ++row) {
    if (row > 0 && pattern.continues_row_above(row)) continue;
    starts[row] = true;
    const Index end = pattern.indptr[row + 1];
    for (Index at = pattern.indptr[row] + 1; at < end; ++at) {
      const Index before = pattern.indices[at - 1], column = pattern.indices[at];
      if (before + 1 != column) starts[before + 1] = starts[column] = true;
    }
    starts[pattern.indices[end - 1] + 1] = true;
  }
  Indices bounds{0};
  for (Index variable = 1; variable <= pattern.size; ++variable)
    if (starts[variable] || variable - bounds.back() == max_width) bounds.push_back(variable);
  return bounds;
}

}  // namespace psqn
