"""Rules that say what each ATen op computes, in nodes. Importing a family registers its rules."""

from . import elementwise, linalg, losses, movement, products, reductions, scatter
from .registry import rule_for

__all__ = [
    "elementwise",
    "linalg",
    "losses",
    "movement",
    "products",
    "reductions",
    "rule_for",
    "scatter",
]
