// The order in which to eliminate the nodes of a graph.
#pragma once

#include <optional>

#include "sparse/graph.h"

namespace psqn {

// Nothing once the factor is sure to exceed `max_entries`.
std::optional<Indices> fill_reducing_order(const Graph& graph, double max_entries);

}  // namespace psqn
