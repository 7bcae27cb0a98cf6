#include "sparse/elimination.h"

#include <atomic>
#include <memory>

#include "common/parallel.h"
#include "sparse/small_cholesky.h"

namespace psqn::PSQN_SIMD {
namespace {

using Kept = Elimination::Kept;
using Pivot = Elimination::Pivot;
using Update = Elimination::Update;

constexpr std::int64_t kGrain = 30'000;

// Calls body(width), with a compile-time constant for the usual widths so that loops unroll.
template <typename Body>
inline auto with_width(Index width, Body&& body) {
  switch (width) {
    case 1: return body(std::integral_constant<Index, 1>());
    case 2: return body(std::integral_constant<Index, 2>());
    case 3: return body(std::integral_constant<Index, 3>());
    default: return body(width);
  }
}

// Calls body(part, pivot, width) for each pivot, on up to `parts` threads.
template <typename Body>
void for_each_pivot(const Elimination& plan, int parts, Body&& body) {
  parallel_parts(parts, [&](int part) {
    const Range share = part_range(plan.factor_size, part, parts);
    auto pivot = std::partition_point(plan.pivots.begin(), plan.pivots.end(),
                                      [&](const Pivot& p) { return p.factor < share.begin; });
    for (; pivot != plan.pivots.end() && pivot->factor < share.end; ++pivot)
      with_width(pivot->width, [&](auto width) { body(part, *pivot, width); });
  });
}

// Where row `a` of a run goes on after the diagonal block.
inline Index tail_of(const Elimination& plan, Index first, Index width, Index a) {
  return plan.indptr[first + a] + width - a;
}

template <typename T, typename Width>
bool factor_pivot(const Elimination& plan, const Pivot& pivot, Width width,
                  const T* __restrict values, T* __restrict factors) {
  T* lower = factors + pivot.factor;
  if (!factor_block(width, &plan.indptr[pivot.first], values, lower)) return false;
  T* panel = lower + triangle(width);
  for (Index link = pivot.first_link; link < pivot.end_link; ++link) {
    const Kept& other = plan.kept[plan.links[link].kept];
    const T* block = values + plan.links[link].offset;
    for (Index b = 0; b < other.width; ++b, ++panel) {
      T column[kMaxBlockWidth];
      if (pivot.first < other.first) {
        for (Index k = 0; k < width; ++k)
          column[k] = block[tail_of(plan, pivot.first, width, k) + b];
      } else {
        const T* row = block + tail_of(plan, other.first, other.width, b);
        // Later pivots read on along each of these rows: too many for the hardware to follow.
        __builtin_prefetch(row + 16);
        for (Index k = 0; k < width; ++k) column[k] = row[k];
      }
      solve_lower(width, lower, column);
      for (Index k = 0; k < width; ++k) panel[std::int64_t(k) * pivot.degree] = column[k];
    }
  }
  return true;
}

// The rows of one kept run in the Schur complement, while they are summed. Each block is stored
// as vectors of kLanes columns, row after row. What lands in the spare lanes is never read.
template <typename T>
struct Strip {
  const Elimination& plan;
  const Kept& own;
  T* entries;
  Index* first_vector;  // By kept run.

  T* block(Index run) const { return entries + std::int64_t(first_vector[run]) * kLanes; }
  Index place(Index a, Index b) const { return (b / kLanes * own.width + a) * kLanes + b % kLanes; }

  void load(const T* values) const {
    Index vectors = 0;
    for (Index at = own.first_neighbour; at < own.end_neighbour; ++at) {
      first_vector[plan.neighbours[at]] = vectors;
      vectors += own.width * vectors_for(plan.kept[plan.neighbours[at]].width);
    }
    std::fill_n(entries, std::int64_t(vectors) * kLanes, T(0));
    for (Index a = 0; a < own.width; ++a) {
      const T* row = values + plan.indptr[own.first + a] - a;
      for (Index b = a; b < own.width; ++b) entries[place(a, b)] = row[b];
      for (Index link = own.first_link; link < own.end_link; ++link) {
        const auto [run, offset] = plan.links[link];
        for (Index b = 0; b < plan.kept[run].width; ++b)
          block(run)[place(a, b)] = row[own.width + offset + b];
      }
    }
  }

  template <typename Width>
  void subtract(const Update& update, Width width, const T* factors) const {
    typedef T Vector __attribute__((vector_size(kLanes * sizeof(T)), aligned(alignof(T))));
    const std::int64_t stride = update.degree;
    const Index rows = own.width;
    const T *left = factors + update.panel, *right = left;
    for (Index link = update.first_link; link < update.end_link; ++link) {
      const Index run = plan.links[link].kept, columns = plan.kept[run].width;
      Vector* target = reinterpret_cast<Vector*>(block(run));
      for (Index b = 0; b < columns; b += kLanes, target += rows) {
        Vector lanes[kMaxBlockWidth];
        for (Index k = 0; k < width; ++k)
          lanes[k] = *reinterpret_cast<const Vector*>(right + k * stride + b);
        for (Index a = 0; a < rows; ++a) {
          Vector sum = target[a];
          for (Index k = 0; k < width; ++k) sum -= left[k * stride + a] * lanes[k];
          target[a] = sum;
        }
      }
      right += columns;
    }
  }

  void store(T* schur) const {
    schur += own.first_value;
    for (Index a = 0; a < own.width; ++a) {
      for (Index b = a; b < own.width; ++b) *schur++ = entries[place(a, b)];
      for (Index at = own.first_neighbour + 1; at < own.end_neighbour; ++at) {
        const Index run = plan.neighbours[at];
        for (Index b = 0; b < plan.kept[run].width; ++b) *schur++ = block(run)[place(a, b)];
      }
    }
  }
};

template <typename T>
void prefetch_panel(const Update& update, const T* factors) {
  for (std::int64_t k = 0; k < update.width; ++k) {
    const T* row = factors + update.panel + k * update.degree;
    __builtin_prefetch(row), __builtin_prefetch(row + 8), __builtin_prefetch(row + 16);
  }
}

// One thread sums all the rows of a kept run, so the result does not depend on their number.
template <typename T>
void form_schur(const Elimination& plan, const T* values, const T* factors, T* schur, int threads) {
  constexpr std::size_t kCacheLine = 64;
  const int parts = count_parts(plan.work, kGrain, threads);
  const std::size_t strip_size = plan.max_strip_vectors * kLanes;
  std::vector<T> entries(parts * (strip_size + kCacheLine));
  Indices first_vectors(parts * plan.kept.size());
  parallel_parts(parts, [&](int part) {
    void* start = entries.data() + part * (strip_size + kCacheLine);
    std::size_t room = kCacheLine;
    std::align(kCacheLine, 0, start, room);
    const Range share = part_range(plan.work, part, parts);
    auto own = std::partition_point(plan.kept.begin(), plan.kept.end(),
                                    [&](const Kept& k) { return k.work_before < share.begin; });
    for (; own != plan.kept.end() && own->work_before < share.end; ++own) {
      const Strip<T> strip{plan, *own, static_cast<T*>(start),
                           first_vectors.data() + part * plan.kept.size()};
      strip.load(values);
      for (Index at = own->first_update; at < own->end_update; ++at) {
        if (at + 2 < own->end_update) prefetch_panel(plan.updates[at + 2], factors);
        const Update& update = plan.updates[at];
        with_width(update.width, [&](auto width) { strip.subtract(update, width, factors); });
      }
      strip.store(schur);
    }
  });
}

}  // namespace

template <typename T>
bool eliminate(const Elimination& plan, const T* values, T* factors, T* schur, int threads) {
  require(plan.connected, "connect must succeed first");
  std::atomic<bool> definite = true;
  const int parts = count_parts(plan.factor_size, kGrain, threads);
  for_each_pivot(plan, parts, [&](int, const Pivot& pivot, auto width) {
    if (!factor_pivot(plan, pivot, width, values, factors)) definite = false;
  });
  if (definite) form_schur(plan, values, factors, schur, threads);
  return definite;
}

template <typename T>
void reduce(const Elimination& plan, const T* factors, const T* rhs, T* partial, T* reduced,
            int threads) {
  const std::int64_t size = plan.schur_size;
  const int parts = count_parts(plan.factor_size, std::max(kGrain, 2 * size), threads);
  std::vector<T> sums((parts - 1) * size);
  for (const Kept& own : plan.kept)
    for (Index a = 0; a < own.width; ++a) reduced[own.schur_first + a] = rhs[own.first + a];
  for_each_pivot(plan, parts, [&](int part, const Pivot& pivot, auto width) {
    T own[kMaxBlockWidth];
    for (Index k = 0; k < width; ++k) own[k] = rhs[pivot.first + k];
    solve_lower(width, factors + pivot.factor, own);
    for (Index k = 0; k < width; ++k) partial[pivot.first + k] = own[k];
    const T* panel = factors + pivot.factor + triangle(width);
    const Index* columns = plan.columns.data() + pivot.first_column;
    T* sum = part == 0 ? reduced : sums.data() + (part - 1) * size;
    for (std::int64_t at = 0; at < pivot.degree; ++at) {
      T entry = sum[columns[at]];
      for (std::int64_t k = 0; k < width; ++k) entry -= panel[k * pivot.degree + at] * own[k];
      sum[columns[at]] = entry;
    }
  });
  for (int part = 1; part < parts; ++part)
    for (std::int64_t at = 0; at < size; ++at) reduced[at] += sums[(part - 1) * size + at];
}

template <typename T>
void substitute(const Elimination& plan, const T* factors, const T* reduced, T* solution,
                int threads) {
  const int parts = count_parts(plan.factor_size, kGrain, threads);
  for_each_pivot(plan, parts, [&](int, const Pivot& pivot, auto width) {
    T own[kMaxBlockWidth];
    for (Index k = 0; k < width; ++k) own[k] = solution[pivot.first + k];
    const T* panel = factors + pivot.factor + triangle(width);
    const Index* columns = plan.columns.data() + pivot.first_column;
    for (std::int64_t at = 0; at < pivot.degree; ++at)
      for (std::int64_t k = 0; k < width; ++k)
        own[k] -= panel[k * pivot.degree + at] * reduced[columns[at]];
    solve_upper(width, factors + pivot.factor, own);
    for (Index k = 0; k < width; ++k) solution[pivot.first + k] = own[k];
  });
  for (const Kept& own : plan.kept)
    for (Index a = 0; a < own.width; ++a) solution[own.first + a] = reduced[own.schur_first + a];
}

template bool eliminate(const Elimination&, const float*, float*, float*, int);
template bool eliminate(const Elimination&, const double*, double*, double*, int);
template void reduce(const Elimination&, const float*, const float*, float*, float*, int);
template void reduce(const Elimination&, const double*, const double*, double*, double*, int);
template void substitute(const Elimination&, const float*, const float*, float*, int);
template void substitute(const Elimination&, const double*, const double*, double*, int);

}  // namespace psqn::PSQN_SIMD
