// Static parallel loops. The split depends only on the arguments, so results repeat bit for bit.
//
// torch's wheels load OpenMP under its usual name, so these loops run on torch's own threads.
#pragma once

#include <algorithm>
#include <cstdint>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace psqn {

struct Range {
  std::int64_t begin, end;
};

// How many parts to split `work` into, so that each has at least `grain` of it.
inline int count_parts(std::int64_t work, std::int64_t grain, int threads) {
  return int(std::clamp<std::int64_t>(work / grain, 1, std::max(threads, 1)));
}

inline Range part_range(std::int64_t count, int part, int parts) {
  return {count * part / parts, count * (part + 1) / parts};
}

// Calls body(part) for each part, a thread for each. The body must not throw.
template <typename Body>
void parallel_parts(int parts, Body&& body) {
  if (parts == 1) return void(body(0));
#ifdef _OPENMP
  // A team smaller than torch's would make libgomp end the spare threads, and restart them later.
#pragma omp parallel for schedule(static, 1) num_threads(std::max(parts, omp_get_max_threads()))
#endif
  for (int part = 0; part < parts; ++part) body(part);
}

// Calls body(begin, end) on ranges that cover [0, count), each of at least `grain` items.
template <typename Body>
void parallel_for(std::int64_t count, std::int64_t grain, int threads, Body&& body) {
  const int parts = count_parts(count, grain, threads);
  parallel_parts(parts, [&](int part) {
    const Range range = part_range(count, part, parts);
    body(range.begin, range.end);
  });
}

}  // namespace psqn
