#include "sparse/elimination.h"

#include <algorithm>
#include <limits>
#include <numeric>

#include "sparse/small_cholesky.h"

namespace psqn {
namespace {

// A pivot with more neighbours than this is better left to a dense or supernodal factorisation.
constexpr Index kMaxDegree = 2048;

// The runs of variables, and the blocks between them in both directions, sorted.
struct RunGraph {
  struct Edge {
    Index run, offset;
  };
  Indices bounds, degree;
  std::vector<std::int64_t> first_edge;
  std::vector<Edge> edges;

  Index count() const { return Index(bounds.size()) - 1; }
  Index width(Index run) const { return bounds[run + 1] - bounds[run]; }
  const Edge* begin(Index run) const { return edges.data() + first_edge[run]; }
  const Edge* end(Index run) const { return begin(run + 1); }

  explicit RunGraph(const Pattern& pattern) : bounds(variable_runs(pattern, kMaxBlockWidth)) {
    Indices run_of(pattern.size);
    for (Index run = 0; run < count(); ++run) std::fill_n(&run_of[bounds[run]], width(run), run);
    const auto for_each_block = [&](auto&& body) {
      for (Index run = 0; run < count(); ++run) {
        const Index* tail = pattern.indices + pattern.indptr[bounds[run]] + width(run);
        for (Index offset = 0; offset < pattern.length(bounds[run]) - width(run);) {
          const Index other = run_of[tail[offset]];
          body(run, other, offset);
          offset += width(other);
        }
      }
    };
    degree.assign(count(), 0);
    // Counted two places up, so that filling leaves each run's start in its own place.
    first_edge.assign(count() + 2L, 0);
    for_each_block([&](Index a, Index b, Index) {
      ++first_edge[a + 2L], ++first_edge[b + 2L];
      degree[a] += width(b), degree[b] += width(a);
    });
    std::partial_sum(first_edge.begin(), first_edge.end(), first_edge.begin());
    edges.resize(first_edge.back());
    for_each_block([&](Index a, Index b, Index offset) {
      edges[first_edge[a + 1]++] = {b, offset};
      edges[first_edge[b + 1]++] = {a, offset};
    });
  }
};

std::vector<char> independent_runs(const RunGraph& graph) {
  Indices order;
  for (Index run = 0; run < graph.count(); ++run)
    if (graph.degree[run] <= kMaxDegree) order.push_back(run);
  std::stable_sort(order.begin(), order.end(),
                   [&](Index a, Index b) { return graph.degree[a] < graph.degree[b]; });
  std::vector<char> is_pivot(graph.count(), false);
  for (Index run : order)
    is_pivot[run] = std::none_of(graph.begin(run), graph.end(run),
                                 [&](RunGraph::Edge edge) { return is_pivot[edge.run]; });
  return is_pivot;
}

std::vector<char> choose_pivots(const RunGraph& graph) {
  std::vector<char> is_pivot = independent_runs(graph);
  const std::int64_t size = graph.bounds.back();
  std::int64_t eliminated = 0, total_degree = 0;
  for (Index run = 0; run < graph.count(); ++run) {
    eliminated += is_pivot[run] * graph.width(run);
    total_degree += std::int64_t(graph.degree[run]) * graph.width(run);
  }
  // Unless little is left, the fill matters, and pivots of more than the mean degree cause most.
  if (3 * eliminated < 2 * size)
    for (Index run = 0; run < graph.count(); ++run)
      is_pivot[run] &= (graph.degree[run] - 1) * size < total_degree;
  return is_pivot;
}

}  // namespace

Elimination::Elimination(const Pattern& pattern)
    : size(pattern.size), nnz(pattern.nnz()), indptr(pattern.indptr, pattern.indptr + size + 1) {
  const RunGraph graph(pattern);
  const std::vector<char> is_pivot = choose_pivots(graph);
  Indices kept_of(graph.count());
  kept.reserve(std::count(is_pivot.begin(), is_pivot.end(), false));
  Index update_count = 0;
  for (Index run = 0; run < graph.count(); ++run) {
    if (is_pivot[run]) continue;
    kept_of[run] = Index(kept.size());
    Kept& own = kept.emplace_back();
    own.first = graph.bounds[run], own.width = graph.width(run), own.schur_first = schur_size;
    own.first_update = own.end_update = update_count;
    schur_size += own.width;
    update_count += Index(std::count_if(graph.begin(run), graph.end(run),
                                        [&](RunGraph::Edge edge) { return is_pivot[edge.run]; }));
  }
  updates.resize(update_count);
  links.reserve(graph.edges.size() / 2);
  pivots.reserve(graph.count() - kept.size());

  for (Index run = 0; run < graph.count(); ++run) {
    const Index first_link = Index(links.size()), width = graph.width(run);
    for (auto edge = graph.begin(run); edge != graph.end(run); ++edge)
      if (is_pivot[run] || (!is_pivot[edge->run] && edge->run > run))
        links.push_back({kept_of[edge->run], edge->offset});
    const Index end_link = Index(links.size()), degree = graph.degree[run];
    if (!is_pivot[run]) {
      kept[kept_of[run]].first_link = first_link, kept[kept_of[run]].end_link = end_link;
      continue;
    }
    pivots.push_back({graph.bounds[run], width, degree, first_link, end_link,
                      Index(columns.size()), factor_size});
    std::int64_t panel = factor_size + triangle(width);
    for (Index link = first_link; link < end_link; ++link) {
      Kept& other = kept[links[link].kept];
      updates[other.end_update++] = {panel, width, degree, link, end_link};
      for (Index b = 0; b < other.width; ++b) columns.push_back(other.schur_first + b);
      panel += other.width;
    }
    factor_size += triangle(width) + std::int64_t(width) * degree;
    multiply_adds += std::int64_t(width) * degree * (degree + 1L) / 2;
  }
  factor_size += kLanes;  // The last vector of the last panel may reach past its end.
}

std::int64_t Elimination::bytes() const {
  const auto of = [](const auto& list) { return list.size() * sizeof(list[0]); };
  return of(indptr) + of(pivots) + of(kept) + of(links) + of(updates) + of(columns);
}

bool Elimination::connect(std::int64_t max_nnz) {
  max_nnz = std::min<std::int64_t>(max_nnz, std::numeric_limits<Index>::max() - 1);
  connected = false;
  schur_nnz = work = 0;
  neighbours.clear();
  Indices seen_by(kept.size(), -1);
  for (Index run = 0; run < Index(kept.size()); ++run) {
    Kept& own = kept[run];
    own.first_neighbour = Index(neighbours.size());
    own.first_value = schur_nnz, own.work_before = work;
    std::int64_t length = 0, vectors = 0;
    const auto visit = [&](Index other) {
      work += own.width * vectors_for(kept[other].width);
      if (std::exchange(seen_by[other], run) == run) return;
      neighbours.push_back(other);
      length += kept[other].width, vectors += vectors_for(kept[other].width);
    };
    visit(run);
    for (Index link = own.first_link; link < own.end_link; ++link) visit(links[link].kept);
    for (Index at = own.first_update; at < own.end_update; ++at)
      for (Index link = updates[at].first_link; link < updates[at].end_link; ++link)
        visit(links[link].kept);
    std::sort(neighbours.begin() + own.first_neighbour, neighbours.end());
    own.end_neighbour = Index(neighbours.size());
    max_strip_vectors = std::max(max_strip_vectors, own.width * vectors);
    schur_nnz += own.width * length - triangle(own.width - 1);
    if (schur_nnz > max_nnz) return false;
  }
  return connected = true;
}

std::pair<Indices, Indices> Elimination::schur_pattern() const {
  require(connected, "connect must succeed first");
  Indices starts{0}, indices, row;
  indices.reserve(schur_nnz);
  for (const Kept& own : kept) {
    row.clear();
    for (Index at = own.first_neighbour; at < own.end_neighbour; ++at)
      for (Index b = 0; b < kept[neighbours[at]].width; ++b)
        row.push_back(kept[neighbours[at]].schur_first + b);
    for (Index a = 0; a < own.width; ++a) {
      indices.insert(indices.end(), row.begin() + a, row.end());
      starts.push_back(Index(indices.size()));
    }
  }
  return {std::move(starts), std::move(indices)};
}

}  // namespace psqn
