// Shares a postordered forest among threads: whole subtrees, and above them the trunk.
#pragma once

#include "sparse/graph.h"

namespace psqn {

struct Schedule {
  // Consecutive nodes that depend on no others, and the thread that they suit.
  struct Branch {
    Index begin, end, part;
    double work;
  };

  Schedule() = default;
  // A thread gets at least `grain` of the work, in about `branches_each` branches.
  Schedule(const Indices& parents, const std::vector<double>& work, double grain, int threads,
           int branches_each);

  int parts = 1;
  std::vector<Branch> branches;  // The heaviest first.
  Indices trunk;                 // Children come before parents, and unrelated nodes side by side.
};

}  // namespace psqn
