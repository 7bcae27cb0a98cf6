// Depth first from each output in turn. Between those steps, whatever is ready and frees a
// register runs at once: that is what keeps the sums of reverse-mode derivatives short-lived.
#include <algorithm>
#include <numeric>

#include "tape/compiler/compiler.h"

namespace psqn {
namespace {

// The distinct operands of a node that take a register.
struct Inputs {
  int ids[3];
  int count = 0;

  const int* begin() const { return ids; }
  const int* end() const { return ids + count; }
};

class Scheduler {
 public:
  explicit Scheduler(const Graph& graph)
      : nodes_(graph.nodes),
        inputs_(nodes_.size()),
        first_user_(nodes_.size() + 1),
        users_left_(nodes_.size()),
        inputs_left_(nodes_.size()),
        depth_(nodes_.size()),
        done_(nodes_.size()) {
    for (std::size_t id = 0; id < nodes_.size(); ++id) find_inputs(id);
    std::partial_sum(users_left_.begin(), users_left_.end(), first_user_.begin() + 1);
    users_.resize(first_user_.back());
    std::vector<int> next = first_user_;
    for (std::size_t id = 0; id < nodes_.size(); ++id)
      for (int input : inputs_[id]) users_[next[input]++] = id;
  }

  std::vector<int> run() {
    for (std::size_t id = 0; id < nodes_.size(); ++id)
      if (nodes_[id].op == Op::output) compute(id);
    return std::move(order_);
  }

 private:
  void find_inputs(int id) {
    Inputs& inputs = inputs_[id];
    for (int i = 0; i < nodes_[id].arity(); ++i) {
      const int input = nodes_[id].operands[i];
      if (nodes_[input].uniform || std::count(inputs.begin(), inputs.end(), input)) continue;
      inputs.ids[inputs.count++] = input;
      ++users_left_[input];
      depth_[id] = std::max(depth_[id], depth_[input] + 1);
    }
    inputs_left_[id] = inputs.count;
  }

  // Without recursion: a tape may be one chain of all its rows.
  void compute(int output) {
    for (path_ = {output}; !path_.empty();) {
      const int id = path_.back();
      int deepest = -1;
      for (int input : inputs_[id])
        if (!done_[input] && (deepest < 0 || depth_[input] > depth_[deepest])) deepest = input;
      if (deepest >= 0) {
        path_.push_back(deepest);
        continue;
      }
      path_.pop_back();
      for (eager_ = {id}; !eager_.empty();) {
        const int next = eager_.back();
        eager_.pop_back();
        if (!done_[next]) append(next);
      }
    }
  }

  void append(int id) {
    done_[id] = true;
    order_.push_back(id);
    for (int input : inputs_[id])
      if (--users_left_[input] == 1)
        for (int i = first_user_[input]; i < first_user_[input + 1]; ++i) consider(users_[i]);
    // These go on top, so that one of them can take the result straight from the processor.
    for (int i = first_user_[id + 1] - 1; i >= first_user_[id]; --i) {
      --inputs_left_[users_[i]];
      consider(users_[i]);
    }
  }

  void consider(int id) {
    if (done_[id] || inputs_left_[id] > 0) return;
    bool frees_register = nodes_[id].op == Op::output;
    for (int input : inputs_[id]) frees_register |= users_left_[input] == 1;
    if (frees_register) eager_.push_back(id);
  }

  const std::vector<Node>& nodes_;
  std::vector<Inputs> inputs_;
  std::vector<int> first_user_, users_, users_left_, inputs_left_, depth_;
  std::vector<char> done_;
  std::vector<int> path_, eager_, order_;
};

}  // namespace

std::vector<int> schedule(const Graph& graph) { return Scheduler(graph).run(); }

}  // namespace psqn
