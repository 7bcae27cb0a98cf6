// Eliminates mutually independent runs of variables, the pivots, from a symmetric matrix.
//
// A pivot with diagonal block L L' and coupling E to the kept variables has the panel W = L^-1 E,
// and takes W'W from the Schur complement. This is a step of Cholesky's method, and as stable.
#pragma once

#include <utility>

#include "common/simd.h"
#include "sparse/pattern.h"

namespace psqn {

// Entries that one vector instruction updates. Blocks are too narrow to fill longer vectors.
inline constexpr Index kLanes = 4;
constexpr Index vectors_for(Index width) { return (width + kLanes - 1) / kLanes; }

struct Elimination {
  // A block off the diagonal, leading to a kept run. In the rows of the earlier of its two runs,
  // it lies `offset` entries past the diagonal block.
  struct Link {
    Index kept, offset;
  };
  // Its factor holds L, then W by rows of `degree` entries.
  struct Pivot {
    Index first, width, degree, first_link, end_link, first_column;
    std::int64_t factor;
  };
  // What one pivot takes from the rows of a kept run: the links from that run's onwards.
  struct Update {
    std::int64_t panel;
    Index width, degree, first_link, end_link;
  };
  struct Kept {
    Index first, width, schur_first, first_link, end_link, first_update, end_update;
    Index first_neighbour, end_neighbour;  // In the Schur complement, from the run itself onwards.
    std::int64_t first_value, work_before;
  };

  // Chooses the pivots, those with the fewest neighbours first, in about linear time.
  explicit Elimination(const Pattern& pattern);
  std::int64_t bytes() const;
  // Finds the blocks of the Schur complement. Gives up, with false, at more than `max_nnz` entries.
  bool connect(std::int64_t max_nnz);
  std::pair<Indices, Indices> schur_pattern() const;

  Index size, nnz, schur_size = 0;
  std::int64_t factor_size = 0, multiply_adds = 0;
  Indices indptr;
  std::vector<Pivot> pivots;
  std::vector<Kept> kept;
  std::vector<Link> links;
  std::vector<Update> updates;
  Indices columns;  // For each column of each panel, its variable in the Schur complement.

  bool connected = false;
  std::int64_t schur_nnz = 0, work = 0, max_strip_vectors = 0;
  Indices neighbours;
};

PSQN_DECLARE_SIMD(
    // Returns whether the pivots are positive definite.
    template <typename T>
    bool eliminate(const Elimination&, const T* values, T* factors, T* schur, int threads);
    // Gives the Schur complement's right-hand side. `partial` is the start of the solution.
    template <typename T>
    void reduce(const Elimination&, const T* factors, const T* rhs, T* partial, T* reduced,
                int threads);
    // Completes the partial solution, given that of the Schur complement.
    template <typename T>
    void substitute(const Elimination&, const T* factors, const T* reduced, T* solution,
                    int threads);)

}  // namespace psqn
