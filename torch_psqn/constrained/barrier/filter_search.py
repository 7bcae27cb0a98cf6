"""The filter line search of Wächter and Biegler (2006), with its constants: their algorithm A."""

import math
from typing import Any, NamedTuple

from .iterate import Aim, Direction, Newton, Primal

_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _ETA = 1e-5, 1e-8, 0.05, 1e-8
_POWER_THETA, _POWER_PHI = 1.1, 2.3
_MOST_CORRECTIONS, _CORRECTION_GAIN = 4, 0.99
_SHORTEST = 1e-14
# The violation may grow by this factor. IPOPT allows 10⁴, from which restoration is a long way.
_WORST = 100


class Accepted(NamedTuple):
    primal: Primal
    direction: Direction
    length: float


class FilterSearch:
    """A step must lower the violation θ or the barrier function φ, against all that are kept."""

    def __init__(self, violation: float, eps: float) -> None:
        self._largest, self._small = _WORST * max(1, violation), 1e-4 * max(1, violation)
        self._eps = eps
        self.trials = 0  # Of the last search.
        self.entries: list[tuple[float, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"limits": (self._largest, self._small), "entries": list(self.entries)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (self._largest, self._small), self.entries = state["limits"], list(state["entries"])

    def _allows(self, point: Primal, mu: float) -> bool:
        theta, phi = point.violation, _phi(point, mu) - self._noise(point, mu)
        return theta <= self._largest and all(theta < t or phi < p for t, p in self.entries)

    def _forbid(self, point: Primal, mu: float) -> None:
        theta = point.violation
        self.entries.append(((1 - _GAMMA_THETA) * theta, _phi(point, mu) - _GAMMA_PHI * theta))

    def search(
        self, newton: Newton, aim: Aim, direction: Direction, tau: float, most: float
    ) -> Accepted | None:
        """With at most `most` trials. A step goes at most the share `tau` of the way to a side."""
        start, mu = newton.at.primal, aim.mu
        sides, theta = start.form.sides, start.violation
        slope = float(start.slopes.gradient @ direction.step - mu * (start.push @ direction.of_d))
        length = min(1, tau * sides.reach(start.d, direction.of_d))
        if sides.cones is not None:  # Unequal steps would turn a cone's two points apart.
            length = min(length, tau * sides.reach(newton.at.z, direction.of_z))
        shortest, self.trials = min(max(self._shortest(theta, slope), _SHORTEST), length), 0
        while self.trials < most and length >= shortest:
            trial = start.moved(direction.step, direction.of_d, length)
            self.trials += 1
            if self._accepts(start, trial, mu, slope, length):
                return Accepted(trial, direction, length)
            if self.trials == 1 and trial.is_finite and trial.violation >= theta:
                residuals, reach = start.values.rows, length
                while self.trials < min(most, 1 + _MOST_CORRECTIONS):
                    residuals, last = reach * residuals + trial.values.rows, trial.violation
                    corrected = newton.towards(aim, residuals)
                    reach = min(1, tau * sides.reach(start.d, corrected.of_d))
                    trial = start.moved(corrected.step, corrected.of_d, reach)
                    self.trials += 1
                    if self._accepts(start, trial, mu, slope, length):
                        return Accepted(trial, corrected, reach)
                    if not trial.violation <= _CORRECTION_GAIN * last:
                        break
            length = length / 2 if length > 0 else -1
        return None

    def _accepts(
        self, start: Primal, trial: Primal, mu: float, slope: float, length: float
    ) -> bool:
        if not (trial.is_finite and self._allows(trial, mu)):
            return False
        theta, rise = start.violation, _phi(trial, mu) - _phi(start, mu) - self._noise(start, mu)
        is_descent = slope < 0 and length * _power(-slope, _POWER_PHI) > _power(theta, _POWER_THETA)
        is_armijo = is_descent and rise <= _ETA * length * slope
        if is_descent and theta <= self._small:
            return is_armijo and trial.has_finite_slopes
        if not (
            (trial.violation <= (1 - _GAMMA_THETA) * theta and theta) or rise <= -_GAMMA_PHI * theta
        ):
            return False
        # IPOPT's obj_max_inc: no gain in θ is worth five orders of magnitude in φ.
        if rise > 1e5 * max(10, abs(_phi(start, mu))) or not trial.has_finite_slopes:
            return False
        if not is_armijo:
            self._forbid(start, mu)
        return True

    def _shortest(self, theta: float, slope: float) -> float:
        least = _GAMMA_THETA
        if slope < 0:
            least = min(least, _GAMMA_PHI * theta / -slope)
            if theta <= self._small:
                least = min(least, _power(theta, _POWER_THETA) / _power(-slope, _POWER_PHI))
        return _GAMMA_ALPHA * least

    def _noise(self, point: Primal, mu: float) -> float:
        values = point.values
        return 10 * self._eps * (values.magnitude + abs(values.value) + mu * abs(point.barrier))


def _phi(point: Primal, mu: float) -> float:
    return point.values.value + mu * point.barrier


def _power(base: float, exponent: float) -> float:
    """Within the range of floats."""
    return math.pow(min(max(base, 1e-100), 1e100), exponent)
