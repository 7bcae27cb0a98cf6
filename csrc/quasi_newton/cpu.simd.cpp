#include "quasi_newton/cpu.h"

#include <type_traits>

#include "quasi_newton/cpu_teams.h"
#include "quasi_newton/dense.h"
#include "quasi_newton/limited_memory.h"

namespace psqn::PSQN_SIMD {

using namespace quasi_newton;

namespace {

// Products are unrolled up to a tetrahedron in three dimensions. Updates are slow to compile, so
// they are unrolled only while an element is too short to fill an AVX-512 register of doubles.
// Unrolling is most of the package's build, so it is spared where it hardly serves: on x86 without
// AVX2, which is rare, and in AVX-512's updates, which can use those of AVX2.
#if PSQN_WITH_X86_LEVELS && !defined(__AVX2__)
constexpr int kLargestUnrolledProduct = 0, kLargestUnrolledUpdate = 0;
#else
constexpr int kLargestUnrolledProduct = 12, kLargestUnrolledUpdate = 7;
#endif
constexpr bool kBorrowsUpdates = PSQN_WITH_X86_LEVELS && kVectorBytes == 64;

// Calls body(team, scratch) with the team that suits elements of k variables.
template <int LargestUnrolled, int K = 1, typename T, typename Body>
void with_team(std::int64_t k, Schedule<T>& schedule, int part, Body body) {
  if constexpr (K <= LargestUnrolled) {
    if (k != K) return with_team<LargestUnrolled, K + 1>(k, schedule, part, body);
    T scratch[kScratchVectors * K];
    body(Unrolled<K>{}, scratch);
  } else {
    T* scratch = schedule.shares[part].scratch.data();
    const int team_size = int(schedule.partial_sums.size());
    if (team_size > 1)
      body(Threaded{k, team_size, schedule.partial_sums.data()}, scratch);
    else
      body(Vectorised{{0, k}}, scratch);
  }
}

template <typename T>
void add_buffers(const Schedule<T>& schedule, std::int64_t size, T* out) {
  const int parts = int(schedule.shares.size());
  parallel_for(size, kGrain, parts, [&](std::int64_t begin, std::int64_t end) {
    for (int part = 1; part < parts; ++part) {
      const Range held = schedule.shares[part].variables;
      const T* sums = schedule.shares[part].sums.data();
      Vectorised{{std::max(begin, held.begin), std::min(end, held.end)}}.each(
          [=](std::int64_t i) PSQN_INLINE { out[i] += sums[i - held.begin]; });
    }
  });
}

}  // namespace

template <typename Elements, typename T>
void add_product(const Elements& batch, Schedule<T>& schedule, const T* v, T* out) {
  parallel_parts(int(schedule.shares.size()), [&](int part) {
    auto& share = schedule.shares[part];
    std::fill(share.sums.begin(), share.sums.end(), T(0));
    const auto multiply_share = [&](auto team, T* scratch) PSQN_INLINE {
      const Elements elements = batch;  // A copy, which no store can alias.
      const Range run = share.elements, held = share.variables;
      const std::int64_t k = team.size();
      T *x = scratch, *result = x + k, *sums = part == 0 ? out : share.sums.data();
      for (std::int64_t element = run.begin; element < run.end; ++element) {
        gather(team, elements, element, v, x);
        elements.multiply(team, element, x, result);
        // One by one, as an element may hold a variable twice.
        const std::int32_t* index = elements.index + element * k;
        for (std::int64_t i = 0; i < k; ++i)
          sums[std::min<std::int64_t>(index[i], held.end) - held.begin] += result[i];
      }
    };
    with_team<kLargestUnrolledProduct>(batch.k, schedule, part, multiply_share);
  });
  add_buffers(schedule, batch.size, out);
}

template <typename Elements, typename T>
void update(const Elements& batch, Schedule<T>& schedule, const Secant<T>& secant) {
  if constexpr (kBorrowsUpdates)
    if (batch.k <= kLargestUnrolledUpdate) return avx2::update(batch, schedule, secant);
  parallel_parts(int(schedule.shares.size()), [&](int part) {
    const Range run = schedule.shares[part].elements;
    const auto update_share = [&](auto team, T* scratch) PSQN_INLINE {
      const Elements elements = batch;
      for (std::int64_t element = run.begin; element < run.end; ++element)
        elements.update(team, element, secant, scratch);
    };
    with_team<kBorrowsUpdates ? 0 : kLargestUnrolledUpdate>(batch.k, schedule, part, update_share);
  });
}

#define PSQN_INSTANTIATE(Elements, T)                                        \
  template void add_product(const Elements<T>&, Schedule<T>&, const T*, T*); \
  template void update(const Elements<T>&, Schedule<T>&, const Secant<T>&);

PSQN_INSTANTIATE(Dense, float)
PSQN_INSTANTIATE(Dense, double)
PSQN_INSTANTIATE(LimitedMemory, float)
PSQN_INSTANTIATE(LimitedMemory, double)

}  // namespace psqn::PSQN_SIMD
