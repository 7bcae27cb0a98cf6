#include "sparse/multigrid/cell_tree.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>
#include <utility>

#include "common/parallel.h"
#include "sparse/graph.h"

namespace psqn {
namespace {

// The elements that may be cells.
struct Mesh {
  Mesh(Index node_count, const std::vector<CellTree::Group>& groups) {
    for (Index group = 0; group < Index(groups.size()); ++group)
      for (Index element = 0; element < groups[group].count; ++element)
        if (take_nodes(groups[group], element, node_count)) {
          nodes.close_node(group);
          elements.push_back(element);
        }
    // Counted two places up, so that filling leaves each node's start in its own place.
    cells.starts.assign(node_count + 2L, 0);
    for (Index node : nodes.neighbours) ++cells.starts[node + 2L];
    std::partial_sum(cells.starts.begin(), cells.starts.end(), cells.starts.begin());
    cells.neighbours.resize(nodes.neighbours.size());
    for (Index cell = 0; cell < nodes.size(); ++cell)
      for (Index node : nodes.around(cell)) cells.neighbours[cells.starts[node + 1]++] = cell;
  }

  bool take_nodes(const CellTree::Group& group, Index element, Index node_count) {
    Index found[3 * kMaxCellNodes], count = 0;
    for (std::int64_t slot = 0; slot < group.slots; ++slot) {
      const Index place = group.places[slot * group.count + element];
      if (place < 0 || place / 3 >= node_count) return false;
      if (std::find(found, found + count, place / 3) == found + count) found[count++] = place / 3;
    }
    if (count < 4 || count > kMaxCellNodes) return false;
    std::sort(found, found + count);
    nodes.neighbours.insert(nodes.neighbours.end(), found, found + count);
    return true;
  }

  Graph nodes;  // Of each element, sorted. Its weight is its group.
  Graph cells;  // Of each node.
  Indices elements;
};

// Pairs of a cell and its parent, breadth first. A cell is taken if it has a node that is new.
std::vector<std::pair<Index, Index>> spanning_cells(const Mesh& mesh, Index node_count) {
  std::vector<std::pair<Index, Index>> tree;
  Indices missing(mesh.nodes.size()), met_from(mesh.nodes.size(), kNone), touching;
  std::vector<char> is_placed(node_count);
  for (Index cell = 0; cell < mesh.nodes.size(); ++cell) missing[cell] = mesh.nodes.degree(cell);
  const auto take = [&](Index cell, Index parent) {
    if (missing[cell] == 0) return;
    tree.emplace_back(cell, parent);
    for (Index node : mesh.nodes.around(cell))
      if (!std::exchange(is_placed[node], true))
        for (Index other : mesh.cells.around(node))
          if (--missing[other] == mesh.nodes.degree(other) - 2) touching.push_back(other);
  };
  for (Index next = 0, root = 0; root < mesh.nodes.size();) {
    if (next < Index(tree.size())) {
      for (Index node : mesh.nodes.around(tree[next].first))
        for (Index other : mesh.cells.around(node))
          if (missing[other] > 0 && std::exchange(met_from[other], next) == next) take(other, next);
      ++next;
    } else if (!touching.empty()) {
      const Index cell = touching.back();
      touching.pop_back();
      take(cell, kNone);
    } else {
      take(root++, kNone);
    }
  }
  return tree;
}

// The factor that best maps the edges among the nodes that `target` knows; 1 if there are none.
template <typename Target>
double fitted_scale(Index size, const Index* nodes, const Point* shape, Target&& target) {
  const double* origin = nullptr;
  double along = 0, squares = 0;
  for (Index at = 0, first = 0; at < size; ++at) {
    const double* point = target(nodes[at]);
    if (point == nullptr) continue;
    if (origin == nullptr) origin = point, first = at;
    for (Index axis = 0; axis < 3; ++axis) {
      const double edge = shape[at][axis] - shape[first][axis];
      along += edge * (point[axis] - origin[axis]), squares += edge * edge;
    }
  }
  return along != 0 ? along / squares : 1;
}

}  // namespace

CellTree::CellTree(Index node_count, const std::vector<Group>& groups) : node_count_(node_count) {
  for (const Group& group : groups) {
    require(0 <= group.slots && group.slots <= 3 * kMaxCellNodes, "a group has too many slots");
    members_.push_back({group.slots});
  }
  const Mesh mesh(node_count, groups);
  for (const auto& [cell, parent] : spanning_cells(mesh, node_count)) {
    const Span nodes = mesh.nodes.around(cell);
    cells_.push_back({parent, mesh.nodes.degree(cell), std::int64_t(nodes_.size())});
    nodes_.insert(nodes_.end(), nodes.begin(), nodes.end());
    for (Index other : mesh.cells.around(*nodes.begin())) {
      const Span its = mesh.nodes.around(other);
      if (!std::equal(nodes.begin(), nodes.end(), its.begin(), its.end())) continue;
      const Group& group = groups[mesh.nodes.weights[other]];
      Members& members = members_[mesh.nodes.weights[other]];
      members.elements.push_back(mesh.elements[other]);
      for (std::int64_t slot = 0; slot < group.slots; ++slot) {
        const Index place = group.places[slot * group.count + mesh.elements[other]];
        const auto at = std::find(nodes.begin(), nodes.end(), place / 3) - nodes.begin();
        members.rows.push_back(std::uint8_t(3 * at + place % 3));
      }
    }
    for (Members& members : members_) members.starts.push_back(Index(members.elements.size()));
  }
  shapes_.resize(nodes_.size());
}

std::int64_t CellTree::entry_count() const {
  std::int64_t count = 0;
  for (const Members& members : members_) count += members.rows.size() * members.slots / 2;
  return count;
}

Indices CellTree::chosen(Index group, Index first, Index end) const {
  require(0 <= first && first <= end && end <= cell_count(), "there are no such cells");
  const Members& members = members_.at(group);
  const auto elements = members.elements.begin();
  return Indices(elements + members.starts[first], elements + members.starts[end]);
}

Index CellTree::measure(Index first, Index end, const std::vector<Piece>& pieces, int threads) {
  require(pieces.size() == members_.size(), "each group needs a piece");
  for (std::size_t group = 0; group < pieces.size(); ++group)
    for (Index slot : Span{pieces[group].pairs, pieces[group].pairs + 2 * pieces[group].pair_count})
      require(0 <= slot && slot < members_[group].slots, "pairs must be of the group's slots");
  const auto sum_matrix = [&](std::int64_t cell, Index side, double* matrix) {
    std::fill_n(matrix, side * side, 0.0);
    for (std::size_t group = 0; group < pieces.size(); ++group) {
      const Members& members = members_[group];
      const auto [pairs, count, entries] = pieces[group];
      for (std::int64_t at = members.starts[cell]; at < members.starts[cell + 1]; ++at) {
        const std::uint8_t* rows = members.rows.data() + at * members.slots;
        const double* values = entries + (at - members.starts[first]) * count;
        for (Index k = 0; k < count; ++k) {
          const Index a = rows[pairs[2 * k]], b = rows[pairs[2 * k + 1]];
          matrix[a * side + b] += values[k], matrix[b * side + a] += values[k];
        }
      }
    }
  };
  std::atomic<Index> found = 0;
  parallel_for(end - first, 200, threads, [&](std::int64_t from, std::int64_t to) {
    double matrix[9 * kMaxCellNodes * kMaxCellNodes];
    Index own = 0;
    for (auto cell = first + from; cell < first + to; ++cell) {
      sum_matrix(cell, 3 * cells_[cell].size, matrix);
      own += find_shape(cells_[cell].size, matrix, shapes_.data() + cells_[cell].first);
    }
    found += own;
  });
  return found;
}

void CellTree::place(double* positions) const {
  std::fill_n(positions, 3L * node_count_, NAN);
  const auto position_of = [&](Index node) -> const double* {
    return std::isnan(positions[3L * node]) ? nullptr : positions + 3L * node;
  };
  // Zero for a cell with no shape, which leaves its children to go by the positions.
  std::vector<double> scales(cells_.size());
  for (std::size_t at = 0; at < cells_.size(); ++at) {
    const Cell& cell = cells_[at];
    const Index* nodes = nodes_.data() + cell.first;
    const Point* shape = shapes_.data() + cell.first;
    if (std::count(shape, shape + cell.size, Point{}) == cell.size) continue;
    if (cell.parent == kNone || scales[cell.parent] == 0) {
      scales[at] = fitted_scale(cell.size, nodes, shape, position_of);
    } else {
      const Cell& parent = cells_[cell.parent];
      const auto in_parent = [&](Index node) -> const double* {
        const auto first = nodes_.begin() + parent.first, last = first + parent.size;
        const auto found = std::find(first, last, node);
        return found == last ? nullptr : shapes_[found - nodes_.begin()].data();
      };
      scales[at] = scales[cell.parent] * fitted_scale(cell.size, nodes, shape, in_parent);
    }
    Point shift = {};
    const Index anchor = Index(std::find_if(nodes, nodes + cell.size, position_of) - nodes);
    for (Index axis = 0; anchor < cell.size && axis < 3; ++axis)
      shift[axis] = position_of(nodes[anchor])[axis] - scales[at] * shape[anchor][axis];
    for (Index k = 0; k < cell.size; ++k)
      if (position_of(nodes[k]) == nullptr)
        for (Index axis = 0; axis < 3; ++axis)
          positions[3L * nodes[k] + axis] = shift[axis] + scales[at] * shape[k][axis];
  }
}

}  // namespace psqn
