#include "tape/cpu/scatter_plan.h"

#include <algorithm>

namespace psqn {
namespace {

// Of clearing one entry of a buffer and adding it to `out`, in the units of Program::cost.
constexpr std::int64_t kBufferEntryCost = 12;

std::vector<ScatterPart> split(const std::vector<Range>& spans, int parts) {
  std::vector<ScatterPart> plan;
  Range taken = {};
  for (int p = 0; p < parts; ++p) {
    ScatterPart part = {part_range(spans.size(), p, parts), taken, {}};
    for (std::int64_t tile = part.tiles.begin; tile < part.tiles.end; ++tile) {
      if (overlap(spans[tile], part.taken)) part.buffered = hull(part.buffered, spans[tile]);
      taken = hull(taken, spans[tile]);
    }
    plan.push_back(part);
  }
  return plan;
}

}  // namespace

std::vector<Range> tile_spans(const std::int32_t* table, std::int64_t rows, std::int64_t count) {
  if (rows == 0) return {};
  std::vector<Range> spans(count_tiles(count));
  const auto find_span = PSQN_DISPATCH(span_of);
  for (std::int64_t row = 0; row < rows; ++row)
    for (std::int64_t first = 0; first < count; first += kTile) {
      Range& span = spans[first / kTile];
      span = hull(span, find_span(table + row * count + first, std::min(kTile, count - first)));
    }
  return spans;
}

std::vector<ScatterPart> plan_scatter(const std::vector<Range>& spans, int parts,
                                      std::int64_t tile_cost) {
  for (;; parts = (parts + 1) / 2) {
    std::vector<ScatterPart> plan = split(spans, parts);
    std::int64_t buffered = 0;
    for (const ScatterPart& part : plan) buffered += length(part.buffered);
    if (buffered * kBufferEntryCost <= tile_cost * std::int64_t(spans.size())) return plan;
  }
}

}  // namespace psqn
