"""Preconditioners for a symmetric matrix whose values change on a fixed pattern."""

from .block_jacobi import BlockJacobi
from .choice import factorisation, invertible, ordering_cost
from .jacobi import Jacobi
from .mixed_precision import MixedPrecision, in_mixed_precision
from .multigrid import Cells, Multigrid, multigrid_bytes, multigrid_costs
from .preconditioner import Invertible, Preconditioner

__all__ = [
    "BlockJacobi",
    "Cells",
    "Invertible",
    "Jacobi",
    "MixedPrecision",
    "Multigrid",
    "Preconditioner",
    "factorisation",
    "in_mixed_precision",
    "invertible",
    "multigrid_bytes",
    "multigrid_costs",
    "ordering_cost",
]
