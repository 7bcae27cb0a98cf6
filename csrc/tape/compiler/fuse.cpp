#include <utility>

#include "tape/compiler/compiler.h"

namespace psqn {
namespace {

bool is_sum(Op op) { return op == Op::add || op == Op::sub || op == Op::nadd; }
bool is_multiply_add(Op op) { return op >= Op::fma && op <= Op::fnms; }

// The multiply-add that replaces `sum` when its operand `side` is a product.
Op multiply_add(Op sum, int side) {
  if (sum == Op::sub) return side == 0 ? Op::fms : Op::fnma;
  return sum == Op::add ? Op::fma : Op::fnms;
}

void fuse_products(Graph& graph) {
  const std::vector<int> uses = graph.count_uses();
  const auto uniform = [&](int id) { return graph.nodes[id].uniform; };
  for (std::size_t id = 0; id < graph.nodes.size(); ++id) {
    Node& node = graph.nodes[id];
    if (uses[id] == 0 || node.uniform || !is_sum(node.op)) continue;
    for (int side : {1, 0}) {
      const Node& product = graph.nodes[node.operands[side]];
      const int a = product.operands[0], b = product.operands[1], c = node.operands[1 - side];
      if (product.op != Op::mul || product.uniform || uses[node.operands[side]] > 1) continue;
      if (uniform(c) && (uniform(a) || uniform(b))) continue;  // No form has two uniforms.
      node = {multiply_add(node.op, side), false, {a, b, c}, 0};
      break;
    }
  }
}

bool takes_uniform(Op op, int position) {
  if (op == Op::add || op == Op::mul) return position == 1;
  if (op == Op::sub) return position == 0;
  return is_multiply_add(op) && position > 0;
}

void place_uniforms(Node& node, Graph& graph) {
  auto& in = node.operands;
  const bool commutes = node.op == Op::add || node.op == Op::mul || is_multiply_add(node.op);
  if (commutes && graph.nodes[in[0]].uniform) std::swap(in[0], in[1]);
  // A broadcast for each use is cheaper than a register held throughout.
  for (int i = 0; i < node.arity(); ++i)
    if (graph.nodes[in[i]].uniform && !takes_uniform(node.op, i))
      in[i] = graph.add({Op::broadcast, false, {in[i]}, 0});
}

}  // namespace

Graph fuse(Graph graph) {
  fuse_products(graph);
  const std::vector<int> uses = graph.count_uses();
  Graph result;
  result.nodes.reserve(graph.nodes.size());
  std::vector<int> renamed(graph.nodes.size());
  for (std::size_t id = 0; id < graph.nodes.size(); ++id) {
    if (uses[id] == 0) continue;
    Node node = graph.nodes[id];
    for (int i = 0; i < node.arity(); ++i) node.operands[i] = renamed[node.operands[i]];
    if (!node.uniform) place_uniforms(node, result);
    renamed[id] = result.add(node);
  }
  return result;
}

}  // namespace psqn
