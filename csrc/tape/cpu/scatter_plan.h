// Shares a scatter between threads without atomics.
//
// A thread adds straight into `out` wherever no earlier thread reaches, and elsewhere into a
// private buffer. On a mesh with a local numbering, that buffer covers only the seam.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "common/parallel.h"
#include "common/simd.h"

namespace psqn {

// Threads split the elements by whole tiles; a tile is a whole number of blocks.
inline constexpr std::int64_t kTile = 128;

inline std::int64_t count_tiles(std::int64_t elements) { return (elements + kTile - 1) / kTile; }

// The smallest range that holds all the values, of which there is at least one.
PSQN_DECLARE_SIMD(Range span_of(const std::int32_t* values, std::int64_t count);)

// For each tile, the range that its entries in a [rows, count] table span.
std::vector<Range> tile_spans(const std::int32_t* table, std::int64_t rows, std::int64_t count);

inline std::int64_t length(Range range) { return range.end - range.begin; }

inline Range hull(Range a, Range b) {
  if (length(a) == 0 || length(b) == 0) return length(a) == 0 ? b : a;
  return {std::min(a.begin, b.begin), std::max(a.end, b.end)};
}

inline bool overlap(Range a, Range b) { return a.begin < b.end && b.begin < a.end; }

struct ScatterPart {
  Range tiles;
  Range taken;     // The slots that earlier parts may write.
  Range buffered;  // The slots of the tiles that overlap those.
};

// At most `parts` parts: fewer if the buffers would cost more than the threads save.
std::vector<ScatterPart> plan_scatter(const std::vector<Range>& spans, int parts,
                                      std::int64_t tile_cost);

}  // namespace psqn
