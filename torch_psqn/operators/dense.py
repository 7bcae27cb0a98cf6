"""Partitioned quasi-Newton operators with one dense matrix per element."""

import torch
from torch import Tensor

from .quasi_newton import QuasiNewtonOperator, allowed_updates
from .safeguards import Pairs, choose_update, fitted_scale

# Matrix entries masked at a time for the diagonal: 32 MB of scratch in float64.
_CHUNK_ENTRIES = 1 << 22


class DenseOperator(QuasiNewtonOperator):
    """PBFGS, PSR1, PSE and PCS.

    Args:
        rule: "bfgs"; "sr1"; "se", BFGS where the curvature is positive and SR1 elsewhere; or "cs",
            BFGS where `convex` and SR1 elsewhere.
        native: run products and updates in the compiled kernels.
        scale: elements start at `scale` times the identity, or at the symmetric `start` [N, k, k].
        rescale: an element's first usable pair replaces its start by a fitted multiple of the
            identity before it updates it.

    Attributes:
        matrices: the current element matrices, [N, k, k].
    """

    def __init__(
        self,
        index: Tensor,
        size: int,
        dtype: torch.dtype,
        *,
        rule: str,
        native: bool,
        scale: float = 1.0,
        rescale: bool = False,
        convex: Tensor | None = None,
        start: Tensor | None = None,
    ) -> None:
        super().__init__(index, size, dtype, native=native, scale=scale)
        n, k = index.shape
        self._rescale = rescale
        if rule != "cs":
            self._allowed = allowed_updates(rule, index)
        elif convex is None or convex.shape != (n,) or convex.dtype != torch.bool:
            raise ValueError(f"the rule 'cs' needs `convex`, a bool tensor of shape [{n}]")
        else:
            self._allowed = torch.stack([convex, ~convex], 1).to(index.device)

        self.matrices = index.new_zeros((n, k, k), dtype=dtype)
        if start is None:
            self.matrices.diagonal(dim1=1, dim2=2).fill_(scale)
        elif start.shape == self.matrices.shape:
            self.matrices.copy_(start.detach())
        else:
            raise ValueError(f"start must have shape {[n, k, k]}, not {list(start.shape)}")
        self._bind_kernels(self._allowed, rescale, self.matrices)

    @staticmethod
    def bytes_needed(n_elements: int, k: int, dtype: torch.dtype) -> int:
        """The size of the operator's state."""
        return n_elements * (k * k + 1) * dtype.itemsize

    def add_diagonal(self, out: Tensor) -> None:
        if not self._may_repeat:
            self._scatter(self.matrices.diagonal(dim1=1, dim2=2), out)
            return
        # An entry between two copies of one variable lies on the diagonal of B.
        rows = max(1, _CHUNK_ENTRIES // self._index.shape[1] ** 2)
        for index, matrices in zip(self._index.split(rows), self.matrices.split(rows), strict=True):
            same = index[:, :, None] == index[:, None, :]
            out.index_add_(0, index.view(-1), torch.where(same, matrices, 0).sum(2).view(-1))

    def _update(self, pairs: Pairs, length: Tensor, usable: Tensor) -> None:
        may_bfgs, may_sr1 = self._allowed.unbind(1)
        restarted = torch.zeros_like(usable)
        if self._rescale:
            curved, scale = fitted_scale(pairs, self._limits)
            restarted = usable & (self._last_length == 0) & (curved | may_sr1)
            self.matrices.masked_fill_(restarted[:, None, None], 0)
            self.matrices.diagonal(dim1=1, dim2=2).add_(torch.where(restarted, scale, 0)[:, None])
            # SR1 from (yᵀy/sᵀy)·I with the same pair always gives a singular matrix.
            may_bfgs = may_bfgs | restarted

        bs = self._multiply(pairs.s)
        update = choose_update(pairs, bs, may_bfgs, may_sr1, self._limits.largest, self._limits)
        if self._index.shape[1] == 1:
            # Adding terms would lose a secant that is far below the old value.
            secants = (pairs.y * pairs.s)[:, :, None]
            self.matrices.copy_(torch.where(update.taken[:, None, None], secants, self.matrices))
        else:
            self._add_outer(update.weight, update.vector)
            self._add_outer(update.y_weight, pairs.y)
        self._last_length.copy_(torch.where(update.taken | restarted, length, self._last_length))

    def _state(self) -> dict[str, Tensor]:
        return {"matrices": self.matrices, "last_length": self._last_length}

    def _multiply(self, rows: Tensor) -> Tensor:
        return torch.bmm(self.matrices, rows[:, :, None]).squeeze(2)

    def _add_outer(self, weight: Tensor, rows: Tensor) -> None:
        # Sharing the weight between the factors keeps the matrices exactly symmetric.
        root = rows * weight.abs().sqrt()[:, None]
        self.matrices.addcmul_((root * weight.sign()[:, None])[:, :, None], root[:, None, :])
