#include "sparse/graph.h"

#include <numeric>

namespace psqn {

Graph graph_of_runs(const Pattern& pattern, const Indices& bounds) {
  Graph graph;
  graph.weights.resize(bounds.size() - 1);
  for (Index run = 0; run < graph.size(); ++run) graph.weights[run] = bounds[run + 1] - bounds[run];
  Indices run_of(pattern.size);
  for (Index run = 0; run < graph.size(); ++run) run_of[bounds[run]] = run;
  const auto for_each_edge = [&](auto&& body) {
    for (Index run = 0; run < graph.size(); ++run) {
      const Index row = bounds[run], end = pattern.indptr[row + 1];
      for (Index at = pattern.indptr[row] + graph.weights[run]; at < end;) {
        const Index other = run_of[pattern.indices[at]];
        body(run, other);
        at += graph.weights[other];
      }
    }
  };
  // Counted two places up, so that filling leaves each run's start in its own place.
  auto& starts = graph.starts;
  starts.assign(graph.size() + 2L, 0);
  for_each_edge([&](Index a, Index b) { ++starts[a + 2L], ++starts[b + 2L]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  graph.neighbours.resize(starts.back());
  for_each_edge([&](Index a, Index b) {
    graph.neighbours[starts[a + 1]++] = b;
    graph.neighbours[starts[b + 1]++] = a;
  });
  starts.pop_back();
  return graph;
}

Graph subgraph(const Graph& graph, const Indices& nodes) {
  const Indices place = places_in(nodes, graph.size());
  Graph part;
  for (Index node : nodes) {
    for (Index other : graph.around(node))
      if (place[other] != kNone) part.neighbours.push_back(place[other]);
    part.close_node(graph.weights[node]);
  }
  return part;
}

Indices places_in(const Indices& nodes, Index count) {
  Indices place(count, kNone);
  for (Index at = 0; at < Index(nodes.size()); ++at) place[nodes[at]] = at;
  return place;
}

}  // namespace psqn
