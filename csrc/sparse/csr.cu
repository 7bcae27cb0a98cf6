#include "common/cuda.cuh"
#include "sparse/csr.h"

namespace psqn {
namespace {

template <typename T>
__global__ void multiply_rows(Csr<T> matrix, const T* vector, T* product) {
  const std::int64_t row = cuda::thread_index();
  if (row < matrix.rows) product[row] = row_product(matrix, row, vector);
}

}  // namespace

template <typename T>
void multiply_on_cuda(const Csr<T>& matrix, const T* vector, T* product, int device,
                      std::uintptr_t stream) {
  cuda::launch(device, stream, cuda::blocks_for(matrix.rows), multiply_rows<T>, matrix, vector,
               product);
}

template void multiply_on_cuda(const Csr<float>&, const float*, float*, int, std::uintptr_t);
template void multiply_on_cuda(const Csr<double>&, const double*, double*, int, std::uintptr_t);

}  // namespace psqn
