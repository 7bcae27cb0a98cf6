"""The interior-point method as a `Minimiser`: from the user's terms to the program's, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.objective import ClosureObjective, Counts
from ..constraint import Constraint
from ..operators.selection import ModelOptions
from ..options import Options
from ..solver.bounds import Box, is_same_box
from ..solver.protocols import Point, Report, Stop, Tolerances
from ..solver.stopping import non_finite_start
from .barrier.ending import Precision, beyond_noise
from .barrier.interior_point import InteriorPoint
from .barrier.iterate import Iterate, Primal, largest
from .barrier.kkt import Kkt
from .barrier.protocols import Slopes, Values
from .barrier.standard_form import PUSH, Scales, StandardForm, pushed_inside, scales_at
from .barrier.starting import cold_start, warm_start
from .program.lifting import Reach
from .program.source import ProgramSource

KIND = "interior-point"
# IPOPT's tol, and about what float32 can tell from zero in a sum of terms near 1.
_CTOL = {torch.float64: 1e-8, torch.float32: 1e-5}


class ConstrainedMinimiser:
    """`multipliers` of an earlier run, a tensor for each constraint, are where this one starts."""

    point: Point

    def __init__(
        self,
        objective: ClosureObjective,
        constraints: Sequence[Constraint],
        options: Options,
        counts: Counts,
        reach: Reach = "plain",
        multipliers: Sequence[Tensor] = (),
    ) -> None:
        model = ModelOptions(options.method, options.memory, options.initial, options.memory_budget)
        self.source = ProgramSource(objective, constraints, model, reach)
        self._objective, self._counts, self._budget = objective, counts, options.memory_budget
        self._given_multipliers = multipliers
        self.method: InteriorPoint | None = None
        self.box: Box | None = None
        self.stop: Stop | None = None
        self.grad_norm = self.violation = math.nan
        self._tolerances = options.tolerances

    @property
    def preconditioner(self) -> str:
        return "none" if self.method is None else self.method.kkt.name

    @property
    def models(self) -> tuple[str, ...]:
        return tuple(self.source.program.curvature.names)

    def multipliers(self) -> tuple[Tensor, ...]:
        """In the user's units, shaped like the constraints' values."""
        rows, found = self._row_multipliers(), []
        for function in self.source.functions:
            flat = rows.new_zeros(function.value.numel())
            flat[self.source.program.tensor(function.entries)] = rows[self.source.rows_of(function)]
            found.append(
                flat.view(function.value.shape).to(function.value.dtype).to(function.value.device)
            )
        return tuple(found)

    def _row_multipliers(self) -> Tensor:
        if self.method is None:
            return torch.zeros_like(self.source.program.row_low)
        scales = self.method.at.primal.form.scales
        return self.method.at.multipliers * scales.rows / scales.loss

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        """`is_changed` cannot speak for the constraints, so it finds that out for itself."""
        method, known = self.method, self._known_multipliers()
        self.method = None  # Until the program and the method agree again.
        is_same = not self.source.refresh(point.x) and method is not None
        is_same = is_same and is_same_box(box, self.box) and torch.equal(point.x, self.point.x)
        is_asked_anew, self._tolerances, self.box = tolerances != self._tolerances, tolerances, box
        if is_same and method is not None and self._still_holds(method.at) and not is_asked_anew:
            self.method = method
            return
        self.point, self._first_point = point, point
        self.violation = self._worst([function.value for function in self.source.functions])[0]
        self._start(self._widened(point.x), known, method)

    def _known_multipliers(self) -> Tensor | None:
        if self.method is None or (self.stop is not None and self.stop.status != "converged"):
            return None
        return self._row_multipliers()

    def _still_holds(self, at: Iterate) -> bool:
        """Only running what did not split can show whether it has changed."""
        if self.source.program.opaque is None:
            return True
        old = at.primal
        return _is_alike(
            _trace(Iterate(Primal(old.form, old.w, old.d), at.multipliers, at.z)), _trace(at)
        )

    def _start(self, x: Tensor, known: Tensor | None, old: InteriorPoint | None = None) -> None:
        program, box = self.source.program, self._program_box()
        v = self._inside(x, box)
        values, slopes = program.values(v), program.slopes(v)
        self._count(1, 1)
        self.stop = self._check_start(values, slopes, box)
        if self.stop is not None:
            return
        form, precision = self._form(box, scales_at(program, v, slopes, box))
        kkt = old.kkt if old is not None and old.kkt.fits(form) else Kkt(form, self._budget)
        found, known = None, self._fitted(known)
        if known is not None:
            exact = program.completed(x)
            found = warm_start(form, exact, program.values(exact), known)
        at, mu = found or cold_start(form, kkt, v, values, slopes)
        self.method = InteriorPoint(at, mu, kkt, precision, self._tolerances)
        self.grad_norm = self.method.grad_norm

    def _fitted(self, known: Tensor | None) -> Tensor | None:
        program, functions = self.source.program, self.source.functions
        given, self._given_multipliers = self._given_multipliers, ()
        if (
            known is None
            and given
            and [m.shape for m in given] == [f.value.shape for f in functions]
        ):
            parts = zip(given, functions, strict=True)
            known = torch.cat(
                [self._widened(m).flatten()[program.tensor(f.entries)] for m, f in parts]
            )
            known = torch.cat([known, known.new_zeros(program.n_rows - len(known))])
        return known if known is not None and len(known) == program.n_rows else None

    def _widened(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self.source.device).to(torch.float64)

    def _program_box(self) -> Box:
        low = self.source.program.low.clone()
        high = torch.full_like(low, torch.inf)
        if self.box is not None:
            low[: len(self.box.low)], high[: len(self.box.low)] = map(self._widened, self.box)
        return Box(low, high)

    def _inside(self, x: Tensor, box: Box) -> Tensor:
        """A kink's variables start as far from their sides as its arguments are large."""
        program = self.source.program
        x = pushed_inside(x, Box(box.low[: len(x)], box.high[: len(x)]), PUSH)
        v = program.completed(x)
        if not program.lifting.kink_variables:
            return v
        lifted, margin = (
            program.tensor(np.concatenate(program.lifting.kink_variables)),
            torch.zeros_like(v),
        )
        margin[lifted] = float(v[lifted].abs().mean()) or 1.0
        return program.completed(x, margin)

    def _check_start(self, values: Values, slopes: Slopes, box: Box) -> Stop | None:
        program, n_rows = self.source.program, self._n_user_rows
        is_bad = ~slopes.jacobian.isfinite() & ~box.is_fixed[program.jacobian_columns]
        bad_values, bad_slopes = (
            (~values.rows.isfinite()).nonzero()[:, 0],
            program.jacobian_rows[is_bad],
        )
        for what, rows in (("value", bad_values), ("gradient", bad_slopes)):
            if len(rows) and int(rows[0]) < n_rows:
                raise ValueError(
                    f"the {what} of {self.source.name_of(int(rows[0]))} is NaN or infinite at the "
                    "start. Start inside its domain, and check the data for NaN and for a sqrt, "
                    "log or division at 0."
                )
        gradient = slopes.gradient.masked_fill(box.is_fixed, 0)
        if math.isfinite(values.value + float(gradient.sum())) and not len(bad_values) + len(
            bad_slopes
        ):
            return None
        return non_finite_start(self.point)

    @property
    def _n_user_rows(self) -> int:
        return sum(len(function.entries) for function in self.source.functions)

    def _form(self, box: Box, scales: Scales) -> tuple[StandardForm, Precision]:
        program, n_rows = self.source.program, self._n_user_rows
        user_eps = max(
            [self._objective.eps, *(torch.finfo(f.value.dtype).eps for f in self.source.functions)]
        )
        dtype = torch.float32 if user_eps > 1e-10 else torch.float64
        working = torch.float64 if program.opaque is None else dtype
        units = scales.rows.reciprocal().clamp(max=1)  # A row in small units is held to them.
        tight, loose, loose_eps = _CTOL[working] * units, _CTOL[dtype] * units, user_eps
        if self._tolerances.ctol is not None:
            loose[:n_rows], loose_eps = self._tolerances.ctol, 0.0
            tight = tight.minimum(loose / 2)
        leeway = (1e-2 * _CTOL[torch.float64] * units).minimum(tight / 10)
        leeway[n_rows:] = 0
        form = StandardForm(program, box, scales, leeway, self._count)
        return form, Precision(torch.finfo(working).eps, tight, loose, loose_eps)

    def _count(self, values: int, gradients: int) -> None:
        self._counts.values += values
        self._counts.gradients += gradients

    def iterate(self, evaluations: float) -> Report:
        method = self.method
        assert method is not None
        report = method.iterate(evaluations)
        self._publish(method)
        if method.stop is not None:
            self._finish(method, method.stop)
        return report

    def _publish(self, method: InteriorPoint) -> None:
        primal, program, variables = method.primal, self.source.program, self.source.variables
        n, form = len(self.point.x), primal.form
        x = variables.representable(primal.w[:n].to(variables.dtype).to(variables.device))
        if program.lifting.lifted and not self._objective.is_renewed:
            loss = self._objective.tracker.loss
            point = Point(x, *loss.value(x), loss.gradient(x))
        else:
            gradient = (primal.slopes.gradient[:n] / form.scales.loss).to(x.dtype).to(x.device)
            value, magnitude = (part / form.scales.loss for part in primal.values[:2])
            point = Point(x, value, magnitude, gradient)
        violation = 0.0
        if n_rows := self._n_user_rows:
            rows = form.program_rows(primal.w, primal.values.rows)
            if program.lifting.lifted:
                rows = program.values(program.completed(primal.w[:n])).rows
            violation = largest((rows - rows.clamp(program.row_low, program.row_high))[:n_rows])
        self.point, self.violation, self.grad_norm = point, violation, method.grad_norm

    def _finish(self, method: InteriorPoint, stop: Stop) -> None:
        """Hold the end against the user's own functions."""
        source, primal, x = self.source, method.primal, self.point.x
        values = [function.evaluate(x).detach() for function in source.functions]
        sizes = primal.form.row_sizes(primal.w, primal.slopes.jacobian) / primal.form.scales.rows
        own = source.program.values(source.program.completed(self._widened(x))).rows
        for function, value in zip(source.functions, values, strict=True):
            rows, eps = (
                source.rows_of(function),
                max(self._objective.eps, torch.finfo(value.dtype).eps),
            )
            if source.is_split(function) and not (
                value.shape == function.value.shape
                and bool(
                    (
                        (self._entries(function, value) - own[rows]).abs()
                        <= eps**0.5 * (sizes[rows] + own[rows].abs() + 1)
                    ).all()
                )
            ):
                source.distrust(function)
                return self._start(self._widened(x), None)
        if stop.status == "stalled" and source.lift_more():
            return self._start(self._widened(x), None)
        self.violation, row = self._worst(values)
        ctol = self._tolerances.ctol
        if stop.status == "infeasible":
            stop = self._infeasible(primal, method.precision)
        elif stop.status == "converged" and ctol is not None and self.violation > ctol:
            stop = Stop(
                "stalled",
                f"Round-off leaves {source.name_of(row)} violated by {self.violation:.3g}, above "
                f"ctol={ctol:g}. Raise ctol, or use float64.",
            )
        if not source.functions and stop.status == "stalled":
            self.point = min(self.point, self._first_point, key=lambda point: point.value)
        self.stop = stop

    def _infeasible(self, primal: Primal, precision: Precision) -> Stop:
        n_rows, form = self._n_user_rows, primal.form
        if not n_rows:
            return Stop("stalled", "No step makes progress. Look for a jump in the loss.")
        excess = beyond_noise(primal, precision.loose_eps)[:n_rows]
        row = int(excess.argmax())
        amount = abs(float(primal.values.rows[row] / form.scales.rows[row]))
        others = int((excess > (precision.loose * form.scales.rows)[:n_rows]).sum()) - 1
        more = (
            f", and {others:,} more {'entry is' if others == 1 else 'entries are'} too"
            if others > 0
            else ""
        )
        return Stop(
            "infeasible",
            f"The violation is at a local minimum: {self.source.name_of(row)} is violated by "
            f"{amount:.3g}{more}. Check that the constraints and the bounds can hold together, or "
            "start nearer to where they do.",
        )

    def _entries(self, function: Any, value: Tensor) -> Tensor:
        return self._widened(value).flatten()[self.source.program.tensor(function.entries)]

    def _worst(self, values: Sequence[Tensor]) -> tuple[float, int]:
        """The largest violation, and its row."""
        program, n_rows = self.source.program, self._n_user_rows
        if not n_rows:
            return 0.0, 0
        pairs = zip(self.source.functions, values, strict=True)
        rows = torch.cat([self._entries(*pair) for pair in pairs])
        violations = (rows - rows.clamp(program.row_low[:n_rows], program.row_high[:n_rows])).abs()
        return float(violations.max()), int(violations.argmax())

    def state_dict(self) -> dict[str, Any]:
        head = {"kind": KIND, "reach": self.source.reach, "has_rows": bool(self.source.functions)}
        if self.method is None:
            return {**head, "iterate": None}
        at = self.method.at
        form = at.primal.form
        return {
            **head,
            "iterate": (at.primal.w, at.primal.d, at.multipliers, at.z),
            "trace": _trace(at),
            "scales": tuple(form.scales),
            "method": self.method.state_dict(),
            "curvature": self.source.program.curvature.state_dict(),
            "ending": (self.violation, self.stop and tuple(self.stop)),
        }

    def resume(self, state: dict[str, Any], saved: Point, tolerances: Tolerances) -> None:
        """Go on from a saved state, if it is of this problem and point. It has just `follow`ed."""
        if self.method is None or state["iterate"] is None:
            return
        w, d, multipliers, z = map(self._widened, state["iterate"])
        scales, fresh = (
            Scales(state["scales"][0], self._widened(state["scales"][1])),
            self.method.at,
        )
        if (w.shape, d.shape, multipliers.shape) != (
            fresh.primal.w.shape,
            fresh.z.shape,
            fresh.multipliers.shape,
        ):
            return
        form, precision = self._form(self._program_box(), scales)
        at = Iterate(Primal(form, w, d), multipliers, z)
        self._count(-1, -1)
        is_same = (
            torch.equal(saved.x.to(self.point.x), self.point.x) and tolerances == self._tolerances
        )
        violation, stop = state["ending"]
        if is_same and _is_alike(_trace(at), [self._widened(part) for part in state["trace"]]):
            self.method = InteriorPoint(at, 0, self.method.kkt, precision, self._tolerances)
            self.method.load_state_dict(state["method"])
            self.source.program.curvature.load_state_dict(state["curvature"])
            self._publish(self.method)
            self.violation, self.stop = violation, stop and Stop(*stop)
        elif stop is None or stop[0] == "converged":
            self._start(
                self._widened(self.point.x), multipliers * scales.rows / scales.loss, self.method
            )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.resume(state, self.point, self._tolerances)


def _trace(at: Iterate) -> list[Tensor]:
    """What tells one problem from another at an iterate."""
    primal = at.primal
    value = primal.w.new_full((1,), primal.values.value)
    return [value, primal.values.rows, at.gradient, primal.form.sides.distances(primal.w)]


def _is_alike(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(torch.allclose(a, b, rtol=1e-13, atol=1e-13) for a, b in pairs)
