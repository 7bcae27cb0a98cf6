#include "sparse/symmetric_product.h"

namespace psqn::PSQN_SIMD {
namespace {

// Returns the values of the next strip.
template <int kWidth, typename T>
inline const T* add_strip(Index row, Index count, const Index* columns, const T* __restrict values,
                          const T* __restrict vector, T* __restrict product) {
  T own[kWidth], sum[kWidth] = {};
  const T* tail[kWidth];
  for (int a = 0; a < kWidth; ++a) own[a] = vector[row + a];
  for (int a = 0; a < kWidth; ++a) {
    sum[a] += values[0] * own[a];
    for (int b = a + 1; b < kWidth; ++b) {
      sum[a] += values[b - a] * own[b];
      sum[b] += values[b - a] * own[a];
    }
    tail[a] = values + (kWidth - a);
    values = tail[a] + count;
  }
  for (Index at = 0; at < count; ++at) {
    const Index column = columns[at];
    const T other = vector[column];
    T mirrored = product[column];
    for (int a = 0; a < kWidth; ++a) {
      sum[a] += tail[a][at] * other;
      mirrored += tail[a][at] * own[a];
    }
    product[column] = mirrored;
  }
  for (int a = 0; a < kWidth; ++a) product[row + a] += sum[a];
  return values;
}

}  // namespace

template <typename T>
void add_stripe(const Stripe& stripe, const Strip* strips, const Index* columns, const T* values,
                const T* vector, T* product) {
  static_assert(kMaxStripWidth == 4);
  Index row = stripe.row;
  columns += stripe.first_column;
  values += stripe.first_value;
  for (Index strip = stripe.first_strip; strip < stripe.end_strip; ++strip) {
    const auto [width, count] = strips[strip];
    values = width == 1   ? add_strip<1>(row, count, columns, values, vector, product)
             : width == 2 ? add_strip<2>(row, count, columns, values, vector, product)
             : width == 3 ? add_strip<3>(row, count, columns, values, vector, product)
                          : add_strip<4>(row, count, columns, values, vector, product);
    row += width;
    columns += count;
  }
}

template void add_stripe(const Stripe&, const Strip*, const Index*, const float*, const float*,
                         float*);
template void add_stripe(const Stripe&, const Strip*, const Index*, const double*, const double*,
                         double*);

}  // namespace psqn::PSQN_SIMD
