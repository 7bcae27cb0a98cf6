// A greedy ordering reads a node's whole list whenever a neighbour goes, which is quadratic in its
// degree. So nodes of high degree are first set aside, or rid of their many small neighbours.
#include "sparse/ldlt/ordering.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "sparse/ldlt/minimum_fill.h"

namespace psqn {
namespace {

template <typename Predicate>
Indices nodes_where(const Graph& graph, Predicate&& holds) {
  Indices nodes;
  for (Index node = 0; node < graph.size(); ++node)
    if (holds(node)) nodes.push_back(node);
  return nodes;
}

// Independent nodes that are small beside all their neighbours, as a point is beside its cameras.
// Minimum degree would take them first too.
std::vector<char> find_satellites(const Graph& graph) {
  constexpr std::int64_t kLeastRatio = 2;
  std::vector<char> is_satellite(graph.size());
  for (Index node = 0; node < graph.size(); ++node) {
    const Span around = graph.around(node);
    is_satellite[node] = std::all_of(around.begin(), around.end(), [&](Index other) {
      return graph.degree(other) > kLeastRatio * graph.degree(node);
    });
  }
  return is_satellite;
}

// The graph on `kept` once the others are eliminated; nothing if it has over `max_edges` edges.
std::optional<Graph> without_satellites(const Graph& graph, const Indices& kept, double max_edges) {
  const Indices place = places_in(kept, graph.size());
  Indices seen_by(graph.size(), kNone);
  Graph rest;
  for (Index node : kept) {
    seen_by[node] = node;
    const auto link = [&](Index other) {
      if (std::exchange(seen_by[other], node) != node) rest.neighbours.push_back(place[other]);
    };
    for (Index other : graph.around(node)) {
      if (place[other] != kNone)
        link(other);
      else
        std::for_each(graph.around(other).begin(), graph.around(other).end(), link);
    }
    rest.close_node(graph.weights[node]);
    if (rest.neighbours.size() > 2 * max_edges) return std::nullopt;
  }
  return rest;
}

std::optional<Indices> order_with_hubs_last(const Graph& graph, double max_entries) {
  // The bound is that of Amestoy, Davis and Duff's AMD.
  const double hub_degree = std::max(16.0, 10 * std::sqrt(graph.size()));
  const Indices hubs = nodes_where(graph, [&](Index it) { return graph.degree(it) > hub_degree; });
  if (hubs.empty()) return minimum_fill_order(graph, max_entries);
  const Indices rest = nodes_where(graph, [&](Index it) { return graph.degree(it) <= hub_degree; });
  auto order = minimum_fill_order(subgraph(graph, rest), max_entries);
  if (!order) return order;
  for (Index& node : *order) node = rest[node];
  order->insert(order->end(), hubs.begin(), hubs.end());
  return order;
}

}  // namespace

std::optional<Indices> fill_reducing_order(const Graph& graph, double max_entries) {
  const std::vector<char> is_satellite = find_satellites(graph);
  Indices order = nodes_where(graph, [&](Index node) { return is_satellite[node]; });
  if (2 * order.size() <= is_satellite.size()) return order_with_hubs_last(graph, max_entries);
  const Indices kept = nodes_where(graph, [&](Index node) { return !is_satellite[node]; });
  const auto rest = without_satellites(graph, kept, max_entries);
  const auto later = rest ? order_with_hubs_last(*rest, max_entries) : std::nullopt;
  if (!later) return std::nullopt;
  for (Index node : *later) order.push_back(kept[node]);
  return order;
}

}  // namespace psqn
