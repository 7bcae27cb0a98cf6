#include "sparse/multigrid/gauss_seidel.h"

#include "sparse/lanes.h"

namespace psqn::PSQN_SIMD {
namespace {

using Sweep = GaussSeidel::Sweep;

// A node's entries are one vector. In `known` its spare lanes are zero, and in `taken` unused.
template <Index kWidth, Sweep kSweep>
void sweep_rows(const GaussSeidel& matrix, float* x, float* r) {
  constexpr Index kWide = kWidth <= 2 ? kWidth : kWidth <= 4 ? 4 : 8;
  using V = typename VectorOf<float, kWide * sizeof(float)>::Type;
  const std::int64_t rows = matrix.rows();
  const Scratch<float> memory(2 * rows * kWide);
  V *known = reinterpret_cast<V*>(memory.data()), *taken = known + rows;
  std::fill_n(memory.data(), 2 * rows * kWide, 0.0f);
  if (kSweep != Sweep::backward)
    for (std::int64_t row = 0; row < rows; ++row)
      std::memcpy(known + row, x + row * kWidth, kWidth * sizeof(float));
  const Index* columns = matrix.indices.data();
  // sum += factor * (row `a` of a block)
  const auto add_row = [values = matrix.values.data()](V& sum, const auto& factor, std::int64_t at,
                                                       Index a) {
    V entries;
    std::memcpy(&entries, values + (at * kWidth + a) * kWidth, sizeof entries);
    sum += factor * entries;
  };

  for (std::int64_t count = 0; count < rows; ++count) {
    const std::int64_t row = kSweep == Sweep::backward ? rows - 1 - count : count;
    const Index first = matrix.indptr[row], end = matrix.indptr[row + 1];
    V sums[kWidth] = {};
    for (Index step = first; step < end; ++step) {
      const Index at = kSweep == Sweep::backward ? first + end - 1 - step : step;
      PSQN_UNROLL
      for (Index a = 0; a < kWidth; ++a) add_row(sums[a], known[columns[at]], at, a);
    }
    float *own = x + row * kWidth, *side = r + row * kWidth;
    V solved = {};
    PSQN_UNROLL
    for (Index a = 0; a < kWidth; ++a) {
      float beside = kSweep == Sweep::backward ? 0 : taken[row][a];
      PSQN_UNROLL
      for (Index b = 0; b < kWidth; ++b) beside += sums[a][b];
      if (kSweep == Sweep::multiply)
        side[a] = (solved[a] = own[a]) + beside;
      else
        solved[a] = own[a] = side[a] - beside;
    }
    if (kSweep == Sweep::backward) known[row] = solved;
    for (Index at = first; at < end; ++at) {
      V sum = taken[columns[at]];
      PSQN_UNROLL
      for (Index a = 0; a < kWidth; ++a) add_row(sum, float(solved[a]), at, a);
      taken[columns[at]] = sum;
    }
  }
  if (kSweep == Sweep::backward)
    for (std::int64_t row = 0; row < rows; ++row)
      for (Index a = 0; a < kWidth; ++a) r[row * kWidth + a] = -taken[row][a];
}

}  // namespace

void sweep(const GaussSeidel& matrix, Sweep kind, float* x, float* r) {
  [[maybe_unused]] const FlushSubnormals flushing;
  with_constant<kMaxBlockSide>(matrix.width, [&](auto width) {
    const auto run = kind == Sweep::multiply   ? sweep_rows<width(), Sweep::multiply>
                     : kind == Sweep::backward ? sweep_rows<width(), Sweep::backward>
                                               : sweep_rows<width(), Sweep::forward>;
    run(matrix, x, r);
  });
}

}  // namespace psqn::PSQN_SIMD
