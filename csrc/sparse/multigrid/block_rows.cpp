#include "sparse/multigrid/block_rows.h"

#include <algorithm>
#include <limits>
#include <numeric>

#include "common/parallel.h"

namespace psqn {

BlockRows::BlockRows(const Array& starts, const Array& places, Index columns, Index height,
                     Index width)
    : columns_(columns), height_(height), width_(width) {
  const Index* first = starts.checked<const Index>("indptr", starts.size);
  indptr.assign(first, first + starts.size);
  first = places.checked<const Index>("indices", places.size);
  indices.assign(first, first + places.size);
  require(std::min(height, width) >= 1 && std::max(height, width) <= kMaxBlockSide,
          "a block's sides must lie in [1, 8]");
  require(!indptr.empty() && indptr[0] == 0 && indptr.back() == places.size &&
              std::is_sorted(indptr.begin(), indptr.end()),
          "indptr must rise from 0 to the number of blocks");
  const auto is_in_range = [&](Index column) { return 0 <= column && column < columns; };
  require(columns >= 0 && std::all_of(indices.begin(), indices.end(), is_in_range),
          "the columns must be in range");
}

BlockRows::BlockRows(const BlockRows& left, const BlockRows& right, int threads)
    : indptr(left.indptr.size()),
      columns_(right.columns_),
      height_(left.height_),
      width_(right.width_) {
  const BlockPattern a = left.pattern(), b = right.pattern();
  require(a.columns == b.rows && a.width == b.height, "the shapes do not match");
  const int parts = count_parts(a.count(), 10'000, threads);
  // Lists each row's columns, and passes them on.
  const auto for_each_row = [&](auto&& body) {
    std::vector<Indices> seen(parts, Indices(b.columns, -1)), lists(parts, Indices(b.columns + 1L));
    parallel_parts(parts, [&](int part) {
      Index *seen_by = seen[part].data(), *list = lists[part].data();
      const Range rows = part_range(a.rows, part, parts);
      for (Index row = Index(rows.begin); row < rows.end; ++row) {
        Index length = 0;
        for (Index at = a.indptr[row]; at < a.indptr[row + 1]; ++at)
          for (Index k = a.indices[at], it = b.indptr[k], end = b.indptr[k + 1]; it < end; ++it) {
            const Index column = list[length] = b.indices[it];
            length += seen_by[column] != row;
            seen_by[column] = row;
          }
        body(row, list, length);
      }
    });
  };
  for_each_row([&](Index row, const Index*, Index length) { indptr[row + 1] = length; });
  require(std::accumulate(indptr.begin(), indptr.end(), 0.0) < std::numeric_limits<Index>::max(),
          "the product has too many blocks for int32");
  std::partial_sum(indptr.begin(), indptr.end(), indptr.begin());
  indices.resize(indptr.back());
  for_each_row([&](Index row, const Index* list, Index length) {
    std::copy_n(list, length, indices.begin() + indptr[row]);
  });
}

}  // namespace psqn
