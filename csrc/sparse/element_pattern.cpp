#include "sparse/element_pattern.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <new>
#include <numeric>

#include "common/parallel.h"
#include "sparse/chains.h"

namespace psqn {
namespace {

constexpr std::int64_t kMaxIndex = std::numeric_limits<Index>::max();
constexpr std::int64_t kGrain = 50'000;
constexpr std::int64_t kTile = 4096;  // Elements whose indices stay in the cache from pair to pair.
constexpr Index kWithinChain = -1;

// What one column of a block is paired with.
struct Partner {
  Index column;
  Index* slots;
};

struct Column {
  const Index* variables;  // [count, width]: one element's variables share a cache line
  std::int64_t width;
  std::vector<Partner> partners;
};

struct Use {
  Index column, element;
};

// For each variable, the elements in which it leads a chain that is paired with another.
struct Incidence {
  std::vector<Indices> variables;
  std::vector<Column> columns;
  std::vector<std::int64_t> first_use;
  std::vector<Use> uses;
};

void check_block(const ElementBlock& block, Index size) {
  require(block.pair_count <= kMaxIndex, "a block has too many pairs");
  bool in_range = true;
  for (std::int64_t at = 0; at < block.width * block.count; ++at)
    in_range &= std::uint32_t(block.index[at]) <= std::uint32_t(size);
  require(in_range, "index must lie in [0, size]");
  for (const Index* pair = block.pairs; pair < block.pairs + 2 * block.pair_count; pair += 2)
    require(0 <= pair[0] && pair[0] <= pair[1] && pair[1] < block.width,
            "pairs must satisfy 0 <= a <= b < k");
}

// For each pair, the pair of its two chains' leaders, or kWithinChain.
Indices find_leading_pairs(const ElementBlock& block, const Indices& leader) {
  const bool chained = std::any_of(leader.begin(), leader.end(),
                                   [a = 0](Index first) mutable { return first != a++; });
  Indices pair_of(chained ? block.width * block.width : 0), leading(block.pair_count);
  for (Index pair = 0; chained && pair < block.pair_count; ++pair) {
    const auto [a, b] = block.pair(pair);
    pair_of[a * block.width + b] = pair_of[b * block.width + a] = pair;
  }
  for (Index pair = 0; pair < block.pair_count; ++pair) {
    const auto [a, b] = block.pair(pair);
    leading[pair] = leader[a] == leader[b] ? kWithinChain
                    : chained              ? pair_of[leader[a] * block.width + leader[b]]
                                           : pair;
  }
  return leading;
}

Incidence find_incidence(Index size, const std::vector<ElementBlock>& blocks,
                         const std::vector<Indices>& leading_pairs) {
  Incidence incidence;
  auto& [variables, columns, first_use, uses] = incidence;
  // Counted two places up, so that filling leaves each variable's start in its own place.
  first_use.assign(std::size_t(size) + 3, 0);
  std::vector<Indices> searched(blocks.size());
  for (std::size_t at = 0; at < blocks.size(); ++at) {
    const ElementBlock& block = blocks[at];
    Indices position(block.width, -1);
    const std::size_t base = columns.size();
    for (Index pair = 0; pair < block.pair_count; ++pair) {
      if (leading_pairs[at][pair] != pair) continue;
      const auto [a, b] = block.pair(pair);
      for (Index end : {a, b})
        if (position[end] < 0) {
          position[end] = Index(searched[at].size());
          searched[at].push_back(end);
          columns.emplace_back();
        }
      Index* slots = block.slots + pair * block.count;
      columns[base + position[a]].partners.push_back({position[b], slots});
      columns[base + position[b]].partners.push_back({position[a], slots});
    }
    for (Index a : searched[at])
      for (std::int64_t e = 0; e < block.count; ++e) ++first_use[block.column(a)[e] + 2L];
  }
  std::partial_sum(first_use.begin(), first_use.end(), first_use.begin());
  uses.resize(first_use.back());

  Index base = 0;
  for (std::size_t at = 0; at < blocks.size(); ++at) {
    const std::int64_t width = searched[at].size();
    Indices& transposed = variables.emplace_back(width * blocks[at].count);
    for (Index element = 0; element < blocks[at].count; ++element)
      for (Index a = 0; a < width; ++a) {
        const Index variable = blocks[at].column(searched[at][a])[element];
        transposed[element * width + a] = variable;
        uses[first_use[variable + 1L]++] = {base + a, element};
      }
    for (Index a = 0; a < width; ++a, ++base)
      columns[base].variables = transposed.data(), columns[base].width = width;
  }
  return incidence;
}

// Returns the columns of the rows, and writes their lengths. The slot of each leading pair gets
// its offset within its row.
Indices build_rows(const Incidence& incidence, const Indices& extent, Index size, Range rows,
                   Index* lengths) {
  struct Entry {
    Index* slot;
    Index column;
  };
  std::vector<Entry> entries;
  Indices indices, row_columns, expanded, offset(size, -1);
  for (Index row = Index(rows.begin); row < rows.end; row += extent[row]) {
    std::size_t count = 0;
    for (auto use = incidence.first_use[row]; use < incidence.first_use[row + 1]; ++use) {
      const auto [which, element] = incidence.uses[use];
      const Column& column = incidence.columns[which];
      const Index* variables = column.variables + element * column.width;
      if (entries.size() < count + column.partners.size())
        entries.resize(2 * (count + column.partners.size()));
      // No branches here or below: on an irregular mesh they could not be predicted.
      for (const Partner& partner : column.partners) {
        const Index other = variables[partner.column];
        entries[count] = {partner.slots + element, other};
        count += std::uint32_t(other - row) < std::uint32_t(size - row);
      }
    }
    if (row_columns.size() < count + 2) row_columns.resize(2 * count + 2);
    row_columns[0] = row;
    offset[row] = 0;
    Index length = 1;
    for (std::size_t at = 0; at < count; ++at) {
      const Index other = entries[at].column;
      row_columns[length] = other;
      length += offset[other] < 0;
      offset[other] = 0;
    }
    std::sort(row_columns.begin() + 1, row_columns.begin() + length);
    expanded.clear();
    for (Index at = 0; at < length; ++at) {
      const Index first = row_columns[at];
      offset[first] = Index(expanded.size());
      for (Index next = first; next < first + extent[first]; ++next) expanded.push_back(next);
    }
    for (std::size_t at = 0; at < count; ++at) *entries[at].slot = offset[entries[at].column];
    for (Index at = 0; at < length; ++at) offset[row_columns[at]] = -1;
    for (Index place = 0; place < extent[row]; ++place) {
      indices.insert(indices.end(), expanded.begin() + place, expanded.end());
      lengths[row + place] = Index(expanded.size()) - place;
    }
  }
  return indices;
}

void derive_slots(const ElementBlock& block, const Indices& leading, const Indices& place,
                  Index size, const Index* indptr, Range elements) {
  const Index bin = indptr[size];
  // Leading pairs go last, as the others read their offsets.
  for (const bool leads : {false, true})
    for (Index pair = 0; pair < block.pair_count; ++pair) {
      if ((leading[pair] == pair) != leads) continue;
      const auto [a, b] = block.pair(pair);
      const Index *first = block.column(a), *second = block.column(b), shift = place[b] - place[a];
      const Index* offsets =
          leading[pair] == kWithinChain ? nullptr : block.slots + leading[pair] * block.count;
      Index* slots = block.slots + pair * block.count;
      for (auto e = elements.begin; e < elements.end; ++e) {
        // Arithmetic in place of a branch that an irregular mesh would make unpredictable.
        const Index i = first[e], j = second[e], signed_shift = (1 - 2 * (j < i)) * shift;
        slots[e] = std::max(i, j) == size
                       ? bin
                       : indptr[std::min(i, j)] + (offsets ? offsets[e] : 0) + signed_shift;
      }
    }
}

}  // namespace

Indices build_pattern(Index size, const std::vector<ElementBlock>& blocks, Index* indptr,
                      int threads) {
  std::int64_t entry_count = 0;
  for (const ElementBlock& block : blocks) {
    check_block(block, size);
    entry_count += block.pair_count * block.count;
  }
  const Chains chains = find_chains(size, blocks);
  std::vector<Indices> leading_pairs;
  for (std::size_t at = 0; at < blocks.size(); ++at)
    leading_pairs.push_back(find_leading_pairs(blocks[at], chains.leader[at]));
  const Incidence incidence = find_incidence(size, blocks, leading_pairs);

  const int parts = count_parts(entry_count, std::max<std::int64_t>(kGrain, size), threads);
  const auto first_row = [&](int part) -> std::int64_t {
    if (part == parts) return size;
    const auto begin = incidence.first_use.begin();
    auto row = std::lower_bound(begin, begin + size, begin[size] * part / parts) - begin;
    while (row > 0 && chains.extent[row - 1] > 1) ++row;
    return row;
  };
  std::vector<Indices> pieces(parts);
  std::atomic<bool> out_of_memory = false;
  parallel_parts(parts, [&](int part) {
    try {
      const Range rows{first_row(part), first_row(part + 1)};
      pieces[part] = build_rows(incidence, chains.extent, size, rows, indptr + 1);
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
  });
  if (out_of_memory) throw std::bad_alloc();

  Indices indices = std::move(pieces[0]);
  for (int part = 1; part < parts; ++part)
    indices.insert(indices.end(), pieces[part].begin(), pieces[part].end());
  require(std::int64_t(indices.size()) < kMaxIndex, "the pattern has too many entries for int32");
  indptr[0] = 0;
  std::partial_sum(indptr, indptr + size + 1, indptr);
  for (std::size_t at = 0; at < blocks.size(); ++at) {
    const auto grain = 1 + kGrain / (1 + blocks[at].pair_count);
    parallel_for(blocks[at].count, grain, threads, [&](std::int64_t begin, std::int64_t end) {
      for (; begin < end; begin += kTile)
        derive_slots(blocks[at], leading_pairs[at], chains.place[at], size, indptr,
                     {begin, std::min(begin + kTile, end)});
    });
  }
  return indices;
}

}  // namespace psqn
