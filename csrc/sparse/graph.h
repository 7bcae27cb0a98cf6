// The graph of a symmetric matrix, whose nodes are runs of variables with the same neighbours.
#pragma once

#include "sparse/pattern.h"

namespace psqn {

inline constexpr Index kNone = -1;

struct Span {
  const Index *first, *last;
  const Index* begin() const { return first; }
  const Index* end() const { return last; }
};

// Each edge is listed at both of its ends. A node's weight is its number of variables.
struct Graph {
  Indices weights, neighbours;
  std::vector<std::int64_t> starts{0};

  Index size() const { return Index(weights.size()); }
  Index degree(Index node) const { return Index(starts[node + 1] - starts[node]); }
  Span around(Index node) const {
    return {neighbours.data() + starts[node], neighbours.data() + starts[node + 1]};
  }
  // Completes a node whose neighbours have just been appended.
  void close_node(Index weight) {
    weights.push_back(weight);
    starts.push_back(std::int64_t(neighbours.size()));
  }
};

// `bounds` are those of variable_runs. Each list of neighbours is sorted.
Graph graph_of_runs(const Pattern& pattern, const Indices& bounds);

// The graph on `nodes`, which it numbers by their places in that list.
Graph subgraph(const Graph& graph, const Indices& nodes);

// The inverse of a list of distinct nodes; kNone for a node that is not in it.
Indices places_in(const Indices& nodes, Index count);

}  // namespace psqn
