// The CPU kernels. `Elements` is Dense<T> or LimitedMemory<T>.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "common/parallel.h"
#include "common/simd.h"
#include "quasi_newton/element.h"

namespace psqn::quasi_newton {

// Multiply-adds that pay for waking a thread: some ten microseconds of work.
inline constexpr std::int64_t kGrain = 1 << 15;

// How a batch is divided among threads, with their scratch memory.
template <typename T>
struct Schedule {
  // A run of elements. Every share but the first adds its products into a buffer of its own, so
  // that no two threads write to one place and the order of the sums is fixed.
  struct Share {
    Range elements;
    Range variables;      // those that the elements hold, the padding apart
    std::vector<T> sums;  // one for each of the variables, and one for the padding
    std::vector<T> scratch;
  };

  int threads = 0;
  std::vector<Share> shares;
  // One for each thread that works on the same element. If several do, there is one share.
  std::vector<Two<double>> partial_sums;

  Schedule() = default;

  Schedule(const Batch<T>& batch, std::int64_t element_cost, int threads) : threads(threads) {
    // A buffer may be as long as the vector, and must cost less than the share's products.
    const std::int64_t parts = std::min<std::int64_t>(
        batch.count, count_parts(batch.count * element_cost, kGrain + batch.size / 2, threads));
    // Threads on one element meet after every pass over it, so it has to be much larger.
    const int team_size = count_parts(element_cost, 8 * kGrain, threads);
    partial_sums.resize(team_size > parts ? team_size : 1);
    shares.resize(team_size > parts ? 1 : parts);
    for (std::size_t part = 0; part < shares.size(); ++part) {
      Share& share = shares[part];
      share.elements = part_range(batch.count, int(part), int(shares.size()));
      share.variables = part == 0 ? Range{0, batch.size} : variables_of(batch, share.elements);
      if (part > 0) share.sums.resize(share.variables.end - share.variables.begin + 1);
      share.scratch.resize(kScratchVectors * batch.k);
    }
  }

 private:
  static Range variables_of(const Batch<T>& batch, Range elements) {
    Range found{batch.size, 0};
    for (std::int64_t i = elements.begin * batch.k; i < elements.end * batch.k; ++i) {
      const std::int64_t variable = batch.index[i];
      if (variable != batch.size)
        found = {std::min(found.begin, variable), std::max(found.end, variable + 1)};
    }
    return {std::min(found.begin, found.end), found.end};
  }
};

}  // namespace psqn::quasi_newton

namespace psqn {

PSQN_DECLARE_SIMD(
    template <typename Elements, typename T>
    void add_product(const Elements&, quasi_newton::Schedule<T>&, const T* v, T* out);

    template <typename Elements, typename T>
    void update(const Elements&, quasi_newton::Schedule<T>&, const quasi_newton::Secant<T>&);)

}  // namespace psqn
