"""The iterations: Wächter and Biegler's filter method (2006), which is IPOPT's."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from ...solver.protocols import Report, Stop, Tolerances
from .centring import Centring
from .ending import Ending, Precision, is_feasible, is_tight, projected_gradient
from .filter_search import Accepted, FilterSearch
from .inertia import shifted_factor
from .iterate import Aim, Direction, Iterate, Newton, Primal, largest
from .kkt import Kkt
from .restoration import Restoration
from .sides import Scaling
from .standard_form import nudged
from .starting import FIRST_MU, estimated_multipliers

# IPOPT's tau_min, kappa_sigma and mu_max_fact.
_LEAST_TAU, _SPREAD, _MU_GROWTH = 0.99, 1e10, 1e3
# Restoration ends at the first share of the violation, or at the second once it is slow. It must
# also reach the third share of where it last ended, so that the two phases cannot cycle.
_RESTORED, _RESTORED_SLOWLY, _RESTORED_AGAIN = 0.1, 0.9, 0.5
# So many steps in a row below this length, at an infeasible point, are jammed against the sides.
_JAMMED_STEPS, _JAMMED_LENGTH = 8, 3e-3
# A search that cuts a step to this share of what the sides allow has met a model that is too flat.
_SLIVER = 1e-3
# A saddle, such as a start that is symmetric, is left by a nudge of this size, at most so often.
_NUDGE, _MOST_NUDGES = 1e-2, 3
# Multipliers this much above the gradient are held against those of least squares.
_WILD = 1e6
# A search that fails at a feasible point is tried again with ever larger shifts, so often.
_MOST_FAILURES = 6
_REJECTED = Report(0.0, False, 0)


@dataclass
class _Tally:
    last_shift: float = 0.0
    offer: float = math.inf  # What the last Newton step would gain, unless it was held back.
    damping: float = 0.0
    restored_to: float = math.inf
    nudges: int = 0
    failures: int = 0
    tiny_steps: int = 0
    short_steps: int = 0
    has_relented: bool = False


class InteriorPoint:
    """`at` is the last iterate of the main phase, and `primal` the last of either.

    A stop that says "infeasible" has no message, as the rows have no names here.
    """

    def __init__(
        self,
        at: Iterate,
        mu: float,
        kkt: Kkt,
        precision: Precision,
        tolerances: Tolerances,
        given_magnitude: float = 0.0,
    ) -> None:
        self.at, self.kkt, self.precision, self.tolerances = at, kkt, precision, tolerances
        primal = at.primal
        self._form = primal.form
        self._search = FilterSearch(primal.violation, precision.eps)
        self._centring = Centring(mu, _MU_GROWTH * max(at.mean_gap, FIRST_MU))
        first_norm = float(primal.slopes.gradient.norm()) / self._form.scales.loss
        magnitudes = primal.values.magnitude, given_magnitude * self._form.scales.loss
        self._ending = Ending(first_norm, max(1, largest(primal.w)), *magnitudes)
        self._restoration: Restoration | None = None
        self._tally = _Tally()
        self.stop: Stop | None = None

    @property
    def primal(self) -> Primal:
        return self.at.primal if self._restoration is None else self._restoration.primal

    @property
    def grad_norm(self) -> float:
        return float(projected_gradient(self.at).norm())

    def iterate(self, evaluations: float) -> Report:
        if self._restoration is not None:
            return self._restore(self._restoration, evaluations)
        at, kkt, centring, tally = self.at, self.kkt, self._centring, self._tally
        least_mu = self._ending.least_mu(at, self.precision, self.tolerances)
        if centring.update(at, least_mu, tally.tiny_steps > 0):
            self._search.entries.clear()
        newton = Newton(at, kkt, Scaling(self._form.sides, at.primal.d, at.z))
        hessian = self._form.hessian(at.primal.w, 1, at.multipliers)
        least_shift = max(1e-6 * 100.0**tally.failures if tally.failures else 0.0, tally.damping)
        kkt.relax()
        while True:
            kkt.set(at.primal.w, hessian, at.primal.slopes.jacobian, newton.scaling)
            if hessian.convex is not None and not kkt.factor(least_shift):
                hessian = hessian.convex()
                continue
            shift = shifted_factor(kkt, tally.last_shift, least_shift)
            if shift is None:
                return self._fail(least_mu)
            aim = centring.aim(newton, least_mu)
            direction = newton.towards(aim)
            if not kkt.stiffen():
                break
        tally.last_shift = shift or tally.last_shift
        if least_shift <= 1e-8:
            tally.offer = abs(float(at.residual @ direction.step))
        found, evaluations = self._step(newton, aim, direction, evaluations)
        if found is None:
            return self._fail(least_mu) if evaluations > 0 else _REJECTED
        self.at, tally.failures = self._tamed(self._advanced(found)), 0
        tally.short_steps = tally.short_steps + 1 if found.length < _JAMMED_LENGTH else 0
        tally.damping = self._damping_after(at, found)
        stop = self._ending.test(self.at, tally.offer, self.precision, self.tolerances)
        is_saddle = shift > max(1e-5, least_shift) and self._form.program.curvature.is_exact
        if stop is not None:
            self.stop = None if stop.status == "converged" and is_saddle and self._nudge() else stop
        elif tally.tiny_steps > 2 and centring.mu <= 2 * least_mu:
            self._give_up()
        elif tally.short_steps >= _JAMMED_STEPS and not is_tight(self.primal, self.precision):
            self._restoration = Restoration(self.primal, kkt)
        return Report(found.length * float(found.direction.step.norm()), True, 0)

    def _damping_after(self, at: Iterate, found: Accepted) -> float:
        """The shift that a trust region would take after a sliver of a step. It then fades."""
        sides, direction, damping = self._form.sides, found.direction, self._tally.damping
        if found.length < _SLIVER and found.length < _SLIVER * sides.reach(
            at.primal.d, direction.of_d
        ):
            length = found.length * float(direction.step.norm())
            return _SLIVER**0.5 * float(at.residual.norm()) / length if length else 0.0
        return damping / 10 if damping > 1e-10 else 0.0

    def _tau(self) -> float:
        """The share of the way to a side that a step may go."""
        if self._form.sides.cones is not None:
            return _LEAST_TAU
        return min(max(_LEAST_TAU, 1 - self._centring.mu), 1 - 1e-8)

    def _step(
        self, newton: Newton, aim: Aim, direction: Direction, evaluations: float
    ) -> tuple[Accepted | None, float]:
        """And the evaluations that are left. Mehrotra's correction may point uphill, so has one."""
        if (found := self._if_tiny(direction)) is not None:
            return found, evaluations - 1
        most = evaluations if aim.correction is None else 1
        found = self._search.search(newton, aim, direction, self._tau(), most)
        evaluations -= self._search.trials
        if found is not None or evaluations <= 0:
            return found, evaluations
        if aim.correction is None:
            return self._if_closer(direction), evaluations - 1
        return self._step(newton, Aim(aim.mu), newton.towards(Aim(aim.mu)), evaluations)

    def _longest(self, direction: Direction) -> Accepted | None:
        primal = self.at.primal
        length = min(1, self._tau() * self._form.sides.reach(primal.d, direction.of_d))
        trial = primal.moved(direction.step, direction.of_d, length)
        is_sound = trial.is_finite and trial.has_finite_slopes
        return Accepted(trial, direction, length) if is_sound else None

    def _if_tiny(self, direction: Direction) -> Accepted | None:
        """Round-off would decide the search, so the step is taken (their section 3.9)."""
        primal, sizes = self.at.primal, self.at.primal.w.abs()
        relative = largest(direction.step / sizes.add_(1e-3 * float(sizes.max()) + 1e-100))
        is_tiny = relative <= 10 * self.precision.eps and is_feasible(primal, self.precision)
        self._tally.tiny_steps = self._tally.tiny_steps + 1 if is_tiny else 0
        return self._longest(direction) if is_tiny else None

    def _if_closer(self, direction: Direction) -> Accepted | None:
        """The filter cannot see the multipliers. A step that mends them will do (section 3.3)."""
        found, mu = self._longest(direction), self._centring.mu
        if found is None or not self._advanced(found).off_path(mu) < self.at.off_path(mu) / 2:
            return None
        self._search.entries.clear()
        return found

    def _advanced(self, found: Accepted) -> Iterate:
        at, sides, direction = self.at, self._form.sides, found.direction
        dual = min(1, self._tau() * sides.reach(at.z, direction.of_z))
        z = torch.add(at.z, direction.of_z, alpha=min(dual, found.length) if sides.cones else dual)
        z = sides.near_path(z, found.primal.d, self._centring.mu, _SPREAD)
        multipliers = torch.add(at.multipliers, direction.of_multipliers, alpha=found.length)
        return Iterate(found.primal, multipliers, z)

    def _tamed(self, new: Iterate) -> Iterate:
        """Rows whose linearisations contradict each other give multipliers that mean nothing."""
        if new.dual_error <= self.at.dual_error / 2:
            return new
        if largest(new.multipliers) <= _WILD * max(1, largest(new.primal.slopes.gradient)):
            return new
        multipliers = estimated_multipliers(new.primal, new.z, self.kkt, _WILD)
        fitted = Iterate(new.primal, multipliers, new.z)
        return fitted if fitted.dual_error < new.dual_error / 10 else new

    def _fail(self, least_mu: float) -> Report:
        """The line search found nothing."""
        at, tally = self.at, self._tally
        self.stop = self._ending.when_stuck(at, tally.offer, self.precision, self.tolerances)
        self._search.entries.clear()
        if self.stop is not None:
            pass
        elif self._centring.is_free:
            self._centring.hold(at, least_mu)
        elif not is_tight(at.primal, self.precision):
            self._restoration = Restoration(at.primal, self.kkt)
        elif tally.failures < _MOST_FAILURES:
            tally.failures += 1
        else:
            self._give_up()
        return _REJECTED

    def _give_up(self) -> None:
        self.stop = self._ending.when_stuck(
            self.at, self._tally.offer, self.precision, self.tolerances
        )
        if self.stop is None and (is_tight(self.primal, self.precision) or not self._relent()):
            self.stop = Stop(
                "stalled",
                f"No step makes progress, with the Lagrangian's gradient norm at "
                f"{self.grad_norm:.3g}. Look for a kink or a jump, for constraints whose gradients "
                "vanish or become parallel at the solution, or for a tolerance below round-off.",
            )

    def _relent(self) -> bool:
        """If the rows disagree by less than counts, ask them for what they can give."""
        primal, form = self.primal, self._form
        if self._tally.has_relented or not is_feasible(primal, self.precision):
            return False
        self._tally.has_relented = True
        form.targets = form.targets + primal.values.rows
        values = primal.values._replace(rows=torch.zeros_like(form.targets))
        self._resume(Primal(form, primal.w, primal.d, values))
        return True

    def _restore(self, phase: Restoration, evaluations: float) -> Report:
        before, tally = phase.primal, self._tally
        phase.iterate(evaluations)
        primal = phase.primal
        goal = phase.first_violation * (_RESTORED_SLOWLY if phase.is_slow else _RESTORED)
        goal = min(goal, _RESTORED_AGAIN * tally.restored_to)
        if primal.violation <= goal or is_tight(primal, self.precision):
            tally.restored_to = primal.violation
            self._resume(primal)
        elif phase.is_stuck and not self._relent():
            if is_feasible(primal, self.precision):
                self._give_up()
            elif (phase.is_minimum and tally.nudges) or not self._nudge():
                self.stop = Stop("infeasible", "")
        return Report(phase.length, primal is not before, 0)

    def _resume(self, primal: Primal) -> None:
        mu = self._centring.mu = min(self._centring.mu, FIRST_MU)
        z = mu * primal.inverse
        self.at = Iterate(primal, estimated_multipliers(primal, z, self.kkt), z)
        self._restoration, self._tally.short_steps, self._tally.tiny_steps = None, 0, 0
        self._search.entries.clear()

    def _nudge(self) -> bool:
        form, primal, tally = self._form, self.primal, self._tally
        if tally.nudges >= _MOST_NUDGES:
            return False
        tally.nudges += 1
        step = nudged(primal.w, form.box, _NUDGE * tally.nudges) - primal.w
        step.index_fill_(0, form.sides.at[form.sides.n_bounds :], 0)
        of_d = form.sides.along(step)
        trial = primal.moved(step, of_d, min(1, 0.75 * form.sides.reach(primal.d, of_d)))
        if not (trial.is_finite and trial.has_finite_slopes):
            return False
        self._search.entries.clear()
        self._centring.errors.clear()
        if self._restoration is None:
            self.at = Iterate(trial, self.at.multipliers, self.at.z)
        else:
            self._restoration = Restoration(trial, self.kkt, self._restoration.first_violation)
        return True

    def state_dict(self) -> dict[str, Any]:
        """Of the main phase. A run that was restoring will fail its search, and restore again."""
        return {
            "search": self._search.state_dict(),
            "centring": asdict(self._centring),
            "ending": asdict(self._ending),
            "tally": asdict(self._tally),
            "share": self.kkt.share,
            "stop": self.stop and tuple(self.stop),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._search.load_state_dict(state["search"])
        self._centring, self._ending = Centring(**state["centring"]), Ending(**state["ending"])
        self._tally, self.kkt.share = _Tally(**state["tally"]), state["share"]
        self.stop = state["stop"] and Stop(*state["stop"])
