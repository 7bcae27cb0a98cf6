#include "tape/cpu/scatter_plan.h"

namespace psqn::PSQN_SIMD {

Range span_of(const std::int32_t* values, std::int64_t count) {
  std::int32_t low = values[0], high = values[0];
  for (std::int64_t i = 0; i < count; ++i) {
    low = std::min(low, values[i]);
    high = std::max(high, values[i]);
  }
  return {low, std::int64_t(high) + 1};
}

}  // namespace psqn::PSQN_SIMD
