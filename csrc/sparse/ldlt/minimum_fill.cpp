#include "sparse/ldlt/minimum_fill.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace psqn {
namespace {

// Nodes by a small integer score. Of equal ones, the last to come is the first to go.
class BucketQueue {
 public:
  BucketQueue(Index nodes, std::int64_t scores) : links_(nodes), heads_(scores, kNone) {}

  void insert(Index node, Index score) {
    const Index next = heads_[score];
    links_[node] = {~score, next};
    if (next != kNone) links_[next].previous = node;
    heads_[score] = node;
    least_ = std::min(least_, score);
  }
  void remove(Index node) {
    const auto [previous, next] = links_[node];
    (previous < 0 ? heads_[~previous] : links_[previous].next) = next;
    if (next != kNone) links_[next].previous = previous;
  }
  Index pop() {
    while (heads_[least_] == kNone) ++least_;
    const Index node = heads_[least_];
    remove(node);
    return node;
  }

 private:
  struct Link {
    Index previous, next;  // The first of a bucket has the complement of its score as `previous`.
  };
  std::vector<Link> links_;
  Indices heads_;
  Index least_ = 0;
};

// An eliminated node lives on as the clique of its neighbours, so fill is never written out.
class QuotientGraph {
 public:
  explicit QuotientGraph(const Graph& graph)
      : nodes_(graph.size()),
        states_(graph.size()),
        members_(graph.size()),
        left_(std::accumulate(graph.weights.begin(), graph.weights.end(), Index(0))),
        queue_(graph.size(), left_ + 1L) {
    lists_.reserve(2 * graph.neighbours.size() + graph.size());
    lists_ = graph.neighbours;
    for (Index at = 0; at < graph.size(); ++at) {
      Index degree = 0;
      for (Index other : graph.around(at)) degree += graph.weights[other];
      nodes_[at] = {graph.starts[at], 0, graph.degree(at), degree, 0};
      states_[at] = {graph.weights[at], kNone, 0};
      members_[at] = {kNone, at};
      queue_.insert(at, score(degree, 0, graph.weights[at]));
    }
  }

  std::optional<Indices> order(double max_entries) {
    order_.reserve(nodes_.size());
    for (double entries = 0; left_ > 0;) {
      const Index pivot = queue_.pop(), before = left_;
      retire(pivot);
      gather_clique(pivot);
      measure_other_cliques(pivot);
      for (Index node : clique_) prune(node, pivot);
      merge_twins();
      const double size = close_clique(pivot);
      entries += (before - left_) * size;
      if (entries + size * size / 2 > max_entries) return std::nullopt;
    }
    return std::move(order_);
  }

 private:
  // A node's list holds its cliques, then the neighbours that none of them covers.
  struct Node {
    std::int64_t start;
    Index cliques, length, degree;
    std::uint32_t hash;
  };
  // The weight of a node or of a whole clique; 0 once it is merged or absorbed. `outside` is the
  // weight of a clique's nodes that are not in the newest clique.
  struct State {
    Index weight, seen_by, outside;
  };
  struct Members {
    Index next, last;
  };

  // The root of the fill for each variable eliminated, which is at most the degree.
  static Index score(double degree, double clique, double weight) {
    return Index(std::sqrt((degree - clique) * (degree + clique) / weight));
  }

  Index* list(Index node) { return lists_.data() + nodes_[node].start; }

  void retire(Index node) {
    for (Index member = node; member != kNone; member = members_[member].next)
      order_.push_back(member);
    left_ -= std::exchange(states_[node].weight, 0);
  }

  void gather_clique(Index pivot) {
    clique_.clear();
    states_[pivot].seen_by = pivot;
    const auto take = [&](const Index* first, const Index* last) {
      for (Index node : Span{first, last}) {
        State& state = states_[node];
        if (state.weight == 0 || state.seen_by == pivot) continue;
        state.seen_by = pivot;
        clique_.push_back(node);
        queue_.remove(node);
      }
    };
    const Index *own = list(pivot), *rest = own + nodes_[pivot].cliques;
    for (Index clique : Span{own, rest})
      if (std::exchange(states_[clique].weight, 0) > 0)
        take(list(clique), list(clique) + nodes_[clique].length);
    take(rest, own + nodes_[pivot].length);
  }

  void measure_other_cliques(Index pivot) {
    for (Index node : clique_) {
      const Index weight = states_[node].weight;
      for (Index clique : Span{list(node), list(node) + nodes_[node].cliques}) {
        State& state = states_[clique];
        state.outside = (state.seen_by == pivot ? state.outside : state.weight) - weight;
        state.seen_by = pivot;
      }
    }
  }

  // Drops what the new clique covers from a node's list, and bounds its degree outside it.
  void prune(Index node, Index pivot) {
    Node& own = nodes_[node];
    Index *entries = list(node), kept = 0;
    std::int64_t degree = 0;
    std::uint32_t hash = 0;
    for (Index at = 0; at < own.cliques; ++at) {
      const Index clique = entries[at];
      State& state = states_[clique];
      if (state.outside <= 0) {
        state.weight = 0;
        continue;
      }
      degree += state.outside, hash += clique;
      entries[kept++] = clique;
    }
    const Index cliques = kept;
    for (Index at = own.cliques; at < own.length; ++at) {
      const Index other = entries[at];
      const State& state = states_[other];
      if (state.weight == 0 || state.seen_by == pivot) continue;
      degree += state.weight, hash += other;
      entries[kept++] = other;
    }
    if (kept == 0) return retire(node);  // It causes no further fill.
    // There is room, as the pivot or one of its cliques has left the list.
    entries[kept] = entries[cliques];
    entries[cliques] = pivot;
    own = {own.start, cliques + 1, kept + 1, Index(std::min<std::int64_t>(own.degree, degree)),
           hash};
  }

  // Nodes with equal lists stay alike to the end, so one stands for all.
  void merge_twins() {
    std::size_t slots = 4;
    while (slots < 2 * clique_.size()) slots *= 2;
    table_.assign(slots, kNone);
    for (Index node : clique_) {
      if (states_[node].weight == 0) continue;
      std::size_t slot = (nodes_[node].hash * 0x9E3779B97F4A7C15ull >> 32) & (slots - 1);
      while (table_[slot] != kNone && !are_twins(table_[slot], node))
        slot = (slot + 1) & (slots - 1);
      const Index twin = table_[slot];
      if (twin == kNone) {
        table_[slot] = node;
        continue;
      }
      states_[twin].weight += std::exchange(states_[node].weight, 0);
      members_[members_[twin].last].next = node;
      members_[twin].last = members_[node].last;
    }
  }

  bool are_twins(Index a, Index b) {
    const Index length = nodes_[a].length, cliques = nodes_[a].cliques;
    if (nodes_[a].hash != nodes_[b].hash || length != nodes_[b].length ||
        cliques != nodes_[b].cliques)
      return false;
    for (Index* entries : {list(a), list(b)}) {
      std::sort(entries, entries + cliques);
      std::sort(entries + cliques, entries + length);
    }
    return std::equal(list(a), list(a) + length, list(b));
  }

  // Stores the clique and scores its nodes anew. Returns its weight.
  Index close_clique(Index pivot) {
    Index size = 0;
    for (Index node : clique_) size += states_[node].weight;
    const std::int64_t start = lists_.size();
    for (Index node : clique_) {
      const Index weight = states_[node].weight;
      if (weight == 0) continue;
      Index& degree = nodes_[node].degree;
      degree = std::min(degree, left_ - size) + size - weight;
      queue_.insert(node, score(degree, size - weight, weight));
      lists_.push_back(node);
    }
    nodes_[pivot] = {start, 0, Index(lists_.size() - start), 0, 0};
    return states_[pivot].weight = size;
  }

  std::vector<Node> nodes_;
  std::vector<State> states_;
  std::vector<Members> members_;
  Index left_;  // The weight that is not yet eliminated.
  BucketQueue queue_;
  Indices lists_, clique_, table_, order_;
};

}  // namespace

std::optional<Indices> minimum_fill_order(const Graph& graph, double max_entries) {
  return QuotientGraph(graph).order(max_entries);
}

}  // namespace psqn
