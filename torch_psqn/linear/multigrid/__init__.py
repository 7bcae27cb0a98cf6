"""Smoothed aggregation (Vaněk, Mandel and Brezina, 1996): made on the host, run on any device."""

from .preconditioner import Multigrid, multigrid_bytes, multigrid_costs
from .rigid_motions import Cells

__all__ = ["Cells", "Multigrid", "multigrid_bytes", "multigrid_costs"]
