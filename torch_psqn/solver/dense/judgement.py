"""Accept or reject each part's step, and learn from it: the radius, the model, and the end."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds import Box
from .batch import Batch, Rules, Verdict
from .parts import Expansion
from .proposal import Proposal

# MINPACK's ratios for accepting a step, and for a poor and a good one.
_ACCEPTED, _POOR, GOOD_RATIO = 1e-4, 0.25, 0.75
# Below this ratio a step has left the valley altogether, and is not worth a correction.
_HOPELESS = -1e6
_FASTEST_GROWTH = 1e3
# A step that gains less than this share of the loss leaves large residuals (Fletcher and Xu, 1987).
_SLOW_GAIN = 0.2
# Failures within round-off before the radius starts afresh, and before the part is given up.
_SECOND_CHANCE, _LAST_CHANCE = 5, 10


class _Attempt(NamedTuple):
    move: Tensor
    slope: Tensor
    decrease: Tensor  # -inf where the loss or its gradient is not finite.
    ratio: Tensor
    noise: Tensor
    magnitude: Tensor  # At its end.


def judge(
    batch: Batch, plan: Proposal, end: Tensor, tried: Tensor, box: Box, rules: Rules
) -> Tensor:
    """The batch's next table. `end` is as the variables hold it, and `tried` is expanded there.

    A poor step gets a short second one from where it ended, and the two are judged as one: the
    watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (1982). That follows a curved valley.
    """
    here, is_correction = Expansion.of(batch.here, end.shape[1]), batch.owed > 0
    plan = plan._replace(
        predicted=torch.where(is_correction, batch.owed, plan.predicted),
        length=torch.where(is_correction, batch.owed_length, plan.length),
        promise=torch.where(is_correction, batch.promise, plan.promise),
        lowest=plan.lowest.masked_fill(is_correction, 0),
    )
    step = _attempt(here, Expansion.of(tried, end.shape[1]), batch.x, end, plan, box, rules)
    is_visible, is_ordinary = plan.predicted > step.noise, ~is_correction & (batch.rests == 0)
    is_tentative = (step.ratio < GOOD_RATIO) & (step.ratio > _HOPELESS) & is_visible & is_ordinary
    is_tentative &= not rules.ends_window
    accepted = (step.ratio >= _ACCEPTED) & ~is_tentative
    gain, limit = step.decrease.where(accepted, 0), _limit(batch, here, plan, rules)
    is_small = plan.promise <= limit
    has_way_down = (plan.lowest < 0) & (plan.predicted > limit.maximum(rules.eps * here.magnitude))
    has_progressed = (gain > step.noise) | (plan.promise < batch.least_promise / 2)
    is_idle = ~is_visible & ~((step.ratio - 1).abs() < 0.5)
    idle = torch.where(has_progressed, 0, batch.idle + is_idle)
    starts_afresh = (is_small & (batch.rests == 0)) | (is_idle & (idle == _SECOND_CHANCE))
    radius = _next_radius(plan, step, here.magnitude).masked_fill_(starts_afresh, 0)

    earlier, later = batch.earlier, batch.later + gain
    is_stuck = (idle >= _LAST_CHANCE) | ((idle >= 2) & (plan.promise <= step.noise))
    if rules.ends_window:  # Tiny gains can go on for ever, along a kink or a valley with no end.
        size = here.value.abs().minimum(here.magnitude).minimum(batch.gained)
        is_slight = later <= earlier.minimum(max(1e-8, 10 * rules.eps) * size)
        is_stuck, earlier, later = is_stuck | (is_slight & (later > earlier / 3)), later, 0 * later
    is_at_rest = is_small & (batch.rests > 0) & ~has_way_down
    is_full = accepted & (plan.length < 0.9 * plan.radius)
    uses_exact = batch.uses_exact > 0
    if rules.may_switch:
        uses_exact = torch.where(
            is_ordinary, _prefers_exact(uses_exact, here, plan, step), uses_exact
        )
    has_moved, is_taken = (accepted | is_tentative)[:, None], accepted[:, None]
    return Batch(
        verdict=torch.where(is_at_rest, int(Verdict.AT_REST), is_stuck * int(Verdict.STUCK)),
        accepted=accepted,
        ratio=step.ratio,
        change=torch.where(is_full, gain.minimum(step.move.abs().amax(1)), torch.inf),
        promise=torch.where(plan.lowest > -0.5, plan.promise, torch.inf),
        radius=torch.where(is_tentative, plan.radius, radius),
        uses_exact=uses_exact,
        rests=(batch.rests + 1) * is_small,
        idle=idle,
        least_promise=plan.promise.where(
            has_progressed | (batch.least_promise == 0), batch.least_promise
        ),
        gained=batch.gained + gain,
        earlier=earlier,
        later=later,
        owed=plan.predicted.where(is_tentative, 0),
        owed_length=plan.length,
        first_magnitude=batch.first_magnitude,
        x=torch.where(is_taken, end, batch.x),
        metric=torch.where(is_taken, plan.metric, batch.metric),
        here=torch.where(is_taken, tried, batch.here),
        base=torch.where(has_moved, end, batch.x),
        there=torch.where(has_moved, tried, batch.here),
    ).table()


def _attempt(
    here: Expansion,
    trial: Expansion,
    x: Tensor,
    end: Tensor,
    plan: Proposal,
    box: Box,
    rules: Rules,
) -> _Attempt:
    move, decrease = end - x, here.value - trial.value
    noise = 10 * rules.eps * (here.magnitude + here.magnitude.sqrt() * plan.stiffness.sqrt())
    # The gradient may be infinite where a bound holds the variable, as for sqrt(x) at 0.
    slope, last = ((g * move).where(move != 0, 0).sum(1) for g in (here.gradient, trial.gradient))
    # Where the values differ by round-off, the trapezoid rule on the slopes has no such limit.
    is_visible = (decrease.abs().maximum(plan.predicted) > noise) & (decrease != 0)
    decrease = torch.where(is_visible, decrease, (slope + last) / -2)
    free = trial.gradient.masked_fill(box.is_pressed(end, trial.gradient), 0)
    is_usable = (trial.value + decrease + free.square().sum(1)).isfinite() & (plan.predicted > 0)
    ratio = (decrease / plan.predicted).where(is_usable, -torch.inf)
    return _Attempt(
        move, slope, decrease.where(is_usable, -torch.inf), ratio, noise, trial.magnitude
    )


def _limit(batch: Batch, here: Expansion, plan: Proposal, rules: Rules) -> Tensor:
    """The gain that is not worth a step."""
    # A constant inside the loss makes it large, but not what there was to gain.
    size = here.value.abs().minimum(here.magnitude)
    limit = (rules.tolerance * size).minimum(rules.tolerance**0.5 * batch.gained)
    if rules.tolerance:  # No relative test holds on the way to a minimum of 0 at 0.
        limit = limit.maximum(rules.eps**2 * batch.first_magnitude.clamp_max(1))
    # Rounding the variables costs this much at a minimum. At a pole it would excuse anything.
    return limit.maximum(torch.where(plan.lowest > -0.5, rules.eps**2 * plan.stiffness, 0))


def _next_radius(plan: Proposal, step: _Attempt, magnitude: Tensor) -> Tensor:
    length = torch.where(plan.length > 0, plan.length.minimum(plan.radius), plan.radius)
    # To the minimum of the parabola through what is known, within safe limits.
    shrink = (step.slope / (2 * (step.slope + step.decrease))).nan_to_num_(0).clamp_(0.25, 0.5)
    # The model's relative error grows with the square of the step at most. A step that gains
    # nearly all of the loss is well predicted only if what it leaves is.
    error = (step.decrease - plan.predicted).abs()
    growth = (plan.predicted.minimum(step.magnitude) / error / 2).sqrt_().nan_to_num_(2)
    grown = plan.radius.maximum(length * growth.clamp_(2, _FASTEST_GROWTH))
    radius = torch.where(step.ratio < GOOD_RATIO, plan.radius, grown)
    radius = torch.where(step.ratio < _POOR, shrink * length, radius)
    # It is measured in the root of the loss, and so falls with it.
    fall = (step.magnitude / magnitude).sqrt_().nan_to_num_(1).clamp_(1 / _FASTEST_GROWTH, 1)
    tiny = torch.finfo(length.dtype).tiny ** 0.5
    return (radius * fall.where(step.ratio >= _ACCEPTED, 1)).clamp_(tiny, 1 / tiny)


def _prefers_exact(was_exact: Tensor, here: Expansion, plan: Proposal, step: _Attempt) -> Tensor:
    """Take the model that predicted the step better, as NL2SOL does (Dennis, Gay, Welsch, 1981)."""
    exact, stand_in = here.matrices()
    omitted = (((exact - stand_in) * step.move[:, None]).sum(2) * step.move).sum(1) / 2
    error = step.decrease - plan.predicted
    other = error + torch.where(was_exact, -omitted, omitted)
    switches = (other.abs() < error.abs() / 2) & (error.abs() > plan.predicted / 10)
    return (was_exact ^ switches) & (step.decrease < _SLOW_GAIN * here.magnitude)
