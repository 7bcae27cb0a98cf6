// A greedy ordering: always eliminate the node that seems to cause the least fill.
//
// The quotient graph and its approximate degrees are those of Amestoy, Davis and Duff (1996). The
// score is the approximate mean local fill of Rothberg and Eisenstat (1998).
#pragma once

#include <optional>

#include "sparse/graph.h"

namespace psqn {

// The nodes in the order of elimination; nothing once the factor is sure to exceed `max_entries`.
std::optional<Indices> minimum_fill_order(const Graph& graph, double max_entries);

}  // namespace psqn
