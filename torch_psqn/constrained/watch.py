"""Decide whether the kinks of a loss without constraints call for the interior-point method."""

import torch
from torch import Tensor

from ..closure.objective import ClosureObjective
from ..elements.interface import Runner
from ..elements.split_loss import SplitLoss
from ..solver.protocols import Stop
from ..structure.graph.positions import as_array
from ..structure.graph.program import Formula
from ..structure.graph.pullback import pull_back
from .program.kinks import Origins, components_of, has_bare_kink, is_liftable, kink_of, loss_seeds

_NORMS, _CORNERS = ("root", "sqrt", "power"), ("abs", "max", "min", "select", "div")
# A norm is heading for its kink once it is this share of what it was, or of the mean of its like.
_SHRUNK, _TINY = 1e-3, 1e-8
_ITERATIONS_BETWEEN_LOOKS = 4


class KinkWatch:
    """With `is_due`, kinks such as |a| are there, and a minimum is likely to lie on them.

    A sum of lengths or of areas is smooth until one of them vanishes, so that is waited for.
    """

    def __init__(self, loss: SplitLoss, is_due: bool, has_norms: bool) -> None:
        self.is_due, self._loss = is_due, loss
        self._norms: list[Runner] = []
        self._largest: Tensor | None = None
        self._looks = 0
        for elements in loss.groups if has_norms and not is_due else ():
            rows = _terms_among(elements.group.formula, _NORMS)
            if rows and elements.is_symbolic:
                row_of = elements.derivatives.program.row_of
                self._norms.append(elements.runner([row_of[row] for row in rows]))

    @classmethod
    def of(cls, objective: ClosureObjective) -> "KinkWatch | None":
        """None unless the loss has a convex kink with a positive weight, and all of it splits."""
        loss = objective.tracker.loss
        structure = loss.structure
        if structure is None or objective.is_renewed or not is_liftable(structure):
            return None
        suspects = (_terms_among(e.group.formula, _NORMS + _CORNERS) for e in loss.groups)
        if loss.whole is None and not any(suspects):
            return None
        origins, kinds, others = Origins([structure.graph]), set(), []
        for node, share in pull_back(loss_seeds(structure.graph)).terms:
            kink = kink_of(node, origins)
            if kink is None or not (kink.sign * share.weight_array() > 0).any():
                others.append(node)
            elif kink.kind != "norm" or components_of(
                kink.pieces[0], as_array(share.positions)[:1]
            ):
                kinds.add(kink.kind)
        if not kinds:
            return None
        is_due = kinds != {"norm"} and not has_bare_kink(others, origins)
        return cls(loss, is_due, "norm" in kinds)

    def has_struck(self, x: Tensor, stop: Stop | None) -> bool:
        """To be asked before each iteration of the ordinary solver, and when it has ended."""
        self._looks += 1
        if stop is not None and stop.status != "converged":
            return stop.status == "stalled"
        if not self._norms or (stop is None and self._looks % _ITERATIONS_BETWEEN_LOOKS != 1):
            return False
        norms = torch.cat([run(self._loss.extend(x)).flatten() for run in self._norms])
        self._largest = norms if self._largest is None else self._largest.maximum(norms)
        return bool((norms <= (_SHRUNK * self._largest).clamp_min(_TINY * norms.mean())).any())


def _terms_among(formula: Formula, ops: tuple[str, ...]) -> list[int]:
    """The rows of the terms, without their weights, that end in one of these ops."""
    terms = (formula.rows[output].args[-1] for output in formula.outputs)
    found = (row for row in terms if formula.rows[row].op in ops)
    return [row for row in found if formula.rows[row].detail in (None, 0.5)]
