// Groups the columns of the factor into supernodes: runs that are stored with the same rows.
#pragma once

#include "sparse/graph.h"

namespace psqn {

struct Supernode {
  Index first_node, end_node;  // Places in the order.
  Index width, below;          // Its columns, and the rows under its diagonal block.
  Index parent;
};

// Each subtree is a run of consecutive supernodes that ends with its root.
struct SupernodeTree {
  Indices order;
  std::vector<Supernode> supernodes;
};

// Its order has the fill of the given one. Takes about linear time in the size of the graph.
SupernodeTree find_supernodes(const Graph& graph, const Indices& order);

}  // namespace psqn
