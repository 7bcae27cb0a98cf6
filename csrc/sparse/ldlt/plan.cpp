#include "sparse/ldlt/plan.h"

#include <algorithm>
#include <numeric>

#include "sparse/ldlt/ordering.h"

namespace psqn {
namespace {

constexpr Index kMaxRunWidth = 16;
// The least work for a thread, each about 100 microseconds.
constexpr std::int64_t kFactorGrain = 2'000'000, kSolveGrain = 200'000;

}  // namespace

LdltPlan::LdltPlan(const Pattern& pattern, double max_entries)
    : size(pattern.size),
      nnz(pattern.nnz()),
      bounds_(variable_runs(pattern, kMaxRunWidth)),
      row_starts_(pattern.indptr, pattern.indptr + size + 1),
      graph_(graph_of_runs(pattern, bounds_)) {
  const auto order = fill_reducing_order(graph_, max_entries);
  if (!order) return;
  tree_ = find_supernodes(graph_, *order);
  cut_panels();
  block_count = graph_.size() + std::int64_t(graph_.neighbours.size()) / 2;
  fits = entries <= max_entries;
}

// The panels of a supernode share its list of rows, which starts with its own columns.
void LdltPlan::cut_panels() {
  Indices first_panel;
  Index column = 0;
  for (const Supernode& supernode : tree_.supernodes) {
    first_panel.push_back(Index(panels.size()));
    Index taken = 0;
    for (Index node = supernode.first_node; node < supernode.end_node;) {
      Index width = 0;
      while (node < supernode.end_node &&
             width + graph_.weights[tree_.order[node]] <= kMaxPanelWidth)
        width += graph_.weights[tree_.order[node++]];
      taken += width;
      const Index below = supernode.width - taken + supernode.below;
      const Index next = Index(panels.size()) + 1;
      panels.push_back({column, width, below, next, entries, row_count + taken, 0, 0});
      column += width;
      entries = panels.back().rectangle() + std::int64_t(below) * width;
      multiply_adds += width * (below * (below + width + 0.0) / 2 + width * width / 6.0);
      tallest = std::max(tallest, width + below);
    }
    row_count += supernode.width + supernode.below;
  }
  first_panel.push_back(Index(panels.size()));
  for (std::size_t at = 0; at < tree_.supernodes.size(); ++at) {
    const Index parent = tree_.supernodes[at].parent;
    panels[first_panel[at + 1] - 1].parent = parent == kNone ? kNone : first_panel[parent];
  }
  panels.push_back({size, 0, 0, kNone, entries, row_count, 0, 0});
}

void LdltPlan::complete(int threads) {
  require(fits && !is_complete, "only a plan that fits can be completed, and only once");
  Indices column_of(graph_.size());
  variables.reserve(size);
  for (Index node : tree_.order) {
    column_of[node] = Index(variables.size());
    for (Index at = bounds_[node]; at < bounds_[node + 1]; ++at) variables.push_back(at);
  }
  panel_of.resize(size);
  for (Index at = 0; at < panel_count(); ++at)
    std::fill_n(panel_of.begin() + panels[at].first, panels[at].width, at);
  list_rows(column_of);
  list_blocks(column_of);
  list_updates();
  share_out(threads);
  bounds_ = Indices(), row_starts_ = Indices(), graph_ = {}, tree_ = {};
  is_complete = true;
}

// A row is in the supernodes on the paths from its earlier neighbours up to its own. Taking the
// rows in order leaves every list sorted.
void LdltPlan::list_rows(const Indices& column_of) {
  struct List {
    std::int64_t end;
    Index parent, last_node;
  };
  std::vector<List> lists;
  Indices supernode_of(graph_.size());
  std::int64_t start = 0;
  for (const Supernode& supernode : tree_.supernodes) {
    for (Index at = supernode.first_node; at < supernode.end_node; ++at)
      supernode_of[tree_.order[at]] = Index(lists.size());
    lists.push_back({start, supernode.parent, kNone});
    start += supernode.width + supernode.below;
  }
  rows.resize(row_count);
  for (Index node : tree_.order) {
    const Index first = column_of[node], height = graph_.weights[node];
    const auto append = [&](List& list) {
      for (Index a = 0; a < height; ++a) rows[list.end++] = first + a;
      list.last_node = node;
    };
    append(lists[supernode_of[node]]);
    for (Index other : graph_.around(node)) {
      if (column_of[other] > first) continue;
      for (Index at = supernode_of[other]; lists[at].last_node != node; at = lists[at].parent)
        append(lists[at]);
    }
  }
}

void LdltPlan::list_blocks(const Indices& column_of) {
  std::vector<std::int64_t> next(panels.size(), 0);
  for (Index node = 0; node < graph_.size(); ++node) {
    std::int64_t count = 1;
    for (Index other : graph_.around(node)) count += column_of[other] > column_of[node];
    next[panel_of[column_of[node]] + 1] += count;
  }
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (std::size_t at = 0; at < panels.size(); ++at) panels[at].first_block = next[at];
  blocks.resize(block_count);
  const auto place = [&](Index a, Index b, Index source) {
    const Index stride = row_starts_[bounds_[a] + 1] - row_starts_[bounds_[a]] - 1;
    const bool is_by_rows = column_of[a] > column_of[b];
    const Block::Kind kind = a == b       ? Block::diagonal
                             : is_by_rows ? Block::by_rows
                                          : Block::by_columns;
    const Index lower = is_by_rows ? a : b, upper = is_by_rows ? b : a;
    const Index panel = panel_of[column_of[upper]];
    blocks[next[panel]++] = {source,
                             stride,
                             column_of[lower],
                             std::uint8_t(column_of[upper] - panels[panel].first),
                             std::uint8_t(graph_.weights[lower]),
                             std::uint8_t(graph_.weights[upper]),
                             kind};
  };
  // A run's later neighbours are listed as they lie in its rows.
  for (Index node = 0; node < graph_.size(); ++node) {
    Index source = row_starts_[bounds_[node]];
    place(node, node, source);
    source += graph_.weights[node];
    for (Index other : graph_.around(node))
      if (other > node) place(node, other, source), source += graph_.weights[other];
  }
}

void LdltPlan::list_updates() {
  const auto for_each_update = [&](auto&& body) {
    for (Index source = 0; source < panel_count(); ++source) {
      const Index *below = rows_below(panels[source]), count = panels[source].below;
      for (Index first = 0, end = 0; first < count; first = end) {
        const Index target = panel_of[below[first]], limit = panels[target + 1].first;
        while (end < count && below[end] < limit) ++end;
        body(target, Update{source, first, end});
      }
    }
  };
  std::vector<std::int64_t> next(panels.size(), 0);
  for_each_update([&](Index target, Update) { ++next[target + 1]; });
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (std::size_t at = 0; at < panels.size(); ++at) panels[at].first_update = next[at];
  updates.resize(next.back());
  for_each_update([&](Index target, Update update) { updates[next[target]++] = update; });
}

void LdltPlan::share_out(int threads) {
  Indices parents;
  std::vector<double> factor_work, solve_work;
  for (Index at = 0; at < panel_count(); ++at) {
    const Panel& panel = panels[at];
    const double height = panel.width + panel.below;
    // In multiply-adds, with a like amount for each row that is handled and for each call.
    double work = 2000 + height * (panel.width + 8) * (panel.width + 8);
    for (auto it = panel.first_update; it < panels[at + 1].first_update; ++it) {
      const auto [source, first, end] = updates[it];
      work += 500 +
              (panels[source].below - first + 8.0) * (end - first + 4) * (panels[source].width + 4);
    }
    parents.push_back(panel.parent);
    factor_work.push_back(work);
    solve_work.push_back(50 + height * (panel.width + 3));
  }
  factor_schedule = Schedule(parents, factor_work, kFactorGrain, threads, 8);
  solve_schedule = Schedule(parents, solve_work, kSolveGrain, threads, 2);
}

}  // namespace psqn
