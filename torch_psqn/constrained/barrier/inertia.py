"""Shift the Hessian until the Newton system is that of a minimum: Wächter and Biegler's IC."""

from .kkt import Kkt

_FIRST, _SMALLEST, _LARGEST = 1e-4, 1e-20, 1e40
_SHRINK, _GROW, _FIRST_GROW = 1 / 3, 8.0, 100.0


def shifted_factor(
    kkt: Kkt, last: float, least: float = 0.0, softness: float = 0.0
) -> float | None:
    """Factorise, and return the shift. `last` is the last one that was needed, if any was."""
    if kkt.factor(least, softness):
        return least
    shift = max(_SHRINK * last if last else _FIRST, _SMALLEST, _GROW * least)
    while shift <= _LARGEST:
        if kkt.factor(shift, softness):
            return shift
        shift *= _GROW if last and shift < 1e5 * last else _FIRST_GROW
    return None
