// The shape of a solid element, from its matrix alone.
//
// If an energy does not change under a rotation of all its nodes x, then K (w × x) = w × g for any
// axis w. So at each node i the 3 x 3 matrix Σ_j K_ij [x_j - x_i]× is skew, whatever the stress.
// These six equations a node fix x up to a scale and a shift. They are blind to blocks that are
// multiples of the identity, and so to inertia.
#pragma once

#include <array>

#include "sparse/pattern.h"

namespace psqn {

using Point = std::array<double, 3>;

inline constexpr Index kMaxCellNodes = 27;

// `matrix` is [3 nodes, 3 nodes]. Returns false, with a shape of zeros, unless just one shape fits.
bool find_shape(Index nodes, const double* matrix, Point* shape);

}  // namespace psqn
