"""The first iterate: from nothing, or from the multipliers of a like problem."""

import math

import torch
from torch import Tensor

from .iterate import Iterate, Primal, largest
from .kkt import Kkt
from .protocols import Slopes, Values
from .standard_form import PUSH, StandardForm, pushed_inside

# IPOPT's mu_init and constr_mult_init_max.
FIRST_MU, _LARGEST_ESTIMATE = 0.1, 1e3
_LEAST_WARM_MU = 1e-9


def cold_start(
    form: StandardForm, kkt: Kkt, v: Tensor, values: Values, slopes: Slopes
) -> tuple[Iterate, float]:
    """`v` is inside its bounds already. Return the iterate and μ."""
    w = form.with_slacks(v, values)
    w[form.n_plain :] = pushed_inside(w, form.box, PUSH)[form.n_plain :]
    primal = Primal(form, w, form.sides.distances(w), form.scaled_values(w, values))
    primal.slopes = form.scaled_slopes(slopes)
    z = torch.ones_like(primal.d)
    z[form.sides.count :] = 0
    return Iterate(primal, estimated_multipliers(primal, z, kkt), z), FIRST_MU


def warm_start(form: StandardForm, v: Tensor, multipliers: Tensor) -> tuple[Iterate, float] | None:
    """Leave the sides only as far as the change of the problem calls for."""
    sides, values = form.sides, form.program.values(v)
    multipliers = multipliers * form.scales.loss / form.scales.rows
    w = form.box.project(form.with_slacks(v, values))
    old = Primal(form, w, sides.distances(w), form.scaled_values(w, values))
    gradient = form.add_transposed(old.slopes.jacobian, multipliers, old.slopes.gradient.clone())
    pulls, n, cones = sides.along(gradient), sides.n_bounds, sides.cones
    unheld = gradient.clamp(w - form.box.high, w - form.box.low).index_fill_(0, sides.at[n:], 0)
    error = max(largest(unheld), largest(old.values.rows))
    if cones is not None:
        error = max(error, cones.misalignment(old.d, pulls))
    if not math.isfinite(error):
        return None
    mu = min(max(error * min(error, 1), _LEAST_WARM_MU), FIRST_MU) / 10
    widths = (form.box.high - form.box.low)[sides.at]
    d = old.d.maximum((mu / pulls.clamp_min(mu**0.5)).minimum(PUSH * widths))
    z = torch.where(d < pulls, pulls, 0).maximum(mu / d)
    if cones is not None:
        d[n:], z[n:] = cones.inside(old.d, pulls, mu), cones.inside(pulls, old.d, mu)
    primal = Primal(form, sides.add_spread(d - old.d, w.clone()), d)
    if not (primal.is_finite and primal.has_finite_slopes):
        return None
    return Iterate(primal, multipliers, z), mu


def estimated_multipliers(
    primal: Primal, z: Tensor, kkt: Kkt, most: float = _LARGEST_ESTIMATE
) -> Tensor:
    """By least squares, or zeros if those are large: equation 36 of Wächter and Biegler."""
    form, zeros = primal.form, torch.zeros_like(primal.values.rows)
    kkt.set(primal.w, None, primal.slopes.jacobian, None)
    if not form.n_rows or not kkt.factor(1.0):
        return zeros
    right = form.sides.add_spread(z, -primal.slopes.gradient)
    found = kkt.solve(right, zeros, refines=False)[1]
    return found if largest(found) <= most else zeros
