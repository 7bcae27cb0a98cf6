"""The Newton system [[H + Σ + shift · I, Jᵀ], [J, -D]], sparse and with its inertia checked."""

import torch
from torch import Tensor

from ...kernels.sparse import SymmetricMatrix, symmetric_pattern
from .factor import indefinite_factor
from .protocols import Hessian
from .sides import Scaling
from .standard_form import StandardForm

# Both blocks get this share of their size on the diagonal. The matrix is then quasi-definite where
# H is convex, so that any order of pivots will do (Vanderbei, 1995), even with dependent rows.
# Where round-off spoils a solve all the same, the share is raised for a while.
_LEAST_SHARE, _LARGEST_SHARE = 1e-10, 1e-6
# IPOPT's residual_ratio_max and residual_ratio_singular.
_ACCURATE, _USABLE = 1e-9, 1e-5
_MOST_REFINEMENTS = 10
# A factor that solves its own system to this is not what keeps a solve from being usable.
_SOUND = 1e-4
# The rows' regularisation in the system that refinement solves: enough for dependent rows.
_REMAINING_SHARE = 1e-14


class Kkt:
    """Fixed variables are left out. So is one, such as a slack, that is only in a bound and a row.

    Each vector of a part of low rank has a node of its own, which keeps the matrix sparse.
    """

    def __init__(self, form: StandardForm, memory_budget: int) -> None:
        layout, box, device = form.program.curvature, form.box, form.rows.device
        self._layout, self._shape, self._n_rows = layout, _shape_of(form), form.n_rows
        self._rows, self._columns = form.rows, form.columns
        self._hessian_diagonal = layout.pattern.diagonal
        entries = torch.zeros(form.size, dtype=torch.long, device=device)
        entries.index_add_(0, form.columns, torch.ones_like(form.columns))
        is_lone = (entries == 1) & (box.low.isfinite() | box.high.isfinite()) & ~box.is_fixed
        is_lone[: form.n_plain] &= ~layout.is_curved
        self._kept = (~is_lone & ~box.is_fixed).nonzero()[:, 0]
        self._lone_entries = is_lone[form.columns].nonzero()[:, 0]
        self._lone, self._lone_rows = (
            form.columns[self._lone_entries],
            form.rows[self._lone_entries],
        )

        first_row = len(self._kept)
        self._row_nodes = slice(first_row, first_row + form.n_rows)
        low_ranks = [part for part in (layout.low_rank, form.sides.low_rank) if part is not None]
        self._hessian_rank = layout.low_rank.rank if layout.low_rank else 0
        size = self._row_nodes.stop + sum(part.rank for part in low_ranks)
        node_of = torch.full((form.size,), size, device=device)
        node_of[self._kept] = torch.arange(first_row, device=device)
        ends = [
            (node_of[layout.pattern.rows()], node_of[layout.pattern.indices]),
            (node_of[form.columns], first_row + form.rows),
        ]
        first = self._row_nodes.stop
        for part in low_ranks:
            ends.append((node_of[part.variables], first + part.owners))
            first += part.rank
        index = torch.stack([torch.cat(side) for side in zip(*ends, strict=True)]).int()
        pair = torch.tensor([[0, 1]], dtype=torch.int32, device=device)
        native = form.program.native
        pattern, (slots,) = symmetric_pattern(size, [(index, pair)], native)
        self._pattern, self._slots = pattern, slots[0].long()
        self._host_diagonal = pattern.diagonal.cpu()
        self._lengths = [len(side) for side, _ in ends]
        self._values = form.targets.new_zeros(pattern.nnz + 1)
        self._matrix = SymmetricMatrix(pattern.to("cpu"), torch.float64, native)
        self._factor = indefinite_factor(pattern.to("cpu"), native, memory_budget)
        self._is_curved = torch.zeros_like(box.is_fixed)
        self._is_curved[: form.n_plain] = layout.is_curved
        self._is_curved |= is_lone
        self.share, self.is_accurate = _LEAST_SHARE, True

    @property
    def name(self) -> str:
        return self._factor.name

    def fits(self, form: StandardForm) -> bool:
        """Whether the analysis serves for this form too."""
        if form.program.curvature is not self._layout:
            return False
        pairs = zip(_shape_of(form), self._shape, strict=True)
        return all(torch.equal(*pair) for pair in pairs)

    def stiffen(self) -> bool:
        """Raise the regularisation if the solves since `factor` call for it, and say so."""
        if self.is_accurate or self.share >= _LARGEST_SHARE:
            return False
        self.share = min(30 * self.share, _LARGEST_SHARE)
        return True

    def relax(self) -> None:
        self.share = max(self.share / 2, _LEAST_SHARE)

    def set(
        self, w: Tensor, hessian: Hessian | None, jacobian: Tensor, scaling: Scaling | None
    ) -> None:
        new_zeros = jacobian.new_zeros
        parts = [new_zeros(self._lengths[0]) if hessian is None else hessian.values, jacobian]
        self._signs = jacobian.new_ones(self._pattern.size - self._row_nodes.stop)
        # A large variable has small curvature, which the regularisation must not drown.
        inverse_sizes = w.abs().clamp_min_(1).reciprocal_()
        self._diagonal = torch.where(self._is_curved, inverse_sizes, 1).mul_(inverse_sizes)
        self._diagonal *= self.share
        if hessian is not None:
            own = hessian.values.index_select(0, self._hessian_diagonal)
            self._diagonal[: len(own)] += own
        if hessian is not None and hessian.vectors is not None and hessian.signs is not None:
            parts.append(hessian.vectors)
            self._signs[: self._hessian_rank] = hessian.signs
        elif self._hessian_rank:
            parts.append(new_zeros(self._lengths[2]))
        if scaling is not None:
            self._diagonal += scaling.diagonal
        if len(parts) < len(self._lengths):
            vectors = None if scaling is None else scaling.vectors
            parts.append(new_zeros(self._lengths[-1]) if vectors is None else vectors)
        self._values.index_copy_(0, self._slots, torch.cat(parts))
        self._squares = jacobian.square()
        self._lone_slopes = jacobian.index_select(0, self._lone_entries)
        self._negatives = self._n_rows + (int((self._signs > 0).sum()) if len(self._signs) else 0)

    def factor(self, shift: float, softness: float = 0.0) -> bool:
        """Whether the inertia is that of a minimum. `softness` is added to D."""
        diagonal = self._diagonal + shift
        shares = self._squares / diagonal.abs().clamp_min_(1).index_select(0, self._columns)
        soft = shares.new_zeros(self._n_rows).index_add_(0, self._rows, shares)
        lifted = soft * (self.share - _REMAINING_SHARE)
        soft = torch.where(soft > 0, self.share * soft, 1).add_(softness)
        self._lone_inverses = diagonal.index_select(0, self._lone).reciprocal_()
        self._lone_ratios = self._lone_slopes * self._lone_inverses
        soft.index_add_(0, self._lone_rows, self._lone_slopes * self._lone_ratios)
        nodes = torch.cat([diagonal.index_select(0, self._kept), -soft, -self._signs])
        self._values.index_copy_(0, self._pattern.diagonal, nodes)
        self._units = nodes.abs().clamp_min_(1).rsqrt_().cpu()
        values = self._values[:-1].cpu()
        if not self._factor.factor(values) or self._factor.negative_pivots() != self._negatives:
            return False
        self._lifted = torch.zeros_like(self._units)
        self._lifted[self._row_nodes] = lifted.cpu()
        self._matrix.set(values.index_add_(0, self._host_diagonal, self._lifted))
        self.is_accurate = True
        return True

    def solve(
        self, by_variable: Tensor, by_row: Tensor, *, refines: bool = True
    ) -> tuple[Tensor, Tensor]:
        of_lone = by_variable.index_select(0, self._lone)
        by_row = by_row.index_add(0, self._lone_rows, of_lone * self._lone_ratios, alpha=-1)
        parts = by_variable.index_select(0, self._kept), by_row, torch.zeros_like(self._signs)
        right = torch.cat(parts).cpu()
        solution = (self._refined(right) if refines else self._factor.solve(right)).to(
            by_row.device
        )
        of_rows = solution[self._row_nodes]
        step = torch.zeros_like(by_variable).index_copy_(0, self._kept, solution[: len(self._kept)])
        pulls = of_rows.index_select(0, self._lone_rows).mul_(self._lone_slopes)
        return step.index_copy_(0, self._lone, (of_lone - pulls).mul_(self._lone_inverses)), of_rows

    def _refined(self, right: Tensor) -> Tensor:
        """By the generalised conjugate residual method, on a matrix with far less regularisation.

        Plain refinement would crawl where J is ill-conditioned, as that of a fine grid is.
        """
        units, solution = self._units, self._factor.solve(right)
        residual = (right - self._matrix.multiply(solution)).mul_(units)
        size, error = float((right * units).norm()), float(residual.norm())
        if error <= _ACCURATE * size:
            return solution
        is_sound = float((residual + self._lifted * solution * units).norm()) <= _SOUND * size
        basis: list[tuple[Tensor, Tensor]] = []
        while error > _ACCURATE * size and len(basis) < _MOST_REFINEMENTS:
            step = self._factor.solve(residual / units)
            image = self._matrix.multiply(step).mul_(units)
            before = float(image.norm())
            for known_step, known_image in basis:
                share = float(image @ known_image)
                step.sub_(known_step, alpha=share)
                image.sub_(known_image, alpha=share)
            if not (length := float(image.norm())) > _ACCURATE * before:
                break
            basis.append((step.div_(length), image.div_(length)))
            share = float(image @ residual)
            solution.add_(step, alpha=share)
            error = float(residual.sub_(image, alpha=share).norm())
        error = float((right - self._matrix.multiply(solution)).mul_(units).norm())
        self.is_accurate &= is_sound or error <= _USABLE * size
        return solution


def _shape_of(form: StandardForm) -> tuple[Tensor, ...]:
    return form.rows, form.columns, form.sides.at, form.box.is_fixed
