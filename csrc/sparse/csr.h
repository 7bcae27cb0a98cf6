// The product of a matrix in compressed rows with a vector, on the CPU and in CUDA.
#pragma once

#include <cmath>
#include <cstdint>

#include "common/host_device.h"

namespace psqn {

template <typename T>
struct Csr {
  std::int64_t rows, columns, nnz;
  const std::int32_t* indptr;
  const std::int32_t* indices;
  const T* values;
};

// An index out of range gives NaN: the host cannot check a device's indices without waiting.
template <typename T>
PSQN_HOST_DEVICE T row_product(const Csr<T>& matrix, std::int64_t row, const T* vector) {
  std::int64_t at = matrix.indptr[row];
  const std::int64_t end = matrix.indptr[row + 1];
  if (at < 0 || end > matrix.nnz) return T(NAN);
  const auto term = [&](std::int64_t entry) {
    const std::int64_t column = matrix.indices[entry];
    const bool in_range = std::uint64_t(column) < std::uint64_t(matrix.columns);
    return in_range ? matrix.values[entry] * vector[column] : T(NAN);
  };
  T sum = 0;
  for (; at + 4 <= end; at += 4) sum += (term(at) + term(at + 1)) + (term(at + 2) + term(at + 3));
  for (; at < end; ++at) sum += term(at);
  return sum;
}

template <typename T>
void multiply_on_cpu(const Csr<T>& matrix, const T* vector, T* product, int threads);

template <typename T>
void multiply_on_cuda(const Csr<T>& matrix, const T* vector, T* product, int device,
                      std::uintptr_t stream);

}  // namespace psqn
