#include "sparse/ldlt/schedule.h"

#include <algorithm>
#include <numeric>

#include "common/parallel.h"

namespace psqn {

Schedule::Schedule(const Indices& parents, const std::vector<double>& work, double grain,
                   int threads, int branches_each) {
  const Index count = Index(parents.size());
  const double total = std::accumulate(work.begin(), work.end(), 0.0);
  parts = count_parts(std::int64_t(total / grain), 1, threads);
  if (parts == 1) {
    branches.push_back({0, count, 0, total});
    return;
  }
  const double heaviest = total / (parts * branches_each);
  std::vector<double> under = work, finish = work;
  for (Index node = 0; node < count; ++node)
    if (const Index parent = parents[node]; parent != kNone) {
      under[parent] += under[node];
      finish[parent] = std::max(finish[parent], finish[node] + work[parent]);
    }
  Index begin = 0;
  for (Index node = 0; node < count; ++node) {
    if (under[node] > heaviest) {
      trunk.push_back(node);
    } else if (parents[node] != kNone && under[parents[node]] <= heaviest) {
      continue;
    } else if (!branches.empty() && branches.back().end == begin &&
               branches.back().work + under[node] <= heaviest / 4) {
      branches.back().end = node + 1, branches.back().work += under[node];
    } else {
      branches.push_back({begin, node + 1, 0, under[node]});
    }
    begin = node + 1;
  }
  std::stable_sort(trunk.begin(), trunk.end(),
                   [&](Index a, Index b) { return finish[a] < finish[b]; });
  std::stable_sort(branches.begin(), branches.end(),
                   [](const Branch& a, const Branch& b) { return a.work > b.work; });
  std::vector<double> loads(parts, 0);
  for (Branch& branch : branches) {
    branch.part = Index(std::min_element(loads.begin(), loads.end()) - loads.begin());
    loads[branch.part] += branch.work;
  }
}

}  // namespace psqn
