"""Lower the violation alone, where the line search cannot: minimise ½‖c‖² inside the sides.

It is a barrier method with Levenberg-Marquardt steps, on the pattern of the main system.
"""

from collections import deque

import torch
from torch import Tensor

from .inertia import shifted_factor
from .iterate import Primal, largest
from .kkt import Kkt
from .sides import Scaling

# Fletcher and Xu (1987): Gauss-Newton while it takes a fifth off ½‖c‖², and else Newton.
_GOOD_GAIN = 0.2
# The barrier's weight, as a share of ‖c‖² and when it shrinks.
_SHARE = 0.1
# A model that offers less than this share of ‖c‖² has found a minimum.
_FLAT = 1e-9
# So many iterations that change ‖c‖ by less than this share have also found one.
_PATIENCE, _CRAWL = 25, 1e-3
_MOST_TRIALS = 40


class Restoration:
    """`is_stuck` once no step helps, and then `is_minimum` unless it may be a saddle."""

    def __init__(self, start: Primal, kkt: Kkt, first_violation: float = 0.0) -> None:
        self.primal, self._kkt = start, kkt
        self.first_violation = first_violation or start.violation
        self._mu = self._largest_mu()
        self._z = self._mu * start.inverse
        self._damping, self._last_shift = 1e-4, 0.0
        self.is_slow = self.is_stuck = self.is_minimum = False
        self.length = 0.0
        self._recent: deque[float] = deque(maxlen=_PATIENCE)

    def _largest_mu(self) -> float:
        return _SHARE * self.primal.violation**2 / max(self.primal.form.sides.count, 1)

    def iterate(self, most: float) -> None:
        at, kkt, form = self.primal, self._kkt, self.primal.form
        sides, residuals, squared = form.sides, at.values.rows, at.violation**2
        self._recent.append(at.violation)
        if len(self._recent) == _PATIENCE and min(self._recent) > (1 - _CRAWL) * max(self._recent):
            self.is_stuck = True
            return
        mu = self._mu = min(self._mu, self._largest_mu())
        is_newton = self.is_slow and form.program.curvature.is_exact
        hessian = form.hessian(at.w, 0, residuals) if is_newton else None
        scaling = Scaling(sides, at.d, self._z)
        kkt.set(at.w, hessian, at.slopes.jacobian, scaling)
        # Damping in proportion to ‖c‖ converges fast on dependent rows (Fan and Yuan, 2005).
        least = self._damping * min(at.violation, 1)
        shift = shifted_factor(kkt, self._last_shift, least, softness=1.0)
        if shift is None:
            self.is_stuck = True
            return
        self._last_shift = shift if shift > least else self._last_shift
        push = sides.add_spread(mu * at.push, torch.zeros_like(at.w))
        step, _ = kkt.solve(push, -residuals)
        kkt.stiffen()
        gradient = form.add_transposed(at.slopes.jacobian, residuals, -push)
        offer, of_d = -float(gradient @ step), sides.along(step)
        of_z = mu * at.inverse - self._z - scaling.times(of_d)
        is_centred = offer <= mu * sides.count
        if is_centred:
            self._mu *= _SHARE
        is_flat = max(offer, mu * sides.count) <= _FLAT * squared
        if is_flat and (is_newton or not form.program.curvature.is_exact) and self._damping < 1e-7:
            self.is_stuck, self.is_minimum = True, shift == least or shift < 1e-6 * at.violation
            return
        found = self._search(step, of_d, mu, offer, most)
        if found is None:
            self.is_stuck = most >= _MOST_TRIALS and not is_centred and self._damping > 1e8
            self.is_slow, self._damping = True, self._damping * 100
            return
        trial, length, is_full = found
        self._damping = max(self._damping / 10, 1e-12) if is_full else self._damping * 4
        self.is_slow = trial.violation**2 > (1 - _GOOD_GAIN) * squared
        z = torch.add(self._z, of_z, alpha=min(1, 0.99 * sides.reach(self._z, of_z)))
        self.primal, self._z = trial, sides.near_path(z, trial.d, mu, 1e10)
        self.length = length * largest(step)

    def _search(
        self, step: Tensor, of_d: Tensor, mu: float, offer: float, most: float
    ) -> tuple[Primal, float, bool] | None:
        at = self.primal
        length = min(1, 0.99 * at.form.sides.reach(at.d, of_d))
        before = at.violation**2 / 2 + mu * at.barrier
        noise = 1e-14 * (at.violation**2 + mu * abs(at.barrier))
        for trials in range(int(min(most, _MOST_TRIALS))):
            trial = at.moved(step, of_d, length)
            after = trial.violation * trial.violation / 2 + mu * trial.barrier
            is_lower = after <= before - 1e-4 * length * offer + noise
            if is_lower and trial.is_finite and trial.has_finite_slopes:
                return trial, length, not trials
            length /= 2
        return None
