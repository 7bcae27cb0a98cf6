"""Preconditioners for a symmetric matrix whose values change on a fixed pattern."""

from .block_jacobi import BlockJacobi
from .choice import factorisation, invertible
from .estimate import estimated_factor_cost
from .jacobi import Jacobi
from .multigrid import Multigrid
from .preconditioner import Invertible, Preconditioner

__all__ = [
    "BlockJacobi",
    "Invertible",
    "Jacobi",
    "Multigrid",
    "Preconditioner",
    "estimated_factor_cost",
    "factorisation",
    "invertible",
]
