// Forward and backward substitution, which memory traffic limits.
#include "common/parallel.h"
#include "sparse/lanes.h"
#include "sparse/ldlt/plan.h"

namespace psqn::PSQN_SIMD {
namespace {

using Panel = LdltPlan::Panel;

// Up to this width, scalars beat vectors that are mostly empty.
constexpr Index kNarrow = 4;
constexpr Index kMostVectors = 8;

template <Index kWidth, typename T>
void forward_narrow(const Panel& panel, const Index* rows, const T* entries, T* x) {
  T own[kWidth];
  PSQN_UNROLL
  for (Index a = 0; a < kWidth; ++a) {
    own[a] = x[panel.first + a];
    PSQN_UNROLL
    for (Index k = 0; k < a; ++k) own[a] -= *entries++ * own[k];
    x[panel.first + a] = own[a];
  }
  for (Index at = 0; at < panel.below; ++at, entries += kWidth) {
    T sum = entries[0] * own[0];
    PSQN_UNROLL
    for (Index k = 1; k < kWidth; ++k) sum += entries[k] * own[k];
    x[rows[at]] -= sum;
  }
}

template <typename T>
void forward(const LdltPlan& plan, const Panel& panel, const T* lower, T* x) {
  constexpr Index kL = kLanes<T>;
  const Index *rows = plan.rows_below(panel), width = panel.width;
  const T* entries = lower + panel.triangle;
  if (width <= kNarrow)
    return with_constant<kNarrow>(width,
                                  [&](auto it) { forward_narrow<it()>(panel, rows, entries, x); });
  // Zeros beyond the width cancel whatever a vector reads past the end of a row.
  alignas(64) T own[kMaxPanelWidth];
  store(own + (vectors_for<T>(width) - 1) * kL, Vector<T>{});
  for (Index a = 0; a < width; entries += a++) {
    Vector<T> sums = {};
    Index k = 0;
    for (; k + kL <= a; k += kL) sums += load(entries + k) * load(own + k);
    T value = x[panel.first + a] - sum_lanes<T>(sums);
    PSQN_UNROLL
    for (Index lane = 0; lane < kL - 1; ++lane) {
      if (k + lane >= a) break;
      value -= entries[k + lane] * own[k + lane];
    }
    x[panel.first + a] = own[a] = value;
  }
  for (Index first = 0; first < width; first += kMostVectors * kL)
    with_constant<kMostVectors>(vectors_for<T>(width - first), [&](auto constant) {
      constexpr Index kVectors = constant();
      Vector<T> known[kVectors];
      PSQN_UNROLL
      for (Index v = 0; v < kVectors; ++v) known[v] = load(own + first + v * kL);
      const T* row = entries + first;
      for (Index at = 0; at < panel.below; ++at, row += width) {
        Vector<T> sums = load(row) * known[0];
        PSQN_UNROLL
        for (Index v = 1; v < kVectors; ++v) sums += load(row + v * kL) * known[v];
        x[rows[at]] -= sum_lanes<T>(sums);
      }
    });
}

// Rows are taken from the last to the first, so that the whole factor is read in one direction.
template <typename T>
void backward(const LdltPlan& plan, const Panel& panel, const T* lower, const T* pivots, T* x) {
  constexpr Index kL = kLanes<T>;
  const Index *rows = plan.rows_below(panel), width = panel.width;
  const T* entries = lower + panel.rectangle();
  alignas(64) T taken[kMaxPanelWidth];
  for (Index first = 0; first < width; first += kMostVectors * kL)
    with_constant<kMostVectors>(vectors_for<T>(width - first), [&](auto constant) {
      constexpr Index kVectors = constant();
      Vector<T> even[kVectors] = {}, odd[kVectors] = {};
      const auto add = [&](auto& sums, std::int64_t at) {
        const T *row = entries + at * width + first, known = x[rows[at]];
        PSQN_UNROLL
        for (Index v = 0; v < kVectors; ++v) sums[v] += known * load(row + v * kL);
      };
      Index at = panel.below;
      for (; at >= 2; at -= 2) add(even, at - 1), add(odd, at - 2);
      if (at == 1) add(even, 0);
      PSQN_UNROLL
      for (Index v = 0; v < kVectors; ++v) store(taken + first + v * kL, even[v] + odd[v]);
    });
  // What a row's last vector adds to the spare lanes is never read.
  for (Index a = width - 1; a >= 0; entries -= a--) {
    const T value = x[panel.first + a] / pivots[panel.first + a] - taken[a];
    x[panel.first + a] = value;
    for (Index k = 0; k < a; k += kL)
      store(taken + k, load(taken + k) + value * load(entries - a + k));
  }
}

// Each part has a vector of its own, in which it also sums what it takes from the trunk's rows.
template <typename T>
void solve_one(const LdltPlan& plan, const T* lower, const T* pivots, const T* rhs, T* solution,
               T* vectors, int threads) {
  const Schedule& schedule = plan.solve_schedule;
  const auto& panels = plan.panels;
  const Index* variables = plan.variables.data();
  const auto for_each_part = [&](auto&& body) {
    parallel_for(schedule.parts, 1, threads, [&](std::int64_t begin, std::int64_t end) {
      [[maybe_unused]] const FlushSubnormals flushing;
      for (auto part = begin; part < end; ++part) body(part, vectors + part * plan.size);
    });
  };
  const auto for_each_trunk_column = [&](auto&& body) {
    for (Index at : schedule.trunk)
      for (Index column = panels[at].first; column < panels[at + 1].first; ++column) body(column);
  };
  for_each_part([&](Index part, T* x) {
    for_each_trunk_column(
        [&](Index column) { x[column] = part == 0 ? rhs[variables[column]] : 0; });
    for (const Schedule::Branch& branch : schedule.branches) {
      if (branch.part != part) continue;
      for (Index at = panels[branch.begin].first; at < panels[branch.end].first; ++at)
        x[at] = rhs[variables[at]];
      for (Index at = branch.begin; at < branch.end; ++at) forward(plan, panels[at], lower, x);
    }
  });
  for (std::int64_t part = 1; part < schedule.parts; ++part)
    for_each_trunk_column(
        [&](Index column) { vectors[column] += vectors[part * plan.size + column]; });
  for (Index at : schedule.trunk) forward(plan, panels[at], lower, vectors);
  for (auto at = schedule.trunk.rbegin(); at != schedule.trunk.rend(); ++at)
    backward(plan, panels[*at], lower, pivots, vectors);
  for_each_part([&](Index part, T* x) {
    if (part > 0) for_each_trunk_column([&](Index column) { x[column] = vectors[column]; });
    for (auto branch = schedule.branches.rbegin(); branch != schedule.branches.rend(); ++branch) {
      if (branch->part != part) continue;
      for (Index at = branch->end - 1; at >= branch->begin; --at)
        backward(plan, panels[at], lower, pivots, x);
    }
  });
  for (const Schedule::Branch& branch : schedule.branches) {
    const T* x = vectors + std::int64_t(branch.part) * plan.size;
    for (Index at = panels[branch.begin].first; at < panels[branch.end].first; ++at)
      solution[variables[at]] = x[at];
  }
  for_each_trunk_column([&](Index column) { solution[variables[column]] = vectors[column]; });
}

}  // namespace

template <typename T>
void solve_ldlt(const LdltPlan& plan, const T* lower, const T* pivots, const T* rhs, T* solution,
                std::int64_t count, int threads) {
  const std::int64_t size = plan.size, room = plan.solve_schedule.parts * size;
  // Many vectors are shared out whole.
  const int parts = plan.solve_schedule.parts > 1 ? count_parts(count, 1, threads) : 1;
  const Scratch<T> vectors(parts * room);
  parallel_parts(parts, [&](int part) {
    const Range range = part_range(count, part, parts);
    for (auto at = range.begin; at < range.end; ++at)
      solve_one(plan, lower, pivots, rhs + at * size, solution + at * size,
                vectors.data() + part * room, parts > 1 ? 1 : threads);
  });
}

template void solve_ldlt(const LdltPlan&, const float*, const float*, const float*, float*,
                         std::int64_t, int);
template void solve_ldlt(const LdltPlan&, const double*, const double*, const double*, double*,
                         std::int64_t, int);

}  // namespace psqn::PSQN_SIMD
