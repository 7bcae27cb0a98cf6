// A left-looking supernodal factorisation. One thread forms a whole panel, from its updates in a
// fixed order, so the result does not depend on the number of threads.
#include <atomic>
#include <cmath>
#include <thread>

#include "common/parallel.h"
#include "sparse/lanes.h"
#include "sparse/ldlt/plan.h"

namespace psqn::PSQN_SIMD {
namespace {

using Panel = LdltPlan::Panel;
using Block = LdltPlan::Block;
using Update = LdltPlan::Update;

// The sums of an update that stay in registers, of which AVX-512 has 32 and the others 16.
constexpr Index kTileRows = 6, kTileVectors = kVectorBytes == 64 ? 4 : 2;

// Forms one panel at a time in a buffer whose rows are whole vectors.
template <typename T>
class PanelFactoriser {
  using V = Vector<T>;
  static constexpr Index kL = kLanes<T>;
  static constexpr Index kSolvedRows = 8;

 public:
  PanelFactoriser(const LdltPlan& plan, T* lower, T* pivots, bool definite)
      : plan_(plan),
        lower_(lower),
        pivots_(pivots),
        definite_(definite),
        buffer_((plan.tallest + 16L) * kMaxPanelWidth),
        packed_(kMaxPanelWidth * kMaxPanelWidth),
        offsets_(plan.size) {}

  void start(const Panel& panel, const T* values) {
    panel_ = &panel;
    stride_ = vectors_for<T>(panel.width) * kL;
    const Index height = panel.width + panel.below;
    const Index* rows = plan_.rows_below(panel) - panel.width;
    Index* offsets = offsets_.data();
    for (Index at = 0; at < height; ++at) offsets[rows[at]] = at * stride_;
    T* buffer = buffer_.data();
    // Tiles reach past the last row.
    std::fill_n(buffer, std::int64_t(height + std::max(kL, kSolvedRows)) * stride_, T(0));
    for (auto at = panel.first_block; at < (&panel + 1)->first_block; ++at) {
      const Block block = plan_.blocks[at];
      const T* source = values + block.source;
      T* target = buffer + offsets[block.row] + block.column;
      if (block.height * block.width == 1) {
        *target = *source;
      } else if (block.kind == Block::by_rows) {
        for (Index a = 0; a < block.height; source += block.stride - a, ++a) {
          // The next panels read on along each of these rows: too many for the hardware to follow.
          __builtin_prefetch(source + 16);
          copy_few(source, target + a * stride_, block.width);
        }
      } else {
        for (Index a = 0; a < block.width; source += block.stride - a, ++a)
          for (Index b = block.kind == Block::diagonal ? a : 0; b < block.height; ++b)
            target[b * stride_ + a] = source[b];
      }
    }
  }

  // The rows that meet this panel's columns are transposed into the lanes of those columns, with
  // zeros between. Each row of the product is then whole vectors of the buffer: nothing scatters.
  void subtract(const Update& update) {
    const Panel& source = plan_.panels[update.panel];
    const Index *rows = plan_.rows_below(source), depth = source.width, first = panel_->first;
    const T *entries = lower_ + source.rectangle(), *pivots = pivots_ + source.first;
    T* packed = packed_.data();
    for (Index begin = update.first, end; begin < update.end; begin = end) {
      Index columns[kTileVectors], count = 0;
      for (end = begin; end < update.end; ++end) {
        const Index column = rows[end] - first, lane = column & (kL - 1);
        if (count == 0 || columns[count - 1] != column - lane) {
          if (count == kTileVectors) break;
          for (Index k = 0; k < depth; ++k) store(packed + (k * kTileVectors + count) * kL, V{});
          columns[count++] = column - lane;
        }
        const T* row = entries + std::int64_t(end) * depth;
        T* target = packed + (count - 1) * kL + lane;
        for (Index k = 0; k < depth; ++k) target[k * kTileVectors * kL] = row[k] * pivots[k];
      }
      with_constant<kTileVectors>(count, [&](auto vectors) {
        subtract_rows<vectors()>(entries + std::int64_t(begin) * depth, rows + begin,
                                 source.below - begin, depth, columns);
      });
    }
  }

  bool finish() {
    if (!factor_triangle()) return false;
    const Index width = panel_->width, below = panel_->below;
    T *rows = buffer_.data() + width * stride_, *out = lower_ + panel_->rectangle();
    const T* end = out + std::int64_t(below) * width;
    for (Index first = 0; first < below; first += kSolvedRows) {
      for (Index column = 0; column < width; column += kL) solve_tile<kSolvedRows>(rows, column);
      for (Index a = first; a < std::min(first + kSolvedRows, below); ++a) {
        // Spare lanes land on the next row, but must not reach another thread's panel.
        if (end - out >= stride_) {
          for (Index k = 0; k < width; k += kL)
            store(out + k, load(rows + k) * load(inverses_ + k));
        } else {
          for (Index k = 0; k < width; ++k) out[k] = rows[k] * inverses_[k];
        }
        rows += stride_, out += width;
      }
    }
    return true;
  }

 private:
  // A plain loop would become a call to memcpy, which costs more than these few entries.
  static void copy_few(const T* from, T* to, Index count) {
    if (count > 4) return void(std::copy_n(from, count, to));
    to[0] = from[0], to[count / 2] = from[count / 2];
    to[(count - 1) / 2] = from[(count - 1) / 2], to[count - 1] = from[count - 1];
  }

  template <Index kVectors>
  void subtract_rows(const T* entries, const Index* rows, Index count, Index depth,
                     const Index* columns) {
    Index at = 0;
    const auto sweep = [&](auto height) {
      for (; at + height <= count; at += height)
        subtract_tile<height(), kVectors>(entries + std::int64_t(at) * depth, rows + at, depth,
                                          columns);
    };
    sweep(Constant<kTileRows>()), sweep(Constant<3>()), sweep(Constant<1>());
  }

  template <Index kRows, Index kVectors>
  PSQN_HOST_DEVICE void subtract_tile(const T* entries, const Index* rows, std::int64_t depth,
                                      const Index* columns) {
    V sums[kRows][kVectors] = {};
    const T* packed = packed_.data();
    std::int64_t k = 0;
    do {
      V right[kVectors];
      PSQN_UNROLL
      for (Index v = 0; v < kVectors; ++v) right[v] = load(packed + v * kL);
      PSQN_UNROLL
      for (Index a = 0; a < kRows; ++a) {
        const T left = entries[a * depth + k];
        PSQN_UNROLL
        for (Index v = 0; v < kVectors; ++v) sums[a][v] += left * right[v];
      }
      packed += kTileVectors * kL;
    } while (++k < depth);
    T* buffer = buffer_.data();
    const Index* offsets = offsets_.data();
    PSQN_UNROLL
    for (Index a = 0; a < kRows; ++a) {
      T* row = buffer + offsets[rows[a]];
      PSQN_UNROLL
      for (Index v = 0; v < kVectors; ++v)
        store(row + columns[v], load(row + columns[v]) - sums[a][v]);
    }
  }

  // From here on `packed_` holds the transpose of the triangle, and the buffer's rows become L D.

  template <Index kRows>
  PSQN_HOST_DEVICE void reduce_tile(const T* rows, Index column, V (&tile)[kRows]) const {
    const T* upper = packed_.data() + column;
    const std::int64_t stride = stride_;
    PSQN_UNROLL
    for (Index a = 0; a < kRows; ++a) tile[a] = load(rows + a * stride + column);
    for (Index k = 0; k < column; ++k) {
      const V right = load(upper + k * stride);
      PSQN_UNROLL
      for (Index a = 0; a < kRows; ++a) tile[a] -= rows[a * stride + k] * right;
    }
  }

  template <Index kRows>
  void solve_tile(T* rows, Index column) const {
    V tile[kRows];
    reduce_tile(rows, column, tile);
    const T* upper = packed_.data() + column * (stride_ + 1);
    const Index lanes = panel_->width - column;
    PSQN_UNROLL
    for (Index k = 0; k < kL - 1; ++k) {
      if (k + 1 >= lanes) break;
      const V right = load(upper + k * stride_);
      PSQN_UNROLL
      for (Index a = 0; a < kRows; ++a) tile[a] -= tile[a][k] * right;
    }
    PSQN_UNROLL
    for (Index a = 0; a < kRows; ++a) store(rows + a * stride_ + column, tile[a]);
  }

  bool factor_triangle() {
    const Index width = panel_->width, stride = stride_;
    T *upper = packed_.data(), *out = lower_ + panel_->triangle;
    std::fill_n(upper, width * stride, T(0));
    std::fill_n(inverses_, stride, T(0));
    for (Index first = 0; first < width; first += kL) {
      const Index count = std::min(kL, width - first);
      T* rows = buffer_.data() + first * stride;
      if (first > 0) {
        // A last tile that is not full would reach into the rows below, so it works on a copy.
        if (count < kL) rows = std::copy_backward(rows, rows + kL * stride, spare_ + kL * stride);
        for (Index column = 0; column < first; column += kL) solve_tile<kL>(rows, column);
        for (Index a = 0; a < count; ++a)
          for (Index k = 0; k < first; ++k)
            upper[k * stride + first + a] = rows[a * stride + k] * inverses_[k];
        V tile[kL];
        reduce_tile(rows, first, tile);
        PSQN_UNROLL
        for (Index a = 0; a < kL; ++a) store(rows + a * stride + first, tile[a]);
      }
      T *corner = rows + first, *transposed = upper + first * (stride + 1);
      for (Index k = 0; k < count; ++k) {
        const T pivot = corner[k * stride + k], inverse = 1 / pivot;
        if (!std::isfinite(pivot) || !std::isfinite(inverse) || (definite_ && pivot < 0))
          return false;
        pivots_[panel_->first + first + k] = pivot, inverses_[first + k] = inverse;
        for (Index a = k + 1; a < count; ++a) {
          const T scaled = corner[a * stride + k];
          transposed[k * stride + a] = scaled * inverse;
          for (Index b = k + 1; b <= a; ++b)
            corner[a * stride + b] -= scaled * transposed[k * stride + b];
        }
      }
    }
    for (Index a = 1; a < width; ++a)
      for (Index k = 0; k < a; ++k) *out++ = upper[k * stride + a];
    return true;
  }

  const LdltPlan& plan_;
  T *lower_, *pivots_;
  bool definite_;
  Scratch<T> buffer_, packed_;
  Scratch<Index> offsets_;  // Where each row of the factor starts in the buffer.
  const Panel* panel_ = nullptr;
  Index stride_ = 0;
  alignas(64) T inverses_[kMaxPanelWidth];
  alignas(64) T spare_[kL * kMaxPanelWidth];
};

}  // namespace

// Threads take branches and then the trunk's panels in an order that has each after all it needs,
// and wait for an update that is not ready. So whichever is the earliest can always go on.
template <typename T>
bool factor_ldlt(const LdltPlan& plan, const T* values, T* lower, T* pivots, bool definite,
                 int threads) {
  const Schedule& schedule = plan.factor_schedule;
  const int parts = std::clamp(threads, 1, schedule.parts);
  std::vector<PanelFactoriser<T>> factorisers;
  factorisers.reserve(parts);
  for (int part = 0; part < parts; ++part) factorisers.emplace_back(plan, lower, pivots, definite);
  std::vector<std::atomic<bool>> is_done(plan.panel_count());
  std::atomic<bool> has_failed = false;
  std::atomic<std::size_t> next_task = 0;
  std::fill_n(lower + plan.entries, kFactorPadding, T(0));

  parallel_parts(parts, [&](int part) {
    [[maybe_unused]] const FlushSubnormals flushing;
    PanelFactoriser<T>& factoriser = factorisers[part];
    const auto form = [&](Index at) {
      factoriser.start(plan.panels[at], values);
      for (auto it = plan.panels[at].first_update; it < plan.panels[at + 1].first_update; ++it) {
        const Update& update = plan.updates[it];
        while (!is_done[update.panel].load(std::memory_order_acquire)) {
          if (has_failed) return;
          std::this_thread::yield();
        }
        factoriser.subtract(update);
      }
      if (factoriser.finish())
        is_done[at].store(true, std::memory_order_release);
      else
        has_failed = true;
    };
    const std::size_t branches = schedule.branches.size();
    for (std::size_t task;
         !has_failed && (task = next_task++) < branches + schedule.trunk.size();) {
      if (task >= branches) {
        form(schedule.trunk[task - branches]);
        continue;
      }
      const Schedule::Branch& branch = schedule.branches[task];
      for (Index at = branch.begin; at < branch.end && !has_failed; ++at) form(at);
    }
  });
  return !has_failed;
}

template bool factor_ldlt(const LdltPlan&, const float*, float*, float*, bool, int);
template bool factor_ldlt(const LdltPlan&, const double*, double*, double*, bool, int);

}  // namespace psqn::PSQN_SIMD
