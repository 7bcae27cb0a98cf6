#include "sparse/symmetric_product.h"

#include <algorithm>

#include "common/parallel.h"

namespace psqn {

SymmetricProduct::SymmetricProduct(const Pattern& pattern, int threads)
    : size_(pattern.size), nnz_(pattern.nnz()) {
  // Each further stripe may cost a pass over a whole vector, which its entries must pay for.
  const int parts = count_parts(nnz_, std::max(12'000, size_ / 2), threads);
  stripes_.push_back({});
  for (Index row = 0, width; row < size_; row += width) {
    const Index first_value = pattern.indptr[row], strip = Index(strips_.size());
    if (first_value >= std::int64_t(nnz_) * std::int64_t(stripes_.size()) / parts)
      stripes_.push_back({strip, strip, row, row, Index(columns_.size()), first_value});
    width = 1;
    while (width < kMaxStripWidth && row + width < size_ &&
           pattern.continues_row_above(row + width))
      ++width;
    const Index* end = pattern.indices + pattern.indptr[row + 1];
    columns_.insert(columns_.end(), pattern.indices + first_value + width, end);
    strips_.push_back({width, pattern.length(row) - width});
    Stripe& stripe = stripes_.back();
    stripe.end_strip = strip + 1;
    stripe.reach = std::max(stripe.reach, end[-1] + 1);
  }
}

template <typename T>
void SymmetricProduct::multiply(const T* values, const T* vector, T* product, T* scratch,
                                int threads) const {
  const std::int64_t count = stripes_.size();
  const auto sum_of = [&](std::int64_t part) {
    return part == 0 ? product : scratch + (part - 1) * size_;
  };
  parallel_for(count, 1, threads, [&](std::int64_t begin, std::int64_t end) {
    for (auto part = begin; part < end; ++part) {
      const Stripe& stripe = stripes_[part];
      T* sum = sum_of(part);
      std::fill(sum + stripe.row, sum + stripe.reach, T(0));
      PSQN_DISPATCH(add_stripe<T>)(stripe, strips_.data(), columns_.data(), values, vector, sum);
    }
  });
  if (count == 1) return;
  const std::int64_t shared = stripes_[1].row;
  parallel_for(size_ - shared, 8'000, threads, [&](std::int64_t begin, std::int64_t end) {
    begin += shared, end += shared;
    std::fill(product + std::clamp<std::int64_t>(stripes_[0].reach, begin, end), product + end,
              T(0));
    for (std::int64_t part = 1; part < count; ++part) {
      const T* sum = sum_of(part);
      const auto last = std::min<std::int64_t>(end, stripes_[part].reach);
      for (auto row = std::max<std::int64_t>(begin, stripes_[part].row); row < last; ++row)
        product[row] += sum[row];
    }
  });
}

template void SymmetricProduct::multiply(const float*, const float*, float*, float*, int) const;
template void SymmetricProduct::multiply(const double*, const double*, double*, double*, int) const;

}  // namespace psqn
