#include "sparse/csr.h"

#include "common/parallel.h"

namespace psqn {

template <typename T>
void multiply_on_cpu(const Csr<T>& matrix, const T* vector, T* product, int threads) {
  const int parts = count_parts(matrix.nnz + matrix.rows, 15'000, threads);
  parallel_parts(parts, [&](int part) {
    const Range rows = part_range(matrix.rows, part, parts);
    const Csr<T> local = matrix;
    for (auto row = rows.begin; row < rows.end; ++row)
      product[row] = row_product(local, row, vector);
  });
}

template void multiply_on_cpu(const Csr<float>&, const float*, float*, int);
template void multiply_on_cpu(const Csr<double>&, const double*, double*, int);

}  // namespace psqn
