"""The first-order conditions of a solve with constraints or kinks, in the user's own terms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.limits import as_tensor_like
from ..closure.start import Start
from ..constrained.minimiser import ConstrainedMinimiser
from ..constrained.program.functions import ConstraintFunction
from ..constrained.program.kinks import Origins
from ..constrained.program.program import Program
from ..constraint import Constraint
from ..operators.selection import ModelOptions
from ..run.run import Run
from ..structure.graph.positions import Array
from .active_set import ActiveSet
from .graphs import Edge, Scalar, called
from .implicit import Embedding
from .kinks import REFUSAL, Unkinked, active_part
from .shifted import irregular


class _Sides(NamedTuple):
    """The rows of a constraint, and for each the side that it follows if it is active."""

    constraint: Constraint
    function: ConstraintFunction
    rows: slice
    follows_low: Array

    def excess(self, value: Tensor) -> Tensor:
        entries, follows_low = (
            torch.tensor(part, device=value.device)
            for part in (self.function.entries, self.follows_low)
        )
        shape = self.function.value.shape
        low, high = (
            as_tensor_like(0 if side is None else side, value).expand(shape).flatten()[entries]
            for side in (self.constraint.low, self.constraint.high)
        )
        return value[entries] - torch.where(follows_low, low, high).nan_to_num(0, 0, 0)


class Lagrangian:
    """A function of x and then a multiplier for each row of the smooth program, as in `point`.

    `free` marks the variables that no bound holds, and `pushes_down` the gradient's signs.
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        constraints: Sequence[Constraint],
        start: Start,
        run: Run,
        solver: ConstrainedMinimiser,
    ) -> None:
        assert solver.method is not None
        source, x, budget = solver.source, solver.point.x, run.options.memory_budget
        program, self._size = _exact(source.program, budget), len(x)
        noise = torch.finfo(torch.float64).eps if program.opaque is None else run.objective.eps
        active = ActiveSet(program, solver.method.at, noise, budget)
        self.optimum = active.optimum(may_move=run.stop.status == "converged")
        self.has_new_variables = program.size > len(x)
        self._embed(active, x)
        follows_low = active.follows_low(self.optimum.point)
        self._sides = [
            _Sides(constraint, function, rows := source.rows_of(function), follows_low[rows])
            for constraint, function in zip(constraints, source.functions, strict=True)
        ]
        structure = run.objective.tracker.loss.structure
        graphs = [None if structure is None else structure.graph]
        graphs += [function.graph for function in source.functions]
        origins = Origins(graph for graph in graphs if graph is not None)
        parts = (active_part(lifted, *active.held()) for lifted in program.lifting.lifted)
        kinks = [kink for kink in parts if kink is not None]
        self._functions: list[tuple[Scalar, Unkinked | None]] = []
        for function, graph in zip([loss, *(c.fun for c in constraints)], graphs, strict=True):
            own, unkinked = [kink for kink in kinks if origins.graph_of(kink.node) is graph], None
            if own and graph is not None:
                unkinked = Unkinked(start.bind(function), start.variables, graph, own)
                _check(unkinked, start.of_flat(function), x)
            self._functions.append((start.of_flat(function), unkinked))

    def _embed(self, active: ActiveSet, x: Tensor) -> None:
        """From the active set's variables and units to the user's."""
        form, solved, size = active.form, self.optimum.point, len(x)
        rows = form.size + torch.arange(form.n_rows, device="cpu")
        places = torch.cat([torch.arange(size, device="cpu"), rows])
        scales = torch.cat([solved.new_full((size,), form.scales.loss), form.scales.rows.cpu()])
        self.embedding = Embedding(places, scales)
        self.point = (solved[places] * (scales / form.scales.loss)).to(x.dtype).to(x.device)
        self.free = active.free[:size].to(x.device)
        self.pushes_down = (active.unmasked_residual(solved)[:size] >= 0).to(x.device)

    def __call__(self, point: Tensor) -> Tensor:
        x, multipliers = point[: self._size], point[self._size :]
        values, total = [], point.new_zeros(())
        for function, unkinked in self._functions:
            value, equations = (function(x), 0) if unkinked is None else unkinked(x, multipliers)
            values.append(value.reshape(-1).to(point.device))
            total = total + equations
        for value, sides in zip(values[1:], self._sides, strict=True):
            total = total + (multipliers[sides.rows] * sides.excess(value)).sum()
        return total + values[0].sum()


def _exact(program: Program, memory_budget: int) -> Program:
    """With exact Hessians, whatever model the solve used."""
    if set(program.curvature.names) <= {"exact"}:
        return program
    parts = program.lifting, program.groups, program.opaque, program.device
    return Program(*parts, ModelOptions("newton", 1, "scaled", memory_budget), program.native)


@torch.enable_grad()
def _check(unkinked: Unkinked, function: Scalar, x: Tensor) -> None:
    """Beside the kinks, the graph must give the captured tensors autograd's gradients."""

    def slopes(entries_at: Scalar) -> dict[Edge, Tensor]:
        def weighted(point: Tensor) -> Tensor:
            entries = entries_at(point).reshape(-1)
            return entries @ irregular(entries)

        return called(weighted, nearby).slopes()

    eps = torch.finfo(x.dtype).eps
    nearby = x + eps**0.25 * x.abs().clamp_min(x.abs().mean() + eps) * irregular(x)
    found = slopes(unkinked.plain)
    for edge, expected in slopes(function).items():
        error = (expected - found.get(edge, 0)).nan_to_num(0, 0, 0).norm()
        if error > eps**0.25 * expected.nan_to_num(0, 0, 0).norm():
            raise NotImplementedError(REFUSAL)
