// Static parallel loops. The split depends only on the arguments, so results repeat bit for bit.
//
// The loops run on the OpenMP runtime that torch has loaded. None is linked, as a second one would
// fight torch's for the cores, or abort the process on macOS.
#pragma once

#include <dlfcn.h>

#include <algorithm>
#include <cstdint>

namespace psqn {

// GCC's entry point to a parallel region, which LLVM's and Intel's runtimes export too.
struct OpenMp {
  void (*parallel)(void (*)(void*), void*, unsigned threads, unsigned flags);
  int (*max_threads)(), (*team_size)(), (*thread)();

  // Null if the process has no runtime. torch must have been imported.
  static const OpenMp* find() {
    static OpenMp found;
    static const bool is_whole = PSQN_WITH_OPENMP && load(found.parallel, "GOMP_parallel") &&
                                 load(found.max_threads, "omp_get_max_threads") &&
                                 load(found.team_size, "omp_get_num_threads") &&
                                 load(found.thread, "omp_get_thread_num");
    return is_whole ? &found : nullptr;
  }

 private:
  template <typename Function>
  static bool load(Function*& function, const char* name) {
    function = reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
    return function != nullptr;
  }
};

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
  const OpenMp* const openmp = OpenMp::find();
  auto share = [&] {
    const int first = openmp ? openmp->thread() : 0, stride = openmp ? openmp->team_size() : 1;
    for (int part = first; part < parts; part += stride) body(part);
  };
  if (!openmp) return share();
  // A team smaller than torch's would make libgomp end the spare threads, and restart them later.
  openmp->parallel([](void* work) { (*static_cast<decltype(share)*>(work))(); }, &share,
                   std::max(parts, openmp->max_threads()), 0);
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
