"""The iterations: Wächter and Biegler's filter method (2006), which is IPOPT's."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ...solver.protocols import Report, Stop, Tolerances
from .centring import Centring
from .ending import Ending, Precision, beyond_noise, is_feasible, projected_gradient
from .filter_search import Accepted, FilterSearch
from .inertia import shifted_factor
from .iterate import Aim, Direction, Iterate, Newton, Primal, largest
from .kkt import Kkt
from .restoration import Restoration
from .sides import Scaling
from .standard_form import nudged

# IPOPT's mu_init, tau_min, kappa_sigma and constr_mult_init_max.
FIRST_MU, _LEAST_TAU, _SPREAD, _LARGEST_ESTIMATE = 0.1, 0.99, 1e10, 1e3
# Restoration ends at the first share of the violation; at the second if it has become slow.
_RESTORED, _RESTORED_SLOWLY = 0.1, 0.9
# A saddle, such as a start that is symmetric, is left by a nudge of this size, at most so often.
_NUDGE, _MOST_NUDGES = 1e-2, 3
_MOST_FAILURES = 6
INFEASIBLE = Stop("infeasible", "")


class InteriorPoint:
    """`at` is the last iterate of the main phase, and `primal` the last of either."""

    def __init__(
        self, at: Iterate, mu: float, kkt: Kkt, precision: Precision, tolerances: Tolerances
    ) -> None:
        self.at, self.kkt, self.precision, self.tolerances = at, kkt, precision, tolerances
        primal = at.primal
        self._form = primal.form
        self._search = FilterSearch(primal.violation, precision.eps)
        self._centring = Centring(mu)
        first_norm = float(primal.slopes.gradient.norm()) / self._form.scales.loss
        self.ending = Ending(first_norm, max(1, largest(primal.w)), primal.values.magnitude)
        self._restoration: Restoration | None = None
        self._last_shift = 0.0
        self._nudges = self._failures = self._tiny_steps = 0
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
        at, form, kkt, centring = self.at, self._form, self.kkt, self._centring
        primal = at.primal
        least_mu = self.ending.least_mu(at, self.precision, self.tolerances)
        if centring.update(at, least_mu, self._tiny_steps > 0):
            self._search.entries.clear()
        scaling = Scaling(form.sides, primal.d, at.z)
        kkt.set(
            primal.w, form.hessian(primal.w, 1, at.multipliers), primal.slopes.jacobian, scaling
        )
        least_shift = 1e-6 * 100.0**self._failures if self._failures else 0.0
        shift = shifted_factor(kkt, self._last_shift, least_shift)
        if shift is None:
            return self._fail(least_mu)
        self._last_shift = shift or self._last_shift
        found = self._step(Newton(at, kkt, scaling), least_mu, evaluations)
        if found is None:
            return self._fail(least_mu) if evaluations > 50 else Report(0.0, False, 0)
        direction, length = found.direction, found.length
        dual = min(1, self._tau() * form.sides.reach(at.z, direction.of_z))
        z = torch.add(at.z, direction.of_z, alpha=dual)
        z = form.sides.near_path(z, found.primal.d, centring.mu, _SPREAD)
        multipliers = torch.add(at.multipliers, direction.of_multipliers, alpha=length)
        self.at, self._failures = Iterate(found.primal, multipliers, z), 0
        offer = abs(float(at.residual @ direction.step))
        self._judge(self.ending.test(self.at, offer, self.precision, self.tolerances), shift)
        if self.stop is None and self._tiny_steps > 2 and centring.mu <= 2 * least_mu:
            self._give_up()
        return Report(length * float(direction.step.norm()), True, 0)

    def _tau(self) -> float:
        return min(max(_LEAST_TAU, 1 - self._centring.mu), 1 - 1e-8)

    def _step(self, newton: Newton, least_mu: float, evaluations: float) -> Accepted | None:
        aim, search = self._centring.aim(newton, least_mu), self._search.search
        if aim.correction is not None:
            direction = newton.towards(aim)
            found = self._if_tiny(direction) or search(newton, aim, direction, self._tau(), 1)
            if found is not None or evaluations <= 1:
                return found
            evaluations -= 1
        aim = Aim(aim.mu)
        direction = newton.towards(aim)
        return self._if_tiny(direction) or search(newton, aim, direction, self._tau(), evaluations)

    def _if_tiny(self, direction: Direction) -> Accepted | None:
        """Round-off would decide the search, so the step is taken (their section 3.9)."""
        primal = self.at.primal
        relative = largest(direction.step / (primal.w.abs() + 1e-3 * largest(primal.w) + 1e-100))
        if not relative <= 10 * self.precision.eps or not is_feasible(primal, self.precision):
            self._tiny_steps = 0
            return None
        self._tiny_steps += 1
        length = min(1, self._tau() * self._form.sides.reach(primal.d, direction.of_d))
        trial = primal.moved(direction.step, direction.of_d, length)
        is_sound = trial.is_finite and trial.has_finite_slopes
        return Accepted(trial, direction, length, 1) if is_sound else None

    def _judge(self, stop: Stop | None, shift: float) -> None:
        is_saddle = shift > 1e-5 and not self._failures and self._form.program.curvature.is_exact
        if stop is None or stop.status != "converged" or not (is_saddle and self._nudge()):
            self.stop = stop

    def _fail(self, least_mu: float) -> Report:
        """The line search found nothing."""
        at, centring = self.at, self._centring
        self.stop = self.ending.when_stuck(at, self.precision, self.tolerances)
        tight = self.precision.tight * self._form.scales.rows
        if self.stop is not None:
            pass
        elif centring.is_free:
            centring.hold(at, least_mu)
            self._search.entries.clear()
        elif bool((beyond_noise(at.primal, self.precision.eps) > tight).any()):
            self._search.forbid(at.primal, centring.mu)
            self._restoration = Restoration(at.primal, self.kkt)
        elif self._failures < _MOST_FAILURES:
            self._failures += 1
            self._search.entries.clear()
        else:
            self._give_up()
        return Report(0.0, False, 0)

    def _give_up(self) -> None:
        self.stop = self.ending.when_stuck(self.at, self.precision, self.tolerances) or Stop(
            "stalled",
            f"No step makes progress, with the Lagrangian's gradient norm at {self.grad_norm:.3g}. "
            "Look for a kink or a jump, for constraints whose gradients vanish or become parallel "
            "at the solution, or for a tolerance below round-off.",
        )

    def _restore(self, phase: Restoration, evaluations: float) -> Report:
        before = phase.primal
        phase.iterate(evaluations)
        primal = phase.primal
        share = primal.violation / phase.first_violation
        is_lower = share <= (_RESTORED_SLOWLY if phase.is_slow else _RESTORED)
        tight = self.precision.tight * self._form.scales.rows
        if is_lower and self._search.allows(primal, self._centring.mu):
            self._resume(primal)
        elif bool((beyond_noise(primal, self.precision.eps) <= tight).all()):
            self._search.entries.clear()
            self._resume(primal)
        elif phase.is_stuck and is_feasible(primal, self.precision):
            # The rows disagree by less than counts, so they are asked for what they can give.
            self._form.targets = self._form.targets + primal.values.rows
            self._search.entries.clear()
            self._resume(Primal(self._form, primal.w, primal.d))
        elif phase.is_stuck and ((phase.is_minimum and self._nudges) or not self._nudge()):
            self.stop = INFEASIBLE
        return Report(phase.length, primal is not before, 0)

    def _resume(self, primal: Primal) -> None:
        mu = self._centring.mu
        z = self._form.sides.near_path(mu * primal.inverse, primal.d, mu, 1)
        self.at = Iterate(primal, estimated_multipliers(primal, z, self.kkt), z)
        self._restoration = None

    def _nudge(self) -> bool:
        form, primal = self._form, self.primal
        if self._nudges >= _MOST_NUDGES:
            return False
        self._nudges += 1
        step = nudged(primal.w, form.box, _NUDGE * self._nudges) - primal.w
        step[form.sides.at[form.sides.n_bounds :]] = 0
        of_d = form.sides.along(step)
        trial = primal.moved(step, of_d, min(1, 0.75 * form.sides.reach(primal.d, of_d)))
        if not (trial.is_finite and trial.has_finite_slopes):
            return False
        self._search.entries.clear()
        self._centring.errors.clear()
        if self._restoration is None:
            self.at = Iterate(trial, self.at.multipliers, self.at.z)
        else:
            first = self._restoration.first_violation
            self._restoration = Restoration(trial, self.kkt)
            self._restoration.first_violation = min(first, primal.violation)
        return True

    def state_dict(self) -> dict[str, Any]:
        return {
            "search": self._search.state_dict(),
            "centring": asdict(self._centring),
            "ending": asdict(self.ending),
            "counters": (self._last_shift, self._nudges, self._failures, self._tiny_steps),
            "stop": self.stop and tuple(self.stop),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._search.load_state_dict(state["search"])
        self._centring, self.ending = Centring(**state["centring"]), Ending(**state["ending"])
        self._last_shift, self._nudges, self._failures, self._tiny_steps = state["counters"]
        self.stop = state["stop"] and Stop(*state["stop"])


def estimated_multipliers(primal: Primal, z: Tensor, kkt: Kkt) -> Tensor:
    """By least squares, or zeros if those are large: their equation 36."""
    form, zeros = primal.form, torch.zeros_like(primal.values.rows)
    kkt.set(primal.w, None, primal.slopes.jacobian, None)
    if not form.n_rows or not kkt.factor(1.0):
        return zeros
    right = form.sides.add_spread(z, -primal.slopes.gradient)
    found = kkt.solve(right, zeros, refines=False)[1]
    return found if largest(found) <= _LARGEST_ESTIMATE else zeros
