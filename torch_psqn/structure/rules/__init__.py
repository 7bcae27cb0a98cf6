"""Rules that say what each ATen op computes, in nodes. Importing a family registers its rules."""

from . import (  # noqa: F401
    activations,
    backward,
    calls,
    convolution,
    distances,
    elementwise,
    linalg,
    logic,
    lookups,
    losses,
    movement,
    normalization,
    products,
    reductions,
    resampling,
    sampling,
    scatter,
    special,
    spectral,
)
from .registry import rule_for

__all__ = ["rule_for"]
