"""The interior-point method as a `Minimiser`, on a program that follows the user's closures."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..closure.objective import ClosureObjective, Counts
from ..constraint import Constraint
from ..operators.selection import ModelOptions
from ..options import Options
from ..solver.bounds import Box, is_same_box
from ..solver.protocols import Point, Report, Stop, Tolerances
from ..solver.stopping import non_finite_start
from .barrier.ending import Precision
from .barrier.interior_point import InteriorPoint
from .barrier.iterate import Iterate, Primal
from .barrier.kkt import Kkt
from .barrier.standard_form import Scales, StandardForm, scales_at
from .barrier.starting import cold_start, warm_start
from .program.lifting import Reach
from .program.source import ProgramSource
from .setting import inside, is_finite_start, precision_of, program_box
from .verdict import misread, worded, worst_violation

# What tells this solver's saved state from the trust region's.
KIND = "interior-point"


class ConstrainedMinimiser:
    """It starts from the `multipliers` of an earlier run, if they have the constraints' shapes."""

    point: Point

    def __init__(
        self,
        objective: ClosureObjective,
        constraints: Sequence[Constraint],
        options: Options,
        counts: Counts,
        reach: Reach,
        multipliers: Sequence[Tensor],
    ) -> None:
        model = ModelOptions(options.method, options.memory, options.initial, options.memory_budget)
        self.source = ProgramSource(objective, constraints, model, reach)
        self._objective, self._counts, self._budget = objective, counts, options.memory_budget
        self._given, self._tolerances = multipliers, options.tolerances
        self.method: InteriorPoint | None = None
        self._kkt: Kkt | None = None
        self._is_warm = False
        self.box: Box | None = None
        self.stop: Stop | None = None
        self.grad_norm = self.violation = math.nan

    @property
    def preconditioner(self) -> str:
        return "none" if self._kkt is None else self._kkt.name

    @property
    def models(self) -> tuple[str, ...]:
        return tuple(self.source.program.curvature.names)

    def multipliers(self) -> tuple[Tensor, ...]:
        """In the user's units, shaped like the constraints' values."""
        if self.method is None:
            return tuple(torch.zeros_like(function.value) for function in self.source.functions)
        return self.source.shaped(_unscaled(self.method.at))

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        """`is_changed` cannot speak for the constraints, so it finds that out for itself."""
        source, method, self.method = self.source, self.method, None
        is_same = not source.refresh(point.x) and is_same_box(box, self.box)
        is_same = is_same and tolerances == self._tolerances
        self._tolerances, self.box = tolerances, box
        if is_same and method and torch.equal(point.x, self.point.x) and self._holds(method.at):
            self.method = method
            return
        known, self._given = source.rows_like(self._given), ()
        if method is not None:
            known = _unscaled(method.at) if _is_trusted(self.stop) else None
        self.point = self._first_point = point
        values = [function.value for function in source.functions]
        self.violation = worst_violation(source, source.joined(values))[0]
        self._start(known)

    def _holds(self, at: Iterate) -> bool:
        """Only running what did not split can show whether it has changed."""
        if self.source.program.opaque is None:
            return True
        again = Iterate(Primal(at.primal.form, at.primal.w, at.primal.d), at.multipliers, at.z)
        return _is_alike(_trace(again), _trace(at))

    def _start(self, multipliers: Tensor | None) -> None:
        source, program, x = self.source, self.source.program, self.source.widened(self.point.x)
        box = program_box(source, self.box)
        v = inside(source, x, box)
        values, slopes = program.values(v), program.slopes(v)
        self._count(1, 1)
        self.method = self.stop = None
        if not is_finite_start(source, values, slopes, box):
            self.stop = non_finite_start(self.point)
            return
        form, precision = self._form(box, scales_at(program, v, slopes, box))
        if self._kkt is None or not self._kkt.fits(form):
            self._kkt = Kkt(form, self._budget)
        found = None
        if multipliers is not None and len(multipliers) == program.n_rows:
            found = warm_start(form, program.completed(x), multipliers)
        size = self.point.magnitude if math.isfinite(self.point.magnitude) else 0.0
        at, mu = found or cold_start(form, self._kkt, v, values, slopes)
        self.method = InteriorPoint(at, mu, self._kkt, precision, self._tolerances, size)
        self._is_warm, self.grad_norm = found is not None, self.method.grad_norm

    def _form(self, box: Box, scales: Scales) -> tuple[StandardForm, Precision]:
        precision, leeway = precision_of(self.source, scales, self._tolerances.ctol)
        return StandardForm(self.source.program, box, scales, leeway, self._count), precision

    def _count(self, values: int, gradients: int) -> None:
        self._counts.values += values
        self._counts.gradients += gradients

    def iterate(self, evaluations: float) -> Report:
        method = self.method
        assert method is not None
        report = method.iterate(evaluations)
        self._publish(method)
        if method.stop is not None:
            self._finish(method, method.stop.status)
        return report

    def _publish(self, method: InteriorPoint) -> None:
        """The new variables may lag behind x, so they have no say in what the user sees."""
        source, primal, form = self.source, method.primal, method.primal.form
        program, variables, size = source.program, source.variables, source.program.n_variables
        x = variables.representable(primal.w[:size].to(variables.dtype).to(variables.device))
        if program.has_nonlinear_lifts:
            point = self._measured(x)
        else:
            gradient = (primal.slopes.gradient[:size] / form.scales.loss).to(x.dtype).to(x.device)
            value, magnitude = (part / form.scales.loss for part in primal.values[:2])
            point = Point(x, value, magnitude, gradient)
        rows = form.program_rows(primal.w, primal.values.rows)
        if source.n_rows and program.has_nonlinear_lifts:
            rows = program.values(program.completed(primal.w[:size])).rows
        violation = worst_violation(source, rows)[0]
        self.point, self.violation, self.grad_norm = point, violation, method.grad_norm

    def _measured(self, x: Tensor) -> Point:
        if self._objective.is_renewed:
            evaluated = self._objective.tracker.closure.evaluate(x)
            value = float(evaluated.loss.detach())
            return Point(x, value, abs(value), evaluated.gradient())
        loss = self._objective.tracker.loss
        return Point(x, *loss.value(x), loss.gradient(x))

    def _finish(self, method: InteriorPoint, status: str) -> None:
        source, x = self.source, self.point.x
        values = [function.evaluate(x).detach() for function in source.functions]
        culprit = misread(source, method.primal, x, values) if values else None
        if culprit is not None:
            source.distrust(culprit)
        has_failed = status in ("stalled", "infeasible")
        if (
            culprit
            or (has_failed and self._is_warm)
            or (status == "stalled" and source.lift_more())
        ):
            self._start(None)
            return
        rows = source.joined(values)
        self.violation, stop = worst_violation(source, rows)[0], worded(source, method, rows)
        if not source.functions and has_failed:
            self.point = min(self.point, self._first_point, key=lambda point: point.value)
        elif not source.functions and self.box is not None:
            self._settle_on_bounds(method.at, self.box)
        self.stop = stop

    def _settle_on_bounds(self, at: Iterate, box: Box) -> None:
        """As the trust region would leave them. With constraints, that could break a row."""
        x, gradient = self.point.x, at.gradient[: len(box.low)].to(box.low.dtype).to(box.low.device)
        nearest = torch.where(gradient > 0, box.low, box.high)
        settled = self._measured(torch.where((x - nearest).abs() < gradient.abs(), nearest, x))
        if settled.value <= self.point.value + 1e-8 * self.point.magnitude:
            self.point = settled

    def state_dict(self) -> dict[str, Any]:
        head = {"kind": KIND, "reach": self.source.reach, "has_rows": bool(self.source.functions)}
        if self.method is None:
            return head
        at = self.method.at
        return {
            **head,
            "iterate": (at.primal.w, at.primal.d, at.multipliers, at.z),
            "trace": _trace(at),
            "scales": tuple(at.primal.form.scales),
            "method": self.method.state_dict(),
            "curvature": self.source.program.curvature.state_dict(),
            "shown": (self.point.x, self.grad_norm, self.violation, self.stop and tuple(self.stop)),
            "tolerances": tuple(self._tolerances),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """After `follow`. Of another problem or point, the state gives its multipliers alone."""
        source, fresh = self.source, self.method
        if fresh is None or "iterate" not in state:
            return
        w, d, multipliers, z = map(source.widened, state["iterate"])
        if (w.shape, d.shape) != (fresh.primal.w.shape, fresh.primal.d.shape):
            return
        if multipliers.shape != fresh.at.multipliers.shape:
            return
        scales = Scales(state["scales"][0], source.widened(state["scales"][1]))
        form, precision = self._form(program_box(source, self.box), scales)
        at = Iterate(Primal(form, w, d), multipliers, z)
        x, grad_norm, violation, stop = state["shown"]
        stop = stop and Stop(*stop)
        is_same = torch.equal(x.to(self.point.x), self.point.x)
        is_same = is_same and state["tolerances"] == tuple(self._tolerances)
        if is_same and _is_alike(_trace(at), [source.widened(part) for part in state["trace"]]):
            self.method = InteriorPoint(at, 0, fresh.kkt, precision, self._tolerances)
            self.method.load_state_dict(state["method"])
            source.program.curvature.load_state_dict(state["curvature"])
            self.grad_norm, self.violation, self.stop = grad_norm, violation, stop
        elif _is_trusted(stop):
            self._start(_unscaled(at))


def _unscaled(at: Iterate) -> Tensor:
    scales = at.primal.form.scales
    return at.multipliers * scales.rows / scales.loss


def _is_trusted(stop: Stop | None) -> bool:
    """Whether the multipliers of a run that ended so are worth starting from."""
    return stop is None or stop.status in ("converged", "target")


def _trace(at: Iterate) -> list[Tensor]:
    """What tells one problem from another at an iterate."""
    primal = at.primal
    value = primal.w.new_full((1,), primal.values.value)
    return [value, primal.values.rows, at.gradient, primal.form.sides.distances(primal.w)]


def _is_alike(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Up to the order of sums, which varies on a GPU."""
    pairs = zip(first, second, strict=True)
    return all(torch.allclose(a, b, rtol=1e-13, atol=1e-13) for a, b in pairs)
