"""Look a problem up by name and build it at a given size."""

import difflib
import operator
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _banded, _dixon_maany, _physical, _polynomial, _rosenbrock, _trigonometric, _wide
from ._definition import Space

_DEFINITIONS = {
    **_banded.DEFINITIONS,
    **_dixon_maany.DEFINITIONS,
    **_physical.DEFINITIONS,
    **_polynomial.DEFINITIONS,
    **_rosenbrock.DEFINITIONS,
    **_trigonometric.DEFINITIONS,
    **_wide.DEFINITIONS,
}

# The paper studies `limit` on its own: it is no part of the set behind the performance profiles.
NAMES: tuple[str, ...] = tuple(sorted(_DEFINITIONS.keys() - {"limit"}))


@dataclass(frozen=True, eq=False)  # Comparing the fields would ask a tensor for its truth value.
class Problem:
    """A `loss` that maps one flat tensor to a scalar, and its standard starting point `x0`."""

    name: str
    loss: Callable[[Tensor], Tensor]
    x0: Tensor


def get(
    name: str,
    n: int = 5000,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | int | None = None,
) -> Problem:
    """Build a test problem with at most `n` variables.

    Args:
        name: One of `NAMES`, or "limit" for equation (44) of the paper.
        n: Rounded down to the nearest size that the problem allows, such as a multiple of 4 or
            a square. `x0.numel()` is the size in use. The data of "penalty2" grow as exp(n / 10):
            its loss overflows from about n = 3500 in float64 and n = 440 in float32.
        dtype: Floating-point type of `x0` and of the constants in the loss.
        device: Their device; torch's default device if None.

    Raises:
        ValueError: The name is unknown, `n` is too small or `dtype` is not floating point.
        TypeError: `n` is not an integer.
    """
    if name not in _DEFINITIONS:
        raise ValueError(_unknown_name_message(name))
    definition = _DEFINITIONS[name]
    try:
        n = operator.index(n)
    except TypeError:
        raise TypeError(f"n must be an integer, got {n!r}") from None
    if n < definition.min_size:
        raise ValueError(f"{name} needs n >= {definition.min_size}, got n = {n}")
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise ValueError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")

    device = torch.get_default_device() if device is None else torch.device(device)
    loss, x0 = definition.build(Space(definition.round_down(n), dtype, device))
    return Problem(name, loss, x0)


def _unknown_name_message(name: str) -> str:
    similar = difflib.get_close_matches(str(name).lower(), _DEFINITIONS, n=1)
    hint = f" (did you mean {similar[0]!r}?)" if similar else ""
    return f"unknown problem {name!r}{hint}: choose 'limit' or one of torch_psqn.problems.NAMES"
