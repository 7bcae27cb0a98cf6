"""Small SVDs and symmetric eigendecompositions as scalar programs, smooth at repeated values."""

from .rewriting import without_decompositions

__all__ = ["without_decompositions"]
