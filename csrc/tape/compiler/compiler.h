// From the table that Python hands over to a Program, in four passes.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "tape/program.h"

namespace psqn {

struct Table {
  const std::int32_t* code;  // [rows, 4]
  std::int64_t rows;
  const double* literals;
  std::int64_t literal_count;
  const std::int32_t* outputs;
  std::int64_t output_count;
};

struct Node {
  Op op;
  bool uniform;
  std::array<int, 3> operands;
  int row;  // Of the input that a leaf reads, of a table's header, or of the output.

  int arity() const { return operand_count(op); }
};

// Operands come before their users.
struct Graph {
  std::vector<Node> nodes;

  int add(const Node& node) {
    nodes.push_back(node);
    return int(nodes.size()) - 1;
  }

  // How often the nodes that reach an output use each node; an output counts as used once.
  std::vector<int> count_uses() const {
    std::vector<int> uses(nodes.size());
    for (int id = int(nodes.size()) - 1; id >= 0; --id) {
      const Node& node = nodes[id];
      if (node.op == Op::output) uses[id] = 1;
      if (uses[id] == 0) continue;
      for (int i = 0; i < node.arity(); ++i) ++uses[node.operands[i]];
    }
    return uses;
  }
};

// Checks the table, marks what is uniform and absorbs negations into sums and products.
Graph read_table(const Table& table);

// Drops dead nodes, fuses multiply-adds, and leaves uniforms only where a Form takes them.
Graph fuse(Graph graph);

// The nodes that are not uniform, in an order that keeps few values alive.
std::vector<int> schedule(const Graph& graph);

// Allocates registers and chooses the form of each instruction.
Program emit(const Graph& graph, const std::vector<int>& order, const double* literals);

inline Program compile(const Table& table) {
  const Graph graph = fuse(read_table(table));
  return emit(graph, schedule(graph), table.literals);
}

}  // namespace psqn
