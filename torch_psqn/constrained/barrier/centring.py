"""Choose the barrier's weight μ, as Nocedal, Wächter and Waltz (2009) do in their algorithm A.

While the errors fall, Mehrotra's probe picks μ afresh at each iteration. When they do not, μ is
held until its subproblem is solved, which is what the proof of convergence needs.
"""

from dataclasses import dataclass, field

import torch

from .iterate import Aim, Iterate, Newton

# IPOPT's adaptive_mu_kkterror_red_iters and _red_fact, and adaptive_mu_monotone_init_factor.
_REFERENCES, _PROGRESS, _HELD_SHARE = 4, 0.9999, 0.8
# IPOPT's barrier_tol_factor, mu_linear_decrease_factor and mu_superlinear_decrease_power.
_SOLVED, _FACTOR, _POWER = 10.0, 0.2, 1.5


@dataclass
class Centring:
    mu: float
    most: float
    is_free: bool = True
    errors: list[float] = field(default_factory=list)

    def update(self, at: Iterate, least: float, is_stuck: bool) -> bool:
        """Before a step. Return whether the subproblem is another one, which empties the filter."""
        sides = at.primal.form.sides
        if not sides.count:
            self.mu, self.is_free = 0.0, False
            return False
        error = at.error
        has_progressed = len(self.errors) < _REFERENCES or error <= _PROGRESS * max(self.errors)
        if self.is_free and not has_progressed:
            self.hold(at, least)
            return True
        if not self.is_free and not (is_stuck or at.off_path(self.mu) <= _SOLVED * self.mu):
            return False
        if has_progressed:
            self.is_free, self.errors = True, [*self.errors, error][-_REFERENCES:]
            return True
        before = self.mu
        self.mu = max(least, min(_FACTOR * self.mu, self.mu**_POWER))
        return self.mu != before

    def hold(self, at: Iterate, least: float) -> None:
        self.is_free, self.mu = False, max(least, min(_HELD_SHARE * at.mean_gap, self.most))

    def aim(self, newton: Newton, least: float) -> Aim:
        """With Mehrotra's correction if μ is free."""
        at = newton.at
        if not self.is_free:
            return Aim(self.mu)
        sides, d, probe = at.primal.form.sides, at.primal.d, newton.towards(None)
        primal, dual = min(1, sides.reach(d, probe.of_d)), min(1, sides.reach(at.z, probe.of_z))
        if sides.cones is not None:
            primal = dual = min(primal, dual)
        gap = torch.add(d, probe.of_d, alpha=primal) @ torch.add(at.z, probe.of_z, alpha=dual)
        self.mu = max(least, min(min(float(gap) / at.gap, 1) ** 3 * at.mean_gap, self.most))
        return Aim(self.mu, newton.scaling.second_order(probe.of_d, probe.of_z))
