#include "sparse/multigrid/block_rows.h"

#include "common/parallel.h"
#include "sparse/lanes.h"

namespace psqn::PSQN_SIMD {
namespace {

// A row of a block is one vector. Its spare lanes hold what follows in memory, and are not summed.
template <Index kHeight, Index kWide>
void multiply_rows(const BlockPattern matrix, const float* values, const float* vector,
                   float* product, Range rows) {
  using V = typename VectorOf<float, kWide * sizeof(float)>::Type;
  const std::int64_t width = matrix.width;
  const Index spare = Index((kWide - 1) / width);
  const Index safe_blocks = matrix.count() - spare, safe_columns = matrix.columns - spare;
  for (auto row = rows.begin; row < rows.end; ++row) {
    V sums[kHeight] = {};
    float tails[kHeight] = {};
    for (Index at = matrix.indptr[row]; at < matrix.indptr[row + 1]; ++at) {
      const Index column = matrix.indices[at];
      const float *block = values + at * width * kHeight, *known = vector + column * width;
      if (__builtin_expect(at >= safe_blocks || column >= safe_columns, false)) {
        for (Index a = 0; a < kHeight; ++a)
          for (Index b = 0; b < width; ++b) tails[a] += block[a * width + b] * known[b];
        continue;
      }
      V right, left;
      std::memcpy(&right, known, sizeof right);
      PSQN_UNROLL
      for (Index a = 0; a < kHeight; ++a) {
        std::memcpy(&left, block + a * width, sizeof left);
        sums[a] += left * right;
      }
    }
    PSQN_UNROLL
    for (Index a = 0; a < kHeight; ++a) {
      float sum = tails[a];
      PSQN_UNROLL
      for (Index b = 0; b < kWide; ++b)
        if (b < width) sum += sums[a][b];
      product[row * kHeight + a] = sum;
    }
  }
}

// Gustavson's (1978) product, row by row. `place` finds a column within the row being summed.
// Each side of the blocks is an Index, or a Constant that lets the loops unroll.
template <typename Height, typename Depth, typename Width>
void sum_rows(const BlockPattern left, const double* __restrict left_values,
              const BlockPattern right, const double* __restrict right_values,
              const BlockPattern product, double* __restrict values, Index* place, Range rows,
              Height height, Depth depth, Width width) {
  const std::int64_t area = height * width;
  for (auto row = rows.begin; row < rows.end; ++row) {
    const Index first = product.indptr[row], end = product.indptr[row + 1];
    for (Index at = first; at < end; ++at) place[product.indices[at]] = at;
    std::fill(values + first * area, values + end * area, 0.0);
    for (std::int64_t at = left.indptr[row]; at < left.indptr[row + 1]; ++at) {
      const double* factors = left_values + at * height * depth;
      const Index middle = left.indices[at];
      for (std::int64_t it = right.indptr[middle]; it < right.indptr[middle + 1]; ++it) {
        const double* block = right_values + it * depth * width;
        double* target = values + place[right.indices[it]] * area;
        const auto add = [&](auto lanes, Index column) {
          using V = typename VectorOf<double, lanes() * sizeof(double)>::Type;
          for (Index a = 0; a < height; ++a) {
            V sum, term;
            std::memcpy(&sum, target + a * width + column, sizeof sum);
            for (Index k = 0; k < depth; ++k) {
              std::memcpy(&term, block + k * width + column, sizeof term);
              sum += factors[a * depth + k] * term;
            }
            std::memcpy(target + a * width + column, &sum, sizeof sum);
          }
        };
        for (Index column = 0; column + 4 <= width; column += 4) add(Constant<4>(), column);
        if (width & 2) add(Constant<2>(), width & ~3);
        if (width & 1) add(Constant<1>(), width - 1);
      }
    }
  }
}

}  // namespace

void multiply_by_vector(const BlockPattern& matrix, const float* values, const float* vector,
                        float* product, int threads) {
  const int parts = count_parts(matrix.value_count(), 100'000, threads);
  parallel_parts(parts, [&](int part) {
    [[maybe_unused]] const FlushSubnormals flushing;
    const Range rows = part_range(matrix.rows, part, parts);
    with_constant<kMaxBlockSide>(matrix.height, [&](auto height) {
      const auto run = matrix.width <= 4 ? multiply_rows<height(), 4> : multiply_rows<height(), 8>;
      run(matrix, values, vector, product, rows);
    });
  });
}

void multiply_by_matrix(const BlockPattern& left, const double* left_values,
                        const BlockPattern& right, const double* right_values,
                        const BlockPattern& product, double* values, int threads) {
  const int parts = count_parts(left.value_count(), 20'000, threads);
  std::vector<Indices> places(parts, Indices(product.columns));
  parallel_parts(parts, [&](int part) {
    const auto sum = [&](auto height, auto depth, auto width) {
      if (height != left.height || depth != left.width || width != right.width) return false;
      sum_rows(left, left_values, right, right_values, product, values, places[part].data(),
               part_range(left.rows, part, parts), height, depth, width);
      return true;
    };
    // Those of a scalar field, and of a solid with its six rigid motions.
    constexpr Constant<1> one;
    constexpr Constant<3> three;
    constexpr Constant<6> six;
    sum(one, one, one) || sum(three, three, three) || sum(three, three, six) ||
        sum(six, three, six) || sum(six, six, six) || sum(left.height, left.width, right.width);
  });
}

}  // namespace psqn::PSQN_SIMD
