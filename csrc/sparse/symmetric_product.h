// The product of a symmetric matrix with a vector, from the upper triangle alone. Memory traffic
// limits it, so each value is read once, and consecutive rows with equal columns share one list.
#pragma once

#include "common/simd.h"
#include "sparse/pattern.h"

namespace psqn {

inline constexpr Index kMaxStripWidth = 4;

// Consecutive rows that have the same columns to the right of their diagonal block.
struct Strip {
  Index width, column_count;
};

// Consecutive strips, for one thread. It adds to the product's entries in [row, reach).
struct Stripe {
  Index first_strip, end_strip, row, reach, first_column, first_value;
};

class SymmetricProduct {
 public:
  SymmetricProduct(const Pattern& pattern, int threads);

  Index size() const { return size_; }
  Index nnz() const { return nnz_; }
  // The entries of workspace that `multiply` needs.
  std::int64_t scratch_size() const { return std::int64_t(stripes_.size() - 1) * size_; }

  template <typename T>
  void multiply(const T* values, const T* vector, T* product, T* scratch, int threads) const;

 private:
  Index size_, nnz_;
  std::vector<Strip> strips_;
  Indices columns_;
  std::vector<Stripe> stripes_;
};

PSQN_DECLARE_SIMD(template <typename T>
                  void add_stripe(const Stripe& stripe, const Strip* strips, const Index* columns,
                                  const T* values, const T* vector, T* product);)

}  // namespace psqn
