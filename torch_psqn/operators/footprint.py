"""The variables on which quasi-Newton matrices act, as batches of elements of like size."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..elements.interface import Elements
from ..elements.split_loss import SplitLoss
from ..kernels.sparse import SparseMatrix
from ..structure.graph.positions import Array

# Elements share a batch if padding to the largest costs at most this factor.
_PADDING = 1.3
# Elements over the same variables are joined if at most this share of them is left.
_DISTINCT_SHARE = 0.75


class Footprint(NamedTuple):
    """`variables` [M, K] points into z. `owner` is each element's row in it, or -1."""

    variables: Tensor
    owner: Array
    gather: SparseMatrix | None  # From the group's flat gradients [N k] to [M K].

    def gradients(self, of_group: Tensor) -> Tensor:
        if self.gather is None:
            return of_group
        return self.gather.multiply(of_group.view(-1)).view(self.variables.shape)


def sizes_of(elements: Elements, loss: SplitLoss, *, internal: bool) -> Array:
    """An upper bound on the size of each matrix, cheap enough to check before allocating."""
    index, internal = elements.group.index, internal or loss.has_nonlinear_sums
    distinct = index[:, np.unique(_fingerprints(elements, loss, internal), return_index=True)[1]]
    widths = np.diff(_extension(loss, internal).indptr)
    return np.minimum(widths[distinct].sum(0), loss.size if internal else loss.n_variables)


def footprints_of(elements: Elements, loss: SplitLoss, *, internal: bool) -> list[Footprint]:
    """Elements over the same variables share one matrix.

    Without `internal`, an internal variable is replaced by the variables that it sums, as in the
    paper. Nonlinear sums have no fixed weights, and always stay.
    """
    index, internal = elements.group.index, internal or loss.has_nonlinear_sums
    k, n = index.shape
    _, first, owner = np.unique(
        _fingerprints(elements, loss, internal), return_index=True, return_inverse=True
    )
    is_direct = internal or not ((index >= loss.n_variables) & (index < loss.size)).any()
    if is_direct and len(first) > _DISTINCT_SHARE * n:
        return [Footprint(elements.index.T.contiguous(), np.arange(n), None)]

    entries = _extension(loss, internal)[index.T.ravel()].tocoo()
    keys, place = np.unique(owner[entries.row // k] * loss.size + entries.col, return_inverse=True)
    rows, variables = np.divmod(keys, loss.size)
    sizes = np.bincount(rows, minlength=len(first))
    columns = np.arange(len(keys)) - (sizes.cumsum() - sizes)[rows]
    batch_of = (np.log(sizes.max() / np.maximum(sizes, 1)) / np.log(_PADDING)).astype(int)
    footprints = []
    for batch in np.unique(batch_of[sizes > 0]):
        members = (batch_of == batch) & (sizes > 0)
        row_of = np.where(members, members.cumsum() - 1, -1)
        width = sizes[members].max()
        target = row_of[rows] * width + columns
        table = np.full(members.sum() * width, loss.size, np.int32)
        table[target[members[rows]]] = variables[members[rows]]
        kept = members[rows[place]]
        gather = sp.csr_array(
            (entries.data[kept], (target[place][kept], entries.row[kept])), (len(table), n * k)
        )
        footprints.append(
            Footprint(
                torch.from_numpy(table).view(-1, width).to(loss.device),
                row_of[owner],
                SparseMatrix(gather, loss.dtype, loss.device, loss.native),
            )
        )
    return footprints


def _extension(loss: SplitLoss, internal: bool) -> sp.csr_array:
    """Row i lists what entry i of z stands for."""
    if internal:
        return sp.eye_array(loss.size + 1, loss.size, format="csr")
    n = loss.n_variables
    return sp.vstack([sp.eye_array(n), loss.internal, sp.csr_array((1, n))], format="csr")


def _fingerprints(elements: Elements, loss: SplitLoss, internal: bool) -> Array:
    """Equal for elements over the same variables. A chance match only shares a matrix."""
    extension = _extension(loss, internal)
    codes = np.random.default_rng(0).integers(2**40, size=extension.shape[1])
    running = np.concatenate([[0], codes[extension.indices].cumsum()])
    return np.diff(running[extension.indptr])[elements.group.index].sum(0)
