#include "sparse/ldlt/supernodes.h"

#include <numeric>
#include <utility>

namespace psqn {
namespace {

// Below, a node goes by its place in the order, and every parent comes after its children.

// Liu (1986).
Indices elimination_tree(const Graph& graph, const Indices& order, const Indices& place) {
  Indices parent(graph.size(), kNone), shortcut(graph.size(), kNone);
  for (Index row = 0; row < graph.size(); ++row)
    for (Index other : graph.around(order[row]))
      for (Index at = place[other]; at < row;) {
        const Index next = std::exchange(shortcut[at], row);
        if (next == kNone) parent[at] = row;
        at = next == kNone ? row : next;
      }
  return parent;
}

// Each node's place in a postorder of the forest, with siblings in their present order.
Indices postorder_places(const Indices& parent) {
  const Index count = Index(parent.size());
  Indices sizes(count, 1), place(count), free_end(count);
  for (Index node = 0; node < count; ++node)
    if (parent[node] != kNone) sizes[parent[node]] += sizes[node];
  Index roots_end = count;
  for (Index node = count - 1; node >= 0; --node) {
    Index& end = parent[node] == kNone ? roots_end : free_end[parent[node]];
    place[node] = free_end[node] = end - 1;
    end -= sizes[node];
  }
  return place;
}

// The rows under each node's diagonal block (Gilbert, Ng and Peyton, 1994). A row's entries lie on
// the paths from its neighbours up to itself, so its weight is added at each neighbour, taken off
// where two paths meet and at the row's own node, and summed over subtrees.
Indices rows_below(const Graph& graph, const Indices& order, const Indices& place,
                   const Indices& parent) {
  const Index count = graph.size();
  Indices ancestor(count), previous(count, kNone), below(count, 0);
  std::iota(ancestor.begin(), ancestor.end(), 0);
  for (Index column : places_in(postorder_places(parent), count)) {
    for (Index other : graph.around(order[column])) {
      const Index row = place[other];
      if (row < column) continue;
      Index meeting = std::exchange(previous[row], column);
      if (meeting == kNone) meeting = row;
      while (ancestor[meeting] != meeting)
        meeting = ancestor[meeting] = ancestor[ancestor[meeting]];
      below[column] += graph.weights[other], below[meeting] -= graph.weights[other];
    }
    if (parent[column] == kNone) continue;
    ancestor[column] = parent[column];
    below[parent[column]] += below[column];
  }
  return below;
}

// Which nodes join their parent's supernode (Ashcraft and Grimes, 1989). That stores some zeros,
// and saves a supernode and a pass over its rows. `widths` become those of the supernodes.
std::vector<char> amalgamate(const Indices& parent, const Indices& below, Indices& widths) {
  // What a supernode and one of its rows cost beside their entries, measured in entries.
  constexpr std::int64_t kPerSupernode = 100, kPerRow = 4;
  const Index count = Index(parent.size());
  // Each list of children starts with the tallest, which adds the fewest zeros.
  Indices first_child(count, kNone), sibling(count, kNone);
  std::vector<char> joins(count, false);
  std::vector<std::int64_t> zeros(count, 0);
  for (Index node = 0; node < count; ++node) {
    for (Index child = first_child[node]; child != kNone; child = sibling[child]) {
      const std::int64_t missing_rows = widths[node] + below[node] - below[child];
      // With the zeros that the child already has, lest a whole chain becomes one dense block.
      const std::int64_t in_child = zeros[child] + widths[child] * missing_rows;
      joins[child] = missing_rows == 0 || in_child <= kPerSupernode + kPerRow * below[child];
      if (joins[child]) widths[node] += widths[child], zeros[node] += in_child;
    }
    if (parent[node] == kNone) continue;
    Index& first = first_child[parent[node]];
    Index& link = first == kNone || below[node] > below[first] ? first : sibling[first];
    sibling[node] = std::exchange(link, node);
  }
  return joins;
}

}  // namespace

SupernodeTree find_supernodes(const Graph& graph, const Indices& order) {
  const Index count = graph.size();
  const Indices place = places_in(order, count), parent = elimination_tree(graph, order, place);
  const Indices below = rows_below(graph, order, place, parent);
  Indices widths(count);
  for (Index node = 0; node < count; ++node) widths[node] = graph.weights[order[node]];
  const std::vector<char> joins = amalgamate(parent, below, widths);

  Indices tops, group(count);
  for (Index node = 0; node < count; ++node)
    if (!joins[node]) group[node] = Index(tops.size()), tops.push_back(node);
  for (Index node = count - 1; node >= 0; --node)
    if (joins[node]) group[node] = group[parent[node]];
  Indices group_parent;
  for (Index top : tops) group_parent.push_back(parent[top] == kNone ? kNone : group[parent[top]]);
  const Indices rank = postorder_places(group_parent);

  SupernodeTree tree{Indices(count), std::vector<Supernode>(tops.size())};
  for (std::size_t at = 0; at < tops.size(); ++at) {
    const Index above = group_parent[at] == kNone ? kNone : rank[group_parent[at]];
    tree.supernodes[rank[at]] = {0, 0, widths[tops[at]], below[tops[at]], above};
  }
  for (Index node = 0; node < count; ++node) ++tree.supernodes[rank[group[node]]].end_node;
  Index taken = 0;
  for (Supernode& supernode : tree.supernodes) {
    supernode.first_node = taken;
    taken += std::exchange(supernode.end_node, taken);
  }
  for (Index node = 0; node < count; ++node)
    tree.order[tree.supernodes[rank[group[node]]].end_node++] = order[node];
  return tree;
}

}  // namespace psqn
