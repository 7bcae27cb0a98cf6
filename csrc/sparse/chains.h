// Columns of a block that hold consecutive variables, such as the x, y and z of a mesh node.
// The pattern need only be searched for the first of each chain: the others follow by arithmetic.
#pragma once

#include "sparse/element_pattern.h"

namespace psqn {

struct Chains {
  // For each block and column, the column that starts its chain, and its place in that chain.
  std::vector<Indices> leader, place;
  // For each variable, how many from it onwards are in its chains. They are the same in every
  // element that couples it to anything.
  Indices extent;
};

Chains find_chains(Index size, const std::vector<ElementBlock>& blocks);

}  // namespace psqn
