#include "sparse/element_pattern.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <new>
#include <numeric>

#include "common/parallel.h"

namespace psqn {
namespace {

constexpr std::int64_t kMaxIndex = std::numeric_limits<Index>::max();
constexpr std::int64_t kGrain = 50'000;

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

// For each variable, the elements that hold it.
struct Incidence {
  std::vector<Indices> variables;
  std::vector<Column> columns;
  std::vector<std::int64_t> first_use;
  std::vector<Use> uses;
};

void check_block(const ElementBlock& block, Index size) {
  require(block.count <= kMaxIndex && block.width <= kMaxIndex, "a block is too large");
  bool in_range = true;
  for (std::int64_t at = 0; at < block.width * block.count; ++at)
    in_range &= std::uint32_t(block.index[at]) <= std::uint32_t(size);
  require(in_range, "index must lie in [0, size]");
  for (const Index* pair = block.pairs; pair < block.pairs + 2 * block.pair_count; pair += 2)
    require(0 <= pair[0] && pair[0] <= pair[1] && pair[1] < block.width,
            "pairs must satisfy 0 <= a <= b < k");
}

Incidence find_incidence(Index size, const std::vector<ElementBlock>& blocks) {
  Incidence incidence;
  auto& [variables, columns, first_use, uses] = incidence;
  // Counted two places up, so that filling leaves each variable's start in its own place.
  first_use.assign(std::size_t(size) + 3, 0);
  for (const ElementBlock& block : blocks)
    for (std::int64_t at = 0; at < block.width * block.count; ++at)
      ++first_use[std::size_t(block.index[at]) + 2];
  std::partial_sum(first_use.begin(), first_use.end(), first_use.begin());
  uses.resize(first_use.back());

  for (const ElementBlock& block : blocks) {
    Indices& transposed = variables.emplace_back(block.width * block.count);
    const Index base = Index(columns.size());
    columns.resize(base + block.width, {transposed.data(), block.width, {}});
    for (std::int64_t pair = 0; pair < block.pair_count; ++pair) {
      const Index a = block.pairs[2 * pair], b = block.pairs[2 * pair + 1];
      columns[base + a].partners.push_back({b, block.slots + pair * block.count});
      if (a != b) columns[base + b].partners.push_back({a, block.slots + pair * block.count});
    }
    for (Index element = 0; element < block.count; ++element)
      for (Index a = 0; a < block.width; ++a) {
        const Index variable = block.index[a * block.count + element];
        transposed[element * block.width + a] = variable;
        uses[first_use[std::size_t(variable) + 1]++] = {base + a, element};
      }
  }
  return incidence;
}

// Returns the columns of the rows. Writes their lengths, and each slot's offset within its row.
Indices build_rows(const Incidence& incidence, Index size, Range rows, Index* lengths) {
  struct Entry {
    Index* slot;
    Index column;
  };
  std::vector<Entry> entries;
  Indices indices, row_columns, offset(size, -1);
  for (Index row = Index(rows.begin); row < rows.end; ++row) {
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
    for (Index at = 0; at < length; ++at) offset[row_columns[at]] = at;
    for (std::size_t at = 0; at < count; ++at) *entries[at].slot = offset[entries[at].column];
    for (Index at = 0; at < length; ++at) offset[row_columns[at]] = -1;
    indices.insert(indices.end(), row_columns.begin(), row_columns.begin() + length);
    lengths[row] = length;
  }
  return indices;
}

void add_row_starts(const ElementBlock& block, Index size, const Index* indptr, int threads) {
  const int parts = count_parts(block.pair_count * block.count, kGrain, threads);
  parallel_parts(parts, [&](int part) {
    const Range pairs = part_range(block.pair_count, part, parts);
    for (auto pair = pairs.begin; pair < pairs.end; ++pair) {
      const Index* a = block.index + block.pairs[2 * pair] * block.count;
      const Index* b = block.index + block.pairs[2 * pair + 1] * block.count;
      Index* slots = block.slots + pair * block.count;
      for (std::int64_t e = 0; e < block.count; ++e)
        slots[e] = a[e] == size || b[e] == size ? indptr[size]
                                                : indptr[std::min(a[e], b[e])] + slots[e];
    }
  });
}

}  // namespace

Indices build_pattern(Index size, const std::vector<ElementBlock>& blocks, Index* indptr,
                      int threads) {
  std::int64_t entry_count = 0;
  for (const ElementBlock& block : blocks) {
    check_block(block, size);
    entry_count += block.pair_count * block.count;
  }
  const Incidence incidence = find_incidence(size, blocks);

  const int parts = count_parts(entry_count, std::max<std::int64_t>(kGrain, size), threads);
  const auto first_row = [&](int part) -> std::int64_t {
    if (part == parts) return size;
    const auto begin = incidence.first_use.begin();
    return std::lower_bound(begin, begin + size, begin[size] * part / parts) - begin;
  };
  std::vector<Indices> pieces(parts);
  std::atomic<bool> out_of_memory = false;
  parallel_parts(parts, [&](int part) {
    try {
      pieces[part] = build_rows(incidence, size, {first_row(part), first_row(part + 1)}, indptr + 1);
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
  for (const ElementBlock& block : blocks) add_row_starts(block, size, indptr, threads);
  return indices;
}

}  // namespace psqn
