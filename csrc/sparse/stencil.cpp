#include "sparse/stencil.h"

#include <algorithm>

#include "common/parallel.h"

namespace psqn {

std::optional<Stencil> Stencil::of(const Pattern& pattern) {
  // A band in float32 has a third of the bytes of entries with their columns.
  const std::size_t most =
      std::min<std::int64_t>(64, 2L * pattern.nnz() / std::max(pattern.size, 1));
  Stencil stencil;
  Indices& offsets = stencil.offsets_;
  for (Index row = 0; row < pattern.size; ++row)
    for (Index at = pattern.indptr[row]; at < pattern.indptr[row + 1]; ++at) {
      const auto found = std::find(offsets.begin(), offsets.end(), pattern.indices[at] - row);
      stencil.band_of_.push_back(std::uint8_t(found - offsets.begin()));
      if (found != offsets.end()) continue;
      if (offsets.size() == most) return std::nullopt;
      offsets.push_back(pattern.indices[at] - row);
    }
  stencil.size_ = pattern.size;
  stencil.indptr_.assign(pattern.indptr, pattern.indptr + pattern.size + 1);
  return stencil;
}

template <typename T>
void Stencil::fill(const T* values, const T* shift, const T* scales, float* bands,
                   int threads) const {
  const std::int64_t size = size_;
  parallel_for(size, 10'000, threads, [&](std::int64_t begin, std::int64_t end) {
    for (std::size_t band = 1; band < offsets_.size(); ++band)
      std::fill(bands + band * size + begin, bands + band * size + end, 0.0f);
    for (auto row = begin; row < end; ++row) {
      const T scale = scales[row];
      bands[row] = float((values[indptr_[row]] + shift[row]) * scale * scale);
      for (Index at = indptr_[row] + 1; at < indptr_[row + 1]; ++at) {
        const Index band = band_of_[at];
        bands[band * size + row] = float(values[at] * scale * scales[row + offsets_[band]]);
      }
    }
  });
}

template void Stencil::fill(const float*, const float*, const float*, float*, int) const;
template void Stencil::fill(const double*, const double*, const double*, float*, int) const;

}  // namespace psqn
