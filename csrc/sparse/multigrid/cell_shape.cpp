#include "sparse/multigrid/cell_shape.h"

#include <algorithm>
#include <cmath>

namespace psqn {
namespace {

constexpr Index kMostUnknowns = 3 * (kMaxCellNodes - 1);
// Of the trace. It is above the round-off of float64, and far below a usable cell's stiffness.
constexpr double kShift = 1e-13;
// The square of the angle within which two inverse iterations count as having found one vector.
constexpr double kAgreement = 1e-4;

// The lower triangle of EᵀE, for the equations E in the nodes after the first, which is the origin.
template <typename Count>
void form_normal_matrix(Count nodes, const double* matrix, double* normal) {
  const Index side = 3 * nodes, size = side - 3;
  std::fill_n(normal, size * size, 0.0);
  double trace = 0;
  for (Index p = 0; p < side; ++p) trace += std::abs(matrix[p * side + p]);
  const double unit = 1 / trace;  // Lest the squares leave the range.
  for (Index i = 0; i < nodes; ++i)
    for (Index a = 0; a < 3; ++a)
      for (Index b = 0; b <= a; ++b) {
        double equation[3 * kMaxCellNodes];
        std::fill_n(equation, side, 0.0);
        const auto add = [&](Index axis, Index component) {
          const Index next = (axis + 1) % 3, last = (axis + 2) % 3;
          const double* row = matrix + (3 * i + component) * side;
          for (Index j = 0; j < nodes; ++j) {
            if (j == i) continue;
            equation[3 * j + next] += row[3 * j + last],
                equation[3 * i + next] -= row[3 * j + last];
            equation[3 * j + last] -= row[3 * j + next],
                equation[3 * i + last] += row[3 * j + next];
          }
        };
        add(a, b), add(b, a);
        for (Index p = 3; p < side; ++p) equation[p] *= unit;
        for (Index p = 0; p < size; ++p)
          for (Index q = 0; q <= p; ++q) normal[p * size + q] += equation[p + 3] * equation[q + 3];
      }
}

// L D Lᵀ in place, with the reciprocals of D. A matrix of zeros ends as NaN.
inline void factor_shifted(Index size, double* normal) {
  double trace = 0, scaled[kMostUnknowns];
  for (Index p = 0; p < size; ++p) trace += normal[p * size + p];
  for (Index p = 0; p < size; ++p) {
    double *row = normal + p * size, pivot = row[p] + kShift * trace;
    for (Index q = 0; q < p; ++q) {
      scaled[q] = row[q];
      for (Index k = 0; k < q; ++k) scaled[q] -= scaled[k] * normal[q * size + k];
      row[q] = scaled[q] * normal[q * size + q];
      pivot -= scaled[q] * row[q];
    }
    row[p] = 1 / pivot;
  }
}

inline void solve_and_normalise(Index size, const double* factor, double* x) {
  for (Index p = 0; p < size; ++p)
    for (Index q = 0; q < p; ++q) x[p] -= factor[p * size + q] * x[q];
  for (Index p = 0; p < size; ++p) x[p] *= factor[p * size + p];
  double squares = 0;
  for (Index p = size - 1; p >= 0; --p) {
    for (Index q = 0; q < p; ++q) x[q] -= factor[p * size + q] * x[p];
    squares += x[p] * x[p];
  }
  for (Index p = 0; p < size; ++p) x[p] *= 1 / std::sqrt(squares);
}

template <typename Count>
bool find(Count nodes, const double* matrix, Point* shape) {
  const Index size = 3 * nodes - 3;
  double normal[kMostUnknowns * kMostUnknowns], found[2][kMostUnknowns], cosine = 0;
  form_normal_matrix(nodes, matrix, normal);
  factor_shifted(size, normal);
  // Starts with no pattern that a regular cell could share.
  for (Index p = 0; p < size; ++p)
    found[0][p] = 1 / std::sqrt(p + 2.0), found[1][p] = (p % 2 ? -1 : 1) * std::sqrt(p * p + 3.0);
  for (double* x : {found[0], found[1], found[0], found[1]}) solve_and_normalise(size, normal, x);
  for (Index p = 0; p < size; ++p) cosine += found[0][p] * found[1][p];
  const bool is_unique = 1 - cosine * cosine < kAgreement;
  std::fill_n(shape, Index(nodes), Point{});
  for (Index p = 0; is_unique && p < size; ++p) shape[1 + p / 3][p % 3] = found[0][p];
  return is_unique;
}

}  // namespace

bool find_shape(Index nodes, const double* matrix, Point* shape) {
  constexpr std::integral_constant<Index, 4> tetrahedron;
  return nodes == tetrahedron ? find(tetrahedron, matrix, shape) : find(nodes, matrix, shape);
}

}  // namespace psqn
