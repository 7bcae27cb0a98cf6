// The pattern of a sum of element matrices, and the place of each element's entries in it.
#pragma once

#include <utility>

#include "sparse/pattern.h"

namespace psqn {

struct ElementBlock {
  std::int64_t width, pair_count, count;
  const Index* index;  // [width, count]; the number of variables stands for a dummy
  const Index* pairs;  // [pair_count, 2]
  Index* slots;        // [pair_count, count]

  const Index* column(Index a) const { return index + a * count; }
  std::pair<Index, Index> pair(std::int64_t at) const { return {pairs[2 * at], pairs[2 * at + 1]}; }
};

// Fills `indptr` and the slots of each block, and returns the column indices.
Indices build_pattern(Index size, const std::vector<ElementBlock>& blocks, Index* indptr,
                      int threads);

}  // namespace psqn
