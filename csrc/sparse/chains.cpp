#include "sparse/chains.h"

#include <algorithm>

namespace psqn {
namespace {

constexpr Index kMaxChainedWidth = 64;  // A column's partners must fit in a bit mask.
constexpr Index kUncoupled = -2, kEndsChain = -1;

bool follows(const ElementBlock& block, Index a, Index b, Index size) {
  const Index *first = block.column(a), *second = block.column(b);
  bool any_variable = false;
  for (std::int64_t e = 0; e < block.count; ++e) {
    if (first[e] == size ? second[e] != size : second[e] != first[e] + 1 || second[e] == size)
      return false;
    any_variable |= first[e] != size;
  }
  return any_variable;
}

// For each column, the one that has the same partners and the next variable in every element.
Indices find_successors(const ElementBlock& block, Index size) {
  const bool narrow = block.width <= kMaxChainedWidth;
  Indices next(block.width, kUncoupled);
  std::uint64_t partners[kMaxChainedWidth] = {}, taken = 0;
  for (std::int64_t pair = 0; pair < block.pair_count; ++pair) {
    const auto [a, b] = block.pair(pair);
    if (a == b) continue;
    next[a] = next[b] = kEndsChain;
    if (!narrow) continue;
    const std::uint64_t both = std::uint64_t(1) << a | std::uint64_t(1) << b;
    partners[a] |= both, partners[b] |= both;
  }
  for (Index a = 0; narrow && a < block.width; ++a)
    for (Index b = 0; b < block.width && next[a] == kEndsChain; ++b)
      if (!(taken >> b & 1) && partners[a] == partners[b] && follows(block, a, b, size)) {
        next[a] = b;
        taken |= std::uint64_t(1) << b;
      }
  return next;
}

bool has_predecessor(const Indices& next, Index column) {
  return next.size() <= kMaxChainedWidth &&
         std::find(next.begin(), next.end(), column) != next.end();
}

// Breaks the links that cross the end of some other chain. Returns whether there were any.
bool break_overlaps(Index size, const std::vector<ElementBlock>& blocks,
                    std::vector<Indices>& successors) {
  std::vector<char> cut_before(std::size_t(size) + 2, false);
  for (std::size_t at = 0; at < blocks.size(); ++at)
    for (Index a = 0; a < blocks[at].width; ++a) {
      if (successors[at][a] == kUncoupled) continue;
      const Index *begin = blocks[at].column(a), *end = blocks[at].column(a + 1);
      if (!has_predecessor(successors[at], a))
        std::for_each(begin, end, [&](Index variable) { cut_before[variable] = true; });
      if (successors[at][a] == kEndsChain)
        std::for_each(begin, end, [&](Index variable) { cut_before[variable + 1] = true; });
    }
  cut_before[size] = false;
  bool broken = false;
  for (std::size_t at = 0; at < blocks.size(); ++at)
    for (Index& next : successors[at])
      if (next >= 0 && std::any_of(blocks[at].column(next), blocks[at].column(next + 1),
                                   [&](Index variable) { return cut_before[variable]; })) {
        next = kEndsChain;
        broken = true;
      }
  return broken;
}

}  // namespace

Chains find_chains(Index size, const std::vector<ElementBlock>& blocks) {
  std::vector<Indices> successors;
  for (const ElementBlock& block : blocks) successors.push_back(find_successors(block, size));
  const auto any_link = [](const Indices& next) {
    return std::any_of(next.begin(), next.end(), [](Index column) { return column >= 0; });
  };
  while (std::any_of(successors.begin(), successors.end(), any_link))
    if (!break_overlaps(size, blocks, successors)) break;

  Chains chains{{}, {}, Indices(std::size_t(size) + 1, 1)};
  for (std::size_t at = 0; at < blocks.size(); ++at) {
    const Indices& next = successors[at];
    Indices& leader = chains.leader.emplace_back(next.size());
    Indices& place = chains.place.emplace_back(next.size());
    for (Index first = 0; first < blocks[at].width; ++first) {
      if (has_predecessor(next, first)) continue;
      Index length = 0;
      for (Index a = first; a >= 0; a = next[a]) leader[a] = first, place[a] = length++;
      for (Index a = first; next[a] >= 0; a = next[a])
        std::for_each(blocks[at].column(a), blocks[at].column(a + 1),
                      [&](Index variable) { chains.extent[variable] = length - place[a]; });
    }
  }
  return chains;
}

}  // namespace psqn
