#include "sparse/block_inverse.h"

#include <atomic>

#include "common/parallel.h"
#include "sparse/small_cholesky.h"

namespace psqn {

BlockInverse::BlockInverse(const Pattern& pattern, Index max_width)
    : indptr_(pattern.indptr, pattern.indptr + pattern.size + 1),
      bounds_(variable_runs(pattern, max_width)),
      offsets_{0} {
  require(max_width <= kMaxBlockWidth, "max_width is too large");
  for (std::size_t block = 1; block < bounds_.size(); ++block) {
    const Index width = bounds_[block] - bounds_[block - 1];
    offsets_.push_back(offsets_.back() + width * width);
  }
}

template <typename T>
bool BlockInverse::invert(const T* values, T* inverse, int threads) const {
  std::atomic<bool> definite = true;
  parallel_for(bounds_.size() - 1, 1000, threads, [&](std::int64_t begin, std::int64_t end) {
    T factor[triangle(kMaxBlockWidth)];
    for (auto block = begin; block < end; ++block) {
      const Index width = bounds_[block + 1] - bounds_[block];
      if (!factor_block(width, &indptr_[bounds_[block]], values, factor)) {
        definite = false;
        return;
      }
      for (Index i = 0; i < width; ++i) {
        T* row = inverse + offsets_[block] + i * width;
        for (Index j = 0; j < width; ++j) row[j] = T(i == j);
        solve_lower(width, factor, row);
        solve_upper(width, factor, row);
      }
    }
  });
  return definite;
}

template bool BlockInverse::invert(const float*, float*, int) const;
template bool BlockInverse::invert(const double*, double*, int) const;

}  // namespace psqn
