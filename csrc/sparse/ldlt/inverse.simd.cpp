// The inverse Z on the pattern of the factor (Takahashi, Fagan and Chen, 1973), panel by panel from
// the last. With the triangle T, the rows B below it and W = B T^-1, a panel of Z has the rows
// -Z_below W, under the square T^-T D^-1 T^-1 + W' Z_below W.
#include <algorithm>

#include "sparse/lanes.h"
#include "sparse/ldlt/plan.h"

namespace psqn::PSQN_SIMD {
namespace {

using Panel = LdltPlan::Panel;

template <typename T>
class SelectedInverse {
  static constexpr Index kL = kLanes<T>;

 public:
  SelectedInverse(const LdltPlan& plan, const T* lower, const T* pivots)
      : plan_(plan),
        inverse_(plan.entries),
        diagonal_(plan.size),
        solved_(std::int64_t(plan.tallest) * kMaxPanelWidth),
        result_(std::int64_t(plan.tallest) * kMaxPanelWidth) {
    for (Index at = plan.panel_count() - 1; at >= 0; --at) invert(plan.panels[at], lower, pivots);
  }

  T entry(Index a, Index b) const {
    const auto [column, row] = std::minmax(a, b);
    const Panel& panel = plan_.panels[plan_.panel_of[column]];
    const Index *rows = plan_.rows_below(panel) - panel.width,
                *end = rows + panel.width + panel.below;
    const Index* found = std::lower_bound(rows, end, row);
    require(found != end && *found == row, "an entry of the inverse is not in the pattern");
    return row == column ? diagonal_[row] : row_of(panel, found - rows)[column - panel.first];
  }

 private:
  T* row_of(const Panel& panel, std::int64_t place) const {
    return inverse_.data() + (place < panel.width
                                  ? panel.triangle + place * (place - 1) / 2
                                  : panel.rectangle() + (place - panel.width) * panel.width);
  }

  void add_row(T* to, T factor, const T* from) const {
    for (Index k = 0; k < stride_; k += kL) store(to + k, load(to + k) + factor * load(from + k));
  }

  void invert(const Panel& panel, const T* lower, const T* pivots) {
    const Index width = panel.width, below = panel.below;
    const std::int64_t stride = stride_ = vectors_for<T>(width) * kL;
    // T^-1 and the square, each followed by the rows below: W and those of Z.
    T *solved = solved_.data(), *result = result_.data();
    std::fill_n(solved, (width + below) * stride, T(0));
    std::fill_n(result, (width + below) * stride, T(0));
    const T* entries = lower + panel.triangle;
    for (Index a = 0; a < width + below; ++a) {
      for (Index k = 0; k < std::min(a, width); ++k)
        add_row(solved + a * stride, a < width ? -*entries++ : *entries++, solved + k * stride);
      if (a < width) solved[a * stride + a] = 1;
    }
    multiply_below(panel, solved + width * stride, result + width * stride);
    for (Index a = 0; a < width + below; ++a) {
      const T* row = solved + a * stride;
      for (Index k = 0; k < std::min(a + 1, width); ++k) {
        if (a < width)
          add_row(result + k * stride, row[k] / pivots[panel.first + a], row);
        else
          add_row(result + k * stride, -row[k], result + a * stride);
      }
    }
    for (Index a = 0; a < width + below; ++a) {
      std::copy_n(result + a * stride, std::min(a, width), row_of(panel, a));
      if (a < width) diagonal_[panel.first + a] = result[a * stride + a];
    }
  }

  // Takes Z_below W from `product`. The columns of Z_below lie in later panels, a run in each.
  void multiply_below(const Panel& panel, const T* solved, T* product) {
    const Index *rows = plan_.rows_below(panel), count = panel.below;
    const std::int64_t stride = stride_;
    for (Index first = 0, end = 0; first < count; first = end) {
      const Panel& later = plan_.panels[plan_.panel_of[rows[first]]];
      while (end < count && rows[end] < later.first + later.width) ++end;
      const Index *later_rows = plan_.rows_below(later) - later.width, *found = later_rows;
      for (Index a = first; a < count; ++a) {
        while (*found < rows[a]) ++found;
        const T* known = row_of(later, found - later_rows);
        for (Index k = 0; k < stride; k += kL) {
          const Vector<T> own = load(solved + a * stride + k);
          Vector<T> sum = a < end ? diagonal_[rows[a]] * own : Vector<T>{};
          for (Index b = first; b < std::min(a, end); ++b) {
            const T value = known[rows[b] - later.first];
            sum += value * load(solved + b * stride + k);
            store(product + b * stride + k, load(product + b * stride + k) - value * own);
          }
          store(product + a * stride + k, load(product + a * stride + k) - sum);
        }
      }
    }
  }

  const LdltPlan& plan_;
  Scratch<T> inverse_;  // Laid out like the factor.
  std::vector<T> diagonal_;
  Scratch<T> solved_, result_;
  Index stride_ = 0;
};

}  // namespace

template <typename T>
void invert_selected(const LdltPlan& plan, const T* lower, const T* pivots, const Index* rows,
                     const Index* columns, T* entries, std::int64_t count) {
  const auto is_variable = [&](Index it) { return 0 <= it && it < plan.size; };
  require(std::all_of(rows, rows + count, is_variable) &&
              std::all_of(columns, columns + count, is_variable),
          "rows and columns must lie in [0, size)");
  [[maybe_unused]] const FlushSubnormals flushing;
  const SelectedInverse<T> inverse(plan, lower, pivots);
  const Indices column_of = places_in(plan.variables, plan.size);
  for (std::int64_t at = 0; at < count; ++at)
    entries[at] = inverse.entry(column_of[rows[at]], column_of[columns[at]]);
}

template void invert_selected(const LdltPlan&, const float*, const float*, const Index*,
                              const Index*, float*, std::int64_t);
template void invert_selected(const LdltPlan&, const double*, const double*, const Index*,
                              const Index*, double*, std::int64_t);

}  // namespace psqn::PSQN_SIMD
