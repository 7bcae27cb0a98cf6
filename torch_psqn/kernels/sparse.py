"""Products of sparse matrices with vectors."""

import warnings

import scipy.sparse
import torch
from torch import Tensor

from . import backend
from .sparse_pattern import Pattern, symmetric_pattern

__all__ = ["CompressedRows", "Pattern", "SparseMatrix", "SymmetricMatrix", "symmetric_pattern"]


class CompressedRows:
    """A CSR matrix with valid int32 indices, whose `values` may be changed in place."""

    def __init__(
        self, indptr: Tensor, indices: Tensor, values: Tensor, columns: int, native: bool
    ) -> None:
        self.values = values
        self._indptr, self._indices = indptr, indices
        self._shape = (len(indptr) - 1, columns)
        # Off the CPU torch's CSR will not do: MPS has none, and cuSPARSE's sums do not repeat.
        is_on_cpu = values.device.type == "cpu"
        self._tensor = self._as_tensor() if is_on_cpu and not native else None
        self._rows = None
        if not (is_on_cpu or native):
            self._rows = torch.repeat_interleave(indptr.diff(), output_size=len(indices))

    def multiply(self, vector: Tensor) -> Tensor:
        if self._tensor is not None:
            return torch.mv(self._tensor, vector)
        if self._rows is not None:
            terms = vector.index_select(0, self._indices).mul_(self.values)
            return terms.new_zeros(self._shape[0]).index_add_(0, self._rows, terms)
        product = self.values.new_empty(self._shape[0])
        backend.load("sparse").multiply_csr(
            self._indptr,
            self._indices,
            self.values,
            self._shape[1],
            vector.contiguous(),
            product,
            torch.get_num_threads(),
            backend.stream_handle(product.device),
        )
        return product

    def _as_tensor(self) -> Tensor:
        parts = (self._indptr, self._indices, self.values)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                *parts, self._shape, device=self.values.device, check_invariants=False
            )


class SparseMatrix:
    """A constant sparse matrix. Its transpose is stored too, so that no product scatters."""

    def __init__(
        self, matrix: scipy.sparse.csr_array, dtype: torch.dtype, device: torch.device, native: bool
    ) -> None:
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.check_format(full_check=True)
        matrix.sum_duplicates()
        if max(matrix.nnz, *matrix.shape) > torch.iinfo(torch.int32).max:
            raise ValueError("the matrix is too large for int32 indices")
        self._rows, self._columns = (
            CompressedRows(
                torch.as_tensor(part.indptr, dtype=torch.int32, device=device),
                torch.as_tensor(part.indices, dtype=torch.int32, device=device),
                torch.as_tensor(part.data, dtype=dtype, device=device),
                part.shape[1],
                native,
            )
            for part in (matrix, matrix.T.tocsr())
        )

    def multiply(self, v: Tensor) -> Tensor:
        return self._rows.multiply(v)

    def multiply_transposed(self, u: Tensor) -> Tensor:
        return self._columns.multiply(u)


class SymmetricMatrix:
    """A symmetric matrix whose values change on a fixed pattern. It starts as zero."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype, native: bool) -> None:
        self._nnz = pattern.nnz
        self._storage = (
            _UpperTriangle(pattern, dtype)
            if native and pattern.device.type == "cpu"
            else _BothTriangles(pattern, dtype, native)
        )

    def set(self, values: Tensor) -> None:
        """Copy in the values of the upper triangle."""
        self.borrow(values.clone(memory_format=torch.contiguous_format))

    def borrow(self, values: Tensor) -> None:
        """Take contiguous values that will not change while they are in use."""
        if values.shape != (self._nnz,):
            raise ValueError(f"values must have the shape [{self._nnz}], not {list(values.shape)}")
        self._storage.set(values.detach())

    def multiply(self, v: Tensor) -> Tensor:
        return self._storage.multiply(v)


class _UpperTriangle:
    """Half the memory traffic, which is what limits a CPU."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        kernels, threads = backend.load("sparse"), torch.get_num_threads()
        self._plan = kernels.SymmetricProduct(pattern.indptr, pattern.indices, threads)
        self._size = pattern.size
        self._values = torch.zeros(1, dtype=dtype, device="cpu").expand(pattern.nnz)
        self._scratch = self._values.new_empty(self._plan.scratch_size)

    def set(self, values: Tensor) -> None:
        self._values = values.to(self._values)

    def multiply(self, v: Tensor) -> Tensor:
        product, threads = self._values.new_empty(self._size), torch.get_num_threads()
        self._plan.multiply(
            self._values.contiguous(), v.contiguous(), product, self._scratch, threads
        )
        return product


class _BothTriangles:
    """Independent rows: a GPU needs no atomic sums, whose order would vary."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype, native: bool) -> None:
        if 2 * pattern.nnz > torch.iinfo(torch.int32).max:
            raise ValueError("the matrix is too large for int32 indices")
        rows, columns = pattern.rows(), pattern.indices
        upper = torch.arange(pattern.nnz, dtype=torch.int32, device=pattern.device)
        lower = upper[rows != columns]
        # With the lower triangle first, a stable sort by row leaves the columns sorted.
        all_rows, order = torch.cat([columns[lower], rows]).sort(stable=True)
        starts = torch.arange(pattern.size + 1, dtype=torch.int32, device=pattern.device)
        self._source = torch.cat([lower, upper])[order]
        self._matrix = CompressedRows(
            torch.searchsorted(all_rows, starts, out_int32=True),
            torch.cat([rows[lower], columns])[order],
            torch.zeros(len(order), dtype=dtype, device=pattern.device),
            pattern.size,
            native,
        )

    def set(self, values: Tensor) -> None:
        stored = self._matrix.values
        torch.index_select(values.to(stored.dtype), 0, self._source, out=stored)

    def multiply(self, v: Tensor) -> Tensor:
        return self._matrix.multiply(v)


def self_check(device: torch.device) -> None:
    """Raise if the native products disagree with torch's on `device`."""
    size, width = 300, 4
    index = (torch.arange(width * size, device=device) ** 2 % (size + 1)).view(width, size).int()
    pairs = torch.triu_indices(width, width, device=device).T.int()
    pattern, _ = symmetric_pattern(size, [(index, pairs)], native=True)
    for dtype in (torch.float32, torch.float64):
        # Small integers make every sum exact, in whatever order it is taken.
        values = (torch.arange(pattern.nnz, device=device) % 7 - 3).to(dtype)
        vector = (torch.arange(size, device=device) % 5 - 2).to(dtype)
        native, reference = (SymmetricMatrix(pattern, dtype, flag) for flag in (True, False))
        native.set(values)
        reference.set(values)
        if not torch.equal(native.multiply(vector), reference.multiply(vector)):
            raise RuntimeError(f"the sparse product is wrong in {dtype}")
