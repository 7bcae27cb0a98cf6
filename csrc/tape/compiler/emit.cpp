#include <algorithm>
#include <optional>
#include <utility>

#include "tape/compiler/compiler.h"

namespace psqn {
namespace {

using Sources = std::array<Source, 3>;

constexpr int form_key(Op op, Source a, Source b, Source c) {
  return int(op) << 6 | int(a) << 4 | int(b) << 2 | int(c);
}

std::optional<Form> inline_form(Op op, Sources from) {
  switch (form_key(op, from[0], from[1], from[2])) {
#define X(op, a, b, c)                                    \
  case form_key(Op::op, Source::a, Source::b, Source::c): \
    return Form::op##_##a##b##c;
    PSQN_INLINE_FORMS(X)
#undef X
    default:
      return std::nullopt;
  }
}

std::optional<Form> called_form(Op op) {
  switch (op) {
#define X(name, ...) \
  case Op::name:     \
    return Form::name;
    X(variable) X(data) X(lookup) X(output) PSQN_FUNCTIONS(X)
#undef X
    default:
      return std::nullopt;
  }
}

int cost_of(Op op) {
  if (op == Op::variable || op == Op::lookup || op == Op::output) return 10;
  if (op >= Op::lgamma && op <= Op::polygamma) return 400;
  if (op == Op::div || op == Op::sqrt) return 12;
  return op >= Op::exp && op <= Op::pow ? 25 : 1;
}

class Emitter {
 public:
  explicit Emitter(const Graph& graph)
      : nodes_(graph.nodes), uses_left_(graph.count_uses()), place_(nodes_.size()) {}

  Program run(const std::vector<int>& order, const double* literals) {
    for (std::size_t id = 0; id < nodes_.size(); ++id) {
      count_rows(nodes_[id]);
      if (nodes_[id].uniform) add_to_prologue(id, literals);
    }
    program_.body.reserve(order.size() + 1);
    for (int id : order) add_to_body(id);
    program_.body.emplace_back(Form::end, 0, 0, 0, 0);
    return std::move(program_);
  }

 private:
  void count_rows(const Node& node) {
    const auto cover = [&](int& rows) { rows = std::max(rows, node.row + 1); };
    if (node.op == Op::variable) cover(program_.variable_rows);
    if (node.op == Op::data) cover(program_.data_rows);
    if (node.op == Op::scalar) cover(program_.scalar_count);
    if (node.op == Op::lookup)
      program_.scalar_count = std::max(program_.scalar_count, node.row + kTableHeader);
    if (node.op == Op::output) cover(program_.outputs);
  }

  void add_to_prologue(int id, const double* literals) {
    const Node& node = nodes_[id];
    const auto [a, b, c] = operand_places(node);
    place_[id] = program_.prologue.size();
    program_.prologue.push_back(
        {node.op, {a, b, c}, node.op == Op::literal ? literals[node.row] : 0.0});
  }

  void add_to_body(int id) {
    Node node = nodes_[id];
    const std::optional<Form> called = called_form(node.op);
    const Form form = called ? *called : choose_inline_form(node);
    const auto [a, b, c] = operand_places(node);
    if (!called && is_only_reader_of_previous(node))
      program_.body.back().head |= Instruction::kTransient;
    for (int i = 0; i < node.arity(); ++i) release(node.operands[i]);
    if (node.op == Op::output) {
      program_.body.emplace_back(form, 0, a, node.row, 0);
    } else {
      place_[id] = allocate();
      program_.body.emplace_back(form, place_[id], a, b, c);
    }
    previous_ = called ? -1 : id;  // A call overwrites the processor's vector registers.
    program_.cost += cost_of(node.op);
  }

  // May swap the operands of the node, where that lets it use the previous result.
  Form choose_inline_form(Node& node) const {
    auto& in = node.operands;
    if (node.arity() > 1 && node.op != Op::sub && in[1] == previous_) std::swap(in[0], in[1]);
    Sources from = {};
    for (int i = 0; i < node.arity(); ++i) from[i] = nodes_[in[i]].uniform ? Source::U : Source::R;
    const auto last = in.begin() + node.arity();
    if (const auto found = std::find(in.begin(), last, previous_); found != last)
      from[found - in.begin()] = Source::P;
    return inline_form(node.op, from).value();
  }

  bool is_only_reader_of_previous(const Node& node) const {
    const auto last = node.operands.begin() + node.arity();
    return std::find(node.operands.begin(), last, previous_) != last && uses_left_[previous_] == 1;
  }

  std::array<int, 3> operand_places(const Node& node) const {
    if (node.arity() == 0) return {node.row, 0, 0};
    std::array<int, 3> places = {0, 0, node.op == Op::lookup ? node.row : 0};
    for (int i = 0; i < node.arity(); ++i) places[i] = place_[node.operands[i]];
    return places;
  }

  void release(int id) {
    if (!nodes_[id].uniform && --uses_left_[id] == 0) free_.push_back(place_[id]);
  }

  // The register freed last is the likeliest to be in cache.
  int allocate() {
    if (free_.empty()) return program_.registers++;
    const int place = free_.back();
    free_.pop_back();
    return place;
  }

  const std::vector<Node>& nodes_;
  std::vector<int> uses_left_, place_, free_;
  int previous_ = -1;
  Program program_;
};

}  // namespace

Program emit(const Graph& graph, const std::vector<int>& order, const double* literals) {
  return Emitter(graph).run(order, literals);
}

}  // namespace psqn
