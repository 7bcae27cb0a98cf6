// The pattern of a sum of element matrices, and the place of each element's entries in it.
#pragma once

#include "sparse/pattern.h"

namespace psqn {

struct ElementBlock {
  std::int64_t width, pair_count, count;
  const Index* index;  // [width, count]; the number of variables stands for a dummy
  const Index* pairs;  // [pair_count, 2]
  Index* slots;        // [pair_count, count]
};

// Fills `indptr` and the slots of each block, and returns the column indices.
Indices build_pattern(Index size, const std::vector<ElementBlock>& blocks, Index* indptr,
                      int threads);

}  // namespace psqn
