#include <stdexcept>
#include <string>

#include "common/array.h"
#include "tape/compiler/compiler.h"

namespace psqn {
namespace {

constexpr int kRowLimit = 1 << kOperandBits;

void check_row(const Table& table, int row) {
  const std::int32_t* entry = table.code + 4 * std::int64_t(row);
  const auto expect = [row](bool condition, const char* fault) {
    if (!condition) throw std::invalid_argument("tape row " + std::to_string(row) + " " + fault);
  };
  expect(entry[0] >= 0 && entry[0] < kTapeOpcodes, "has an unknown opcode");
  const Op op = Op(entry[0]);
  for (int i = 1; i <= operand_count(op); ++i)
    expect(entry[i] >= 0 && entry[i] < row, "has an operand that is not an earlier row");
  if (operand_count(op) == 0)
    expect(entry[1] >= 0 && entry[1] < (op == Op::literal ? table.literal_count : kRowLimit),
           "reads a position out of range");
  if (op == Op::lookup)
    expect(entry[3] >= 0 && entry[3] < kRowLimit, "reads a position out of range");
}

// A node or its negative. Moving signs about in this way is exact, even for signed zeros.
struct Signed {
  int node;
  bool negative;
};

class Reader {
 public:
  explicit Reader(const Table& table) : table_(table) {
    graph_.nodes.reserve(table.rows + table.output_count);
    values_.reserve(table.rows);
  }

  Graph read() {
    for (int row = 0; row < table_.rows; ++row) {
      check_row(table_, row);
      values_.push_back(translate(table_.code + 4 * std::int64_t(row)));
    }
    for (int j = 0; j < table_.output_count; ++j) {
      const int row = table_.outputs[j];
      require(row >= 0 && row < table_.rows, "a tape output is not a row of the tape");
      graph_.add({Op::output, false, {plain(values_[row])}, j});
    }

    return std::move(graph_);
  }

 private:
  Signed translate(const std::int32_t* entry) {
    const Op op = Op(entry[0]);
    if (operand_count(op) == 0)
      return {graph_.add({op, op == Op::scalar || op == Op::literal, {}, entry[1]}), false};
    Signed in[3] = {};
    for (int i = 0; i < operand_count(op); ++i) in[i] = values_[entry[i + 1]];
    switch (op) {
      case Op::lookup:  // Never uniform: the prologue has no tables.
        return {graph_.add({op, false, {plain(in[0]), plain(in[1])}, entry[3]}), false};
      case Op::copy:
        return in[0];
      case Op::neg:
        return {in[0].node, !in[0].negative};
      case Op::add:
        return {sum(in[0], in[1]), false};
      case Op::sub:
        return {sum(in[0], {in[1].node, !in[1].negative}), false};
      case Op::mul:
      case Op::div:
        return {operation(op, {in[0].node, in[1].node}), in[0].negative != in[1].negative};
      default:
        std::array<int, 3> operands = {};
        for (int i = 0; i < operand_count(op); ++i) operands[i] = plain(in[i]);
        return {operation(op, operands), false};
    }
  }

  int sum(Signed a, Signed b) {
    // Negating a uniform is free, and spares the interpreter some forms.
    for (Signed* term : {&a, &b})
      if (graph_.nodes[term->node].uniform) *term = {plain(*term), false};
    if (a.negative && !b.negative) std::swap(a, b);
    return operation(a.negative ? Op::nadd : b.negative ? Op::sub : Op::add, {a.node, b.node});
  }

  int plain(Signed value) {
    if (!value.negative) return value.node;
    negations_.resize(graph_.nodes.size(), -1);
    int& negation = negations_[value.node];
    if (negation < 0) negation = operation(Op::neg, {value.node});
    return negation;
  }

  int operation(Op op, std::array<int, 3> operands) {
    bool uniform = true;
    for (int i = 0; i < operand_count(op); ++i) uniform &= graph_.nodes[operands[i]].uniform;
    return graph_.add({op, uniform, operands, 0});
  }

  const Table& table_;
  Graph graph_;
  std::vector<Signed> values_;
  std::vector<int> negations_;
};

}  // namespace

Graph read_table(const Table& table) {
  // A row makes at most two uniforms or registers, and an operand must be able to name each.
  require(table.rows < kRowLimit / 2 && table.output_count < kRowLimit,
          "a tape must have fewer than 2^20 rows and 2^21 outputs");
  return Reader(table).read();
}

}  // namespace psqn
