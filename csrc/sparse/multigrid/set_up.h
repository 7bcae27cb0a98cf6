// The passes over a level's matrix that come before its products. Each has a twin in NumPy.
#pragma once

#include "sparse/multigrid/block_rows.h"

namespace psqn {

// The values of `sum` = H + Hᵀ, whose pattern BlockRows::with_transpose gives.
void add_transpose(const BlockPattern& half, const double* half_values, const BlockPattern& sum,
                   double* values);

// Overwrites each block A_ij with S_iᵀ A_ij S_j.
void scale_blocks(const BlockPattern& matrix, double* values, const double* scales, int threads);

// Gives each node whose neighbours are all free a new owner, which it shares with them. Any other
// node keeps its -1.
Indices seed_aggregates(const BlockPattern& links);

}  // namespace psqn
