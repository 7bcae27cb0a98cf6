"""Partitioned quasi-Newton operators that keep each element's last few pairs."""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg.lapack import dgesv
from torch import Tensor

from .quasi_newton import QuasiNewtonOperator, allowed_updates
from .safeguards import Pairs, Update, choose_update, fitted_scale, row_norm


class LimitedMemoryOperator(QuasiNewtonOperator):
    """PLBFGS, PLSR1 and PLSE (the paper's Algorithm 6.1); with one element, L-BFGS and L-SR1.

    Each element is Bᵢ = λᵢI + Σ weight·vector·vectorᵀ, with two terms per pair: y, and the
    unrolled vector, which is Bs for BFGS and y - Bs for SR1 (where y has weight 0). Both kinds of
    pair thus share one history. The unrolled vectors depend on λᵢ and on the older pairs, so each
    update rebuilds them and applies the safeguards again.

    No term's norm exceeds peakᵢ / cosine, where peakᵢ is the largest of `scale` and the
    element's ratios ‖y‖/‖s‖ so far. A Lipschitz gradient bounds those ratios, which gives the
    paper's Lemma 3 with no constant that depends on the scale of the loss. λᵢ has the same bound.

    Args:
        rule: "bfgs"; "sr1"; or "se", BFGS where the curvature is positive and SR1 elsewhere.
        native: run products and updates in the compiled kernels.
        memory: pairs kept per element.
        scale: λᵢ at the start.
        rescale: set λᵢ to yᵀy/sᵀy of the element's last pair with positive curvature.
    """

    def __init__(
        self,
        index: Tensor,
        size: int,
        dtype: torch.dtype,
        *,
        rule: str,
        native: bool,
        memory: int = 5,
        scale: float = 1.0,
        rescale: bool = True,
    ) -> None:
        super().__init__(index, size, dtype, native=native, scale=scale)
        if memory < 1:
            raise ValueError(f"memory must be at least 1, not {memory}")
        n, k = index.shape
        self._rescale = rescale
        self._allowed = allowed_updates(rule, index)
        self._scales = index.new_full((n,), scale, dtype=dtype)
        self._peaks = self._scales.clone()
        # The newest pair is last, and unused slots are 0. Pair j has its y in row 2j of the
        # vectors and its unrolled vector in row 2j + 1.
        self._steps = index.new_zeros((n, memory, k), dtype=dtype)
        self._vectors = index.new_zeros((n, 2 * memory, k), dtype=dtype)
        self._weights = index.new_zeros((n, 2 * memory), dtype=dtype)
        state = (self._steps, self._vectors, self._weights, self._scales, self._peaks)
        self._bind_kernels(self._allowed, rescale, *state)

    @staticmethod
    def bytes_needed(n_elements: int, k: int, dtype: torch.dtype, memory: int = 5) -> int:
        """The size of the operator's state."""
        return n_elements * (3 * memory * k + 2 * memory + 3) * dtype.itemsize

    def add_diagonal(self, out: Tensor) -> None:
        diagonal = self._scales[:, None].expand(self._index.shape).clone()
        for vector, weight in zip(self._vectors.unbind(1), self._weights.unbind(1), strict=True):
            if self._may_repeat:
                vector = torch.zeros_like(vector).scatter_add_(1, self._first_copy, vector)
            diagonal.addcmul_(vector * weight[:, None], vector)
        self._scatter(diagonal, out)

    def solve(self, r: Tensor) -> Tensor | None:
        """Return B⁻¹r over the slots of the only element, or None unless B is positive definite."""
        if len(self._index) != 1:
            raise ValueError(f"solve needs one element, not {len(self._index)}")
        if self._kernels is not None and (solved := self._kernels.inverse(r)) is not None:
            return solved
        # B = λI + VᵀWV with W diagonal: Woodbury's formula applies.
        vectors, scale = self._vectors[0], float(self._scales)
        scaled = r / scale
        # The small system is in NumPy, whose calls cost a fraction of torch's.
        weights, gram, projected = (
            part.cpu().numpy().astype(float)
            for part in (self._weights[0], vectors @ vectors.T, vectors @ scaled)
        )
        with np.errstate(all="ignore"):
            # Scaling by √|W/λ| leaves signs for weights, and a system that is free of units.
            roots = np.sqrt(np.abs(weights / scale))
            signed = np.copysign(roots, weights)
            core = np.eye(len(gram)) + signed[:, None] * gram * roots
            # BFGS keeps B positive definite. Apart from ones, `core` has the eigenvalues of B/λ.
            has_sr1 = weights[1::2][weights[::2] == 0].any()
            if not np.isfinite(core).all() or (
                has_sr1 and np.linalg.eigvals(core).real.min() <= self._limits.round_off
            ):
                return None
            *_, found, is_singular = dgesv(core, signed * projected)
            coefficients = torch.from_numpy(roots * found).to(r.dtype).to(r.device)
        return None if is_singular else scaled.addmv_(vectors.T, coefficients, alpha=-1)

    def _update(self, pairs: Pairs, length: Tensor, usable: Tensor) -> None:
        memory = self._steps.shape[1]
        peaks = torch.maximum(self._peaks, row_norm(pairs.y))
        taken = usable & self._choose_update(pairs, memory, peaks).taken

        self._peaks.copy_(torch.where(taken, peaks, self._peaks))
        self._last_length.copy_(torch.where(taken, length, self._last_length))
        if self._rescale:
            curved, scales = fitted_scale(pairs, self._limits)
            self._scales.copy_(torch.where(taken & curved, scales, self._scales))
        _push(self._steps, pairs.s, taken)
        _push(self._vectors[:, ::2], pairs.y, taken)

        for slot in range(memory):
            pairs = Pairs(self._steps[:, slot], self._vectors[:, 2 * slot])
            update = self._choose_update(pairs, slot, self._peaks)
            self._vectors[:, 2 * slot + 1] = update.vector
            self._weights[:, 2 * slot] = update.y_weight
            self._weights[:, 2 * slot + 1] = update.weight

    def _state(self) -> dict[str, Tensor]:
        return {
            "steps": self._steps,
            "vectors": self._vectors,
            "weights": self._weights,
            "scales": self._scales,
            "peaks": self._peaks,
            "last_length": self._last_length,
        }

    def _multiply(self, rows: Tensor) -> Tensor:
        return self._multiply_oldest(rows, self._steps.shape[1])

    def _multiply_oldest(self, rows: Tensor, n_slots: int) -> Tensor:
        """Multiply each row by its element's matrix as of the oldest `n_slots` slots."""
        vectors = self._vectors[:, : 2 * n_slots]
        dots = torch.bmm(vectors, rows[:, :, None]).squeeze(2)
        coefficients = dots * self._weights[:, : 2 * n_slots]
        product = torch.bmm(coefficients[:, None, :], vectors).squeeze(1)
        return product.addcmul_(self._scales[:, None], rows)

    def _choose_update(self, pairs: Pairs, n_slots: int, peaks: Tensor) -> Update:
        bound = (peaks / self._limits.cosine).clamp_max(self._limits.largest)
        may_bfgs, may_sr1 = self._allowed.unbind(1)
        bs = self._multiply_oldest(pairs.s, n_slots)
        return choose_update(pairs, bs, may_bfgs, may_sr1, bound, self._limits)

    @cached_property
    def _first_copy(self) -> Tensor:
        """For each entry of the index, the first column of its row with the same variable."""
        ordered, columns = self._index.sort(dim=1, stable=True)
        return columns.gather(1, torch.searchsorted(ordered, self._index))


def _push(history: Tensor, newest: Tensor, taken: Tensor) -> None:
    """Where `taken`, drop the first row of `history` [N, memory, k] and append `newest`."""
    slots = history.unbind(1)
    for slot, successor in zip(slots, (*slots[1:], newest), strict=True):
        slot.copy_(torch.where(taken[:, None], successor, slot))
