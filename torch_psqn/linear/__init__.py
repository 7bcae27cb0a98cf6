"""Preconditioners for a symmetric matrix whose values change on a fixed pattern."""

from torch_psqn.linear.block_jacobi import BlockJacobi
from torch_psqn.linear.choice import factorisation
from torch_psqn.linear.estimate import estimated_factor_cost
from torch_psqn.linear.jacobi import Jacobi
from torch_psqn.linear.multigrid import Multigrid
from torch_psqn.linear.preconditioner import Preconditioner

__all__ = [
    "BlockJacobi",
    "Jacobi",
    "Multigrid",
    "Preconditioner",
    "estimated_factor_cost",
    "factorisation",
]
