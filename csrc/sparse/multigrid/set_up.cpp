#include "sparse/multigrid/set_up.h"

#include <algorithm>
#include <limits>
#include <numeric>
#include <utility>

#include "common/parallel.h"

namespace psqn {
namespace {

// For each column, the rows of its blocks and their places.
struct Columns {
  explicit Columns(const BlockPattern& matrix)
      : starts(matrix.columns + 2L), blocks(matrix.count()) {
    // Counted two places up, so that filling leaves each column's start in its own place.
    for (Index at = 0; at < matrix.count(); ++at) ++starts[matrix.indices[at] + 2L];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Index row = 0; row < matrix.rows; ++row)
      for (Index at = matrix.indptr[row]; at < matrix.indptr[row + 1]; ++at)
        blocks[starts[matrix.indices[at] + 1]++] = {row, at};
  }

  Indices starts;
  std::vector<std::pair<Index, Index>> blocks;
};

// Calls body(width), with a constant for the widths of a scalar field and of a solid.
template <typename Body>
void with_width(Index width, Body&& body) {
  if (width == 1) return body(std::integral_constant<Index, 1>());
  if (width == 3) return body(std::integral_constant<Index, 3>());
  body(width);
}

}  // namespace

BlockRows BlockRows::with_transpose() const {
  const BlockPattern half = pattern();
  require(half.rows == half.columns && half.height == half.width, "the matrix must be square");
  require(half.count() < std::numeric_limits<Index>::max() / 2, "there are too many blocks");
  const Columns columns(half);
  BlockRows sum = *this;
  sum.indices.clear();
  sum.indices.reserve(2 * indices.size());
  Indices seen_by(half.rows, -1);
  for (Index row = 0; row < half.rows; ++row) {
    const auto list = [&](Index column) {
      if (std::exchange(seen_by[column], row) != row) sum.indices.push_back(column);
    };
    for (Index at = columns.starts[row]; at < columns.starts[row + 1]; ++at)
      list(columns.blocks[at].first);
    std::for_each(half.indices + indptr[row], half.indices + indptr[row + 1], list);
    sum.indptr[row + 1] = Index(sum.indices.size());
  }
  return sum;
}

void add_transpose(const BlockPattern& half, const double* half_values, const BlockPattern& sum,
                   double* values) {
  const Columns columns(half);
  Indices place(half.rows);
  with_width(half.width, [&](auto width) {
    const std::int64_t area = width * width;
    for (Index row = 0; row < half.rows; ++row) {
      for (Index at = sum.indptr[row]; at < sum.indptr[row + 1]; ++at) place[sum.indices[at]] = at;
      std::fill(values + sum.indptr[row] * area, values + sum.indptr[row + 1] * area, 0.0);
      const auto add = [&](Index column, Index at, Index down, Index across) {
        for (Index a = 0; a < width; ++a)
          for (Index b = 0; b < width; ++b)
            values[place[column] * area + a * width + b] +=
                half_values[at * area + a * down + b * across];
      };
      for (Index at = half.indptr[row]; at < half.indptr[row + 1]; ++at)
        add(half.indices[at], at, width, 1);
      for (Index at = columns.starts[row]; at < columns.starts[row + 1]; ++at)
        add(columns.blocks[at].first, columns.blocks[at].second, 1, width);
    }
  });
}

void scale_blocks(const BlockPattern& matrix, double* values, const double* scales, int threads) {
  parallel_for(matrix.rows, 1000, threads, [&](std::int64_t begin, std::int64_t end) {
    with_width(matrix.width, [&](auto width) {
      const std::int64_t area = width * width;
      for (auto row = begin; row < end; ++row)
        for (Index at = matrix.indptr[row]; at < matrix.indptr[row + 1]; ++at) {
          const double *left = scales + row * area, *right = scales + matrix.indices[at] * area;
          double *block = values + at * area, halfway[kMaxBlockSide * kMaxBlockSide];
          const auto multiply = [&](const double* first, Index down, Index across,
                                    const double* second, double* product) {
            for (Index a = 0; a < width; ++a)
              for (Index b = 0; b < width; ++b) {
                double sum = 0;
                for (Index k = 0; k < width; ++k)
                  sum += first[a * down + k * across] * second[k * width + b];
                product[a * width + b] = sum;
              }
          };
          multiply(block, width, 1, right, halfway);
          multiply(left, 1, width, halfway, block);
        }
    });
  });
}

Indices seed_aggregates(const BlockPattern& links) {
  Indices owners(links.rows, -1);
  for (Index node = 0, count = 0; node < links.rows; ++node) {
    const Index* first = links.indices + links.indptr[node];
    const Index* last = links.indices + links.indptr[node + 1];
    const auto is_free = [&](Index other) { return owners[other] < 0; };
    if (first == last || !is_free(node) || !std::all_of(first, last, is_free)) continue;
    std::for_each(first, last, [&](Index other) { owners[other] = count; });
    owners[node] = count++;
  }
  return owners;
}

}  // namespace psqn
