"""The Hessian of a partitioned loss at one point, whatever model the solve used."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..devices import widest_float
from ..elements.interface import Curvature
from ..elements.split_loss import SplitLoss
from ..elements.whole import WholeElement, by_autograd
from ..kernels.sparse import Pattern, SparseMatrix, SymmetricMatrix
from ..operators.assembly import Assembly
from ..operators.projection import Projection, extension_of, full_matrix

# Up to this many variables, a product for each column costs no more than CG would.
ALWAYS_FORMED = 200
# A sum of more variables would fill a block of the matrix, so a few such stay outside it.
LONG_ROW, MOST_LONG_ROWS = 300, 100
# Of a product of sparse matrices: about a second.
_MOST_MULTIPLICATIONS = 10**8


def in_widest(loss: SplitLoss) -> SplitLoss:
    """The same loss in float64, as float32 cannot tell a soft direction from a flat one."""
    dtype, structure = widest_float(loss.device), loss.structure
    if loss.dtype == dtype or structure is None:
        return loss
    like = torch.empty(loss.n_variables, dtype=dtype, device=loss.device)
    kept: list[SplitLoss] = loss.remember("widest", list)
    if not (kept and kept[0].reload()):
        kept[:] = [SplitLoss(structure, like, loss.native)]
    return kept[0]


def upper_triangle(matrix: Any) -> tuple[Pattern, Tensor]:
    """Of a symmetric matrix of SciPy or NumPy, on the host."""
    upper, diagonal = sp.triu(sp.coo_array(matrix)), np.arange(matrix.shape[0])
    places = np.r_[upper.row, diagonal], np.r_[upper.col, diagonal]
    rows = sp.coo_array((np.r_[upper.data, 0.0 * diagonal], places), upper.shape).tocsr()
    indices = (torch.from_numpy(part.astype(np.int32)) for part in (rows.indptr, rows.indices))
    return Pattern.from_rows(*indices), torch.from_numpy(rows.data)


class LowRank(NamedTuple):
    """UᵀCU, on the host."""

    rows: Any  # U
    core: Any  # C


class Hessian:
    """A sparse matrix, `values` on `pattern`, plus `low_rank`, plus parts known by products alone.

    It outlives a change of the loss's constants. `noise` is its entries' relative error.
    """

    def __init__(self, loss: SplitLoss) -> None:
        self.native, self.dtype, self.device = loss.native, widest_float(loss.device), loss.device
        self.noise = torch.finfo(loss.dtype).eps
        if loss.structure is not None and loss.whole is not None:
            # What did not split computes in the precision of the user's ops.
            dtypes = {storage.dtype for storage in loss.structure.record.storages}
            self.noise = max(torch.finfo(d).eps for d in dtypes if d.is_floating_point)
        self.low_rank: LowRank | None = None
        self._others: list[Callable[[Tensor], Tensor]] = []
        self._other_diagonal: Tensor | None = None
        self._multiply: Callable[[Tensor], Tensor]
        self.pattern: Pattern
        self.values: Tensor

    @classmethod
    def at(
        cls,
        loss: SplitLoss,
        x: Tensor,
        curvature: Curvature = "exact",
        formed_up_to: int = ALWAYS_FORMED,
    ) -> "Hessian":
        self, x, assembly = cls(loss), x.to(loss.dtype), Assembly(loss, loss.groups)
        assembly.assemble(loss.extend(x), [curvature] * len(loss.groups))
        if loss.has_long_sums:
            self._project(loss, assembly)
        elif loss.dtype != self.dtype:
            self._hold(assembly.pattern, assembly.values.to(self.dtype))
        else:
            self.pattern, self.values = assembly.pattern, assembly.values
            self._multiply = assembly.multiply
        if loss.whole is not None:
            self._add_whole(loss, x)
        if not self.has_only_matrices and len(x) <= formed_up_to:
            units = torch.eye(len(x), dtype=self.dtype, device=self.device)
            self.hold_dense(torch.stack([self.product(unit) for unit in units]))
        return self

    @property
    def is_complete(self) -> bool:
        """Whether the sparse matrix is all of it."""
        return not self._others

    @property
    def has_only_matrices(self) -> bool:
        return self._other_diagonal is None

    def product(self, v: Tensor) -> Tensor:
        return sum((other(v) for other in self._others), self._multiply(v))

    def approximation(self) -> Tensor:
        """`values`, with a stand-in on the diagonal for the parts that have no matrix."""
        if self._other_diagonal is None:
            return self.values
        return self.values.index_add(0, self.pattern.diagonal, self._other_diagonal)

    def sizes(self) -> Tensor:
        """A curvature for each variable that sets its units: the diagonal, where that is not 0."""
        sizes = self.approximation().index_select(0, self.pattern.diagonal).abs()
        if self.low_rank is not None:
            rows, core = self.low_rank
            sizes += self._tensor((rows * (core @ rows)).sum(0)).abs()
        is_curved = sizes > torch.finfo(self.dtype).tiny ** 0.5
        typical = torch.where(is_curved, sizes, 1).log().sum() / is_curved.sum().clamp_min(1)
        return torch.where(is_curved, sizes, typical.exp())

    def _project(self, loss: SplitLoss, assembly: Assembly) -> None:
        """From B over z = Ex to EᵀBE."""
        extension, size = extension_of(loss), loss.n_variables
        inner = full_matrix(assembly.pattern, assembly.values.numpy(force=True))
        widths = np.diff(extension.indptr).astype(float)
        long = np.flatnonzero(widths > LONG_ROW)
        long = long[: len(long) if len(long) <= MOST_LONG_ROWS else 0]
        widths[long] = 0
        kept = sp.diags_array(np.sign(widths)) @ extension
        if 4 * kept.nnz > size * kept.shape[0] and size**2 <= _MOST_MULTIPLICATIONS:
            kept = kept.toarray()  # Dense products are far quicker.
        elif widths @ inner.astype(bool) @ widths > max(_MOST_MULTIPLICATIONS, 4 * inner.nnz):
            outer = SparseMatrix(extension, loss.dtype, self.device, self.native)
            self._add(
                lambda v: outer.multiply_transposed(assembly.multiply(outer.multiply(v))),
                Projection(loss, assembly.pattern).diagonal(assembly.values).abs(),
            )
            return self._hold_upper(sp.csr_array((size, size)))
        self._hold_upper(kept.T @ (inner @ kept))
        if len(long):
            coupling, identity = inner[long].toarray(), np.eye(len(long))
            self.low_rank = LowRank(
                np.vstack([extension[long].toarray(), coupling @ kept]),
                np.block([[coupling[:, long], identity], [identity, 0 * identity]]),
            )
            rows, core = map(self._tensor, self.low_rank)
            self._others.append(lambda v: rows.T @ (core @ (rows @ v)))

    def _add_whole(self, loss: SplitLoss, x: Tensor) -> None:
        assert loss.whole is not None
        whole = copy(loss.whole)  # It keeps the graph of this point.
        if loss.structure is not None and loss.structure.remainder is not None:
            constants_kept = copy(loss.structure.remainder)
            whole = WholeElement(by_autograd(constants_kept), whole.variables)
        if whole.at(x).hessian_product(x) is None:  # The error of a central difference.
            self.noise **= 2 / 3
        self._add(lambda v: whole.hessian_product(x, v), whole.row_norms(x))

    def _add(self, product: Callable[[Tensor], Tensor], diagonal: Tensor) -> None:
        own, dtype = diagonal.dtype, self.dtype

        def in_range(v: Tensor) -> Tensor:
            size = v.abs().max().clamp_min(torch.finfo(dtype).tiny)
            return product((v / size).to(own)).to(dtype) * size

        self._others.append(in_range)
        before = 0 if self._other_diagonal is None else self._other_diagonal
        self._other_diagonal = diagonal.to(dtype) + before

    def hold_dense(self, matrix: Tensor) -> None:
        """Make this the whole Hessian."""
        self._hold_upper(((matrix + matrix.T) / 2).nan_to_num(0, 0, 0).numpy(force=True))
        self.low_rank, self._others, self._other_diagonal = None, [], None

    def _hold_upper(self, matrix: Any) -> None:
        pattern, values = upper_triangle(matrix)
        self._hold(pattern.to(self.device), values.to(self.dtype).to(self.device))

    def _hold(self, pattern: Pattern, values: Tensor) -> None:
        self.pattern, self.values = pattern, values
        matrix = SymmetricMatrix(pattern, self.dtype, self.native)
        matrix.set(values)
        self._multiply = matrix.multiply

    def _tensor(self, array: Any) -> Tensor:
        return torch.tensor(array, dtype=self.dtype, device=self.device)
