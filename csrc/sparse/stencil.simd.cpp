#include "sparse/stencil.h"

#include "common/parallel.h"
#include "sparse/lanes.h"

namespace psqn::PSQN_SIMD {

void multiply_bands(const Stencil& stencil, const float* bands, const float* vector, float* product,
                    int threads) {
  constexpr std::int64_t kTile = 1024;  // Rows whose sums stay in the first cache.
  const std::int64_t size = stencil.size();
  const Indices& offsets = stencil.offsets();
  const auto add = [](float* __restrict sums, const float* a, const float* b, std::int64_t count) {
    for (std::int64_t at = 0; at < count; ++at) sums[at] += a[at] * b[at];
  };
  parallel_for(size, 20'000, threads, [&](std::int64_t begin, std::int64_t end) {
    [[maybe_unused]] const FlushSubnormals flushing;
    for (auto first = begin; first < end; first += kTile) {
      const std::int64_t last = std::min(first + kTile, end);
      for (auto row = first; row < last; ++row) product[row] = bands[row] * vector[row];
      for (std::size_t k = 1; k < offsets.size(); ++k) {
        const float* band = bands + k * size;
        const std::int64_t offset = offsets[k], low = std::max(first, offset);
        if (first + offset < size)
          add(product + first, band + first, vector + first + offset,
              std::min(last, size - offset) - first);
        add(product + low, band + low - offset, vector + low - offset, last - low);
      }
    }
  });
}

}  // namespace psqn::PSQN_SIMD
