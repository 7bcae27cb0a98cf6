// The positions of a solid's nodes, pieced together from the shapes of some of its cells.
//
// A cell is a set of nodes, and its matrix the sum of all elements on just those nodes. The chosen
// cells form a tree, in which each takes its scale from an edge that it shares with its parent. To
// take it from the positions found so far would make errors grow exponentially.
#pragma once

#include "sparse/multigrid/cell_shape.h"

namespace psqn {

class CellTree {
 public:
  // `places` is [slots, count]: 3 * node + component, or out of range where a slot is not a
  // variable.
  struct Group {
    const Index* places;
    Index slots, count;
  };

  // Of the elements that `chosen` lists: the entries of their matrices at `pairs` of slots.
  struct Piece {
    const Index* pairs;
    Index pair_count;
    const double* entries;
  };

  // Chooses about one cell for each node.
  CellTree(Index node_count, const std::vector<Group>& groups);

  Index node_count() const { return node_count_; }
  Index cell_count() const { return Index(cells_.size()); }
  std::int64_t entry_count() const;
  // The elements of a group that are in the cells [first, end).
  Indices chosen(Index group, Index first, Index end) const;
  // Takes a piece for each group. Returns how many of the cells have a shape.
  Index measure(Index first, Index end, const std::vector<Piece>& pieces, int threads);
  // Writes [node_count, 3], with NaN for a node of no cell that has a shape.
  void place(double* positions) const;

 private:
  struct Cell {
    Index parent, size;
    std::int64_t first;  // In `nodes_` and `shapes_`.
  };
  // A group's elements in the chosen cells, with the row of each slot in its cell's matrix.
  struct Members {
    Index slots;
    Indices starts{0}, elements{};
    std::vector<std::uint8_t> rows{};
  };

  Index node_count_;
  std::vector<Cell> cells_;  // Each after its parent.
  std::vector<Members> members_;
  Indices nodes_;
  std::vector<Point> shapes_;
};

}  // namespace psqn
