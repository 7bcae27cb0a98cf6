// The layout of a sparse factor P A P' = L D L', with L of unit diagonal and no pivoting.
//
// L is stored in panels: consecutive columns with the same rows. A panel holds its strict lower
// triangle, then the rows below, both row after row. Rows and columns go by their permuted numbers.
#pragma once

#include "common/simd.h"
#include "sparse/ldlt/schedule.h"
#include "sparse/ldlt/supernodes.h"

namespace psqn {

inline constexpr Index kMaxPanelWidth = 64;
// Zeros after the last panel, as a vector load may reach past the end of a row.
inline constexpr Index kFactorPadding = 16;

struct LdltPlan {
  struct Panel {
    Index first, width, below, parent;
    std::int64_t triangle, first_row, first_block, first_update;

    std::int64_t rectangle() const { return triangle + width * (width - 1) / 2; }
  };
  // The entries of A between two runs. The rows of the earlier run start at `source`, `stride`
  // later, `stride - 1` after that, and so on.
  struct Block {
    enum Kind : std::uint8_t { diagonal, by_rows, by_columns };
    Index source, stride, row;
    std::uint8_t column, height, width;  // `column` counts from the panel's first.
    Kind kind;
  };
  // The rows [first, end) below an earlier panel are among the columns of this one.
  struct Update {
    Index panel, first, end;
  };

  // Orders and counts, which is enough to tell the cost. Gives up at over `max_entries`.
  LdltPlan(const Pattern& pattern, double max_entries);
  // Lists the rows, blocks and updates, and shares out the work.
  void complete(int threads);

  Index panel_count() const { return Index(panels.size()) - 1; }
  const Index* rows_below(const Panel& panel) const { return rows.data() + panel.first_row; }

  Index size, nnz, tallest = 0;
  bool fits = false, is_complete = false;
  std::int64_t entries = 0, row_count = 0, block_count = 0;
  double multiply_adds = 0;
  std::vector<Panel> panels;  // And one more, where the lists of the last end.

  Indices variables;  // The variable of each column.
  Indices panel_of, rows;
  std::vector<Block> blocks;
  std::vector<Update> updates;
  Schedule factor_schedule, solve_schedule;

 private:
  void cut_panels();
  void list_rows(const Indices& column_of);
  void list_blocks(const Indices& column_of);
  void list_updates();
  void share_out(int threads);

  Indices bounds_, row_starts_;
  Graph graph_;
  SupernodeTree tree_;
};

PSQN_DECLARE_SIMD(
    // Fails at a pivot that is zero or not finite, or with `definite` at a negative one.
    template <typename T> bool factor_ldlt(const LdltPlan&, const T* values, T* lower, T* pivots,
                                           bool definite, int threads);
    // `rhs` and `solution` hold `count` vectors, one after the other.
    template <typename T>
    void solve_ldlt(const LdltPlan&, const T* lower, const T* pivots, const T* rhs, T* solution,
                    std::int64_t count, int threads);
    // The entries (rows[k], columns[k]) of the inverse. Each must be in the pattern of L + L'.
    template <typename T>
    void invert_selected(const LdltPlan&, const T* lower, const T* pivots, const Index* rows,
                         const Index* columns, T* entries, std::int64_t count);)

}  // namespace psqn
