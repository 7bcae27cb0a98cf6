"""One V-cycle as a preconditioner."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.sparse import Pattern
from ..preconditioner import host_slowness, in_iterations
from .hierarchy import Hierarchy, Level
from .nodes import Nodes
from .rigid_motions import Cells, positions_from, rigid_motions


def multigrid_costs(pattern: Pattern, native: bool) -> tuple[float, float]:
    """Of one `factor` and of one `solve`."""
    setting_up = (1 if native else 3) * (5e6 + 200 * pattern.nnz + 1000 * pattern.size)
    per_entry = 1 if native and pattern.device.type == "cpu" else 8
    cycle = 1e5 + per_entry * pattern.nnz + 40 * pattern.size
    return host_slowness(pattern) * in_iterations(setting_up, pattern), in_iterations(
        cycle, pattern
    )


def multigrid_bytes(pattern: Pattern) -> int:
    """What the levels keep. Making them takes about three times as much."""
    return 24 * pattern.nnz + 100 * pattern.size


class Multigrid:
    """Linear in time and memory, for meshes too large to factor.

    `factor` tests the diagonal blocks of every level and the whole of the coarsest, so it can miss
    an indefinite matrix. The cycle is then still positive definite, as CG needs.
    """

    def __init__(self, pattern: Pattern, dtype: torch.dtype, native: bool) -> None:
        self._device, self._native = pattern.device, native
        self._diagonal = pattern.diagonal
        self._nodes = nodes = pattern.remember("nodes", lambda: Nodes(pattern.to("cpu"), native))
        self._places = None
        if nodes.places is not None:
            self._places = torch.from_numpy(nodes.places).to(pattern.device, torch.int64)
        self._hierarchy: Hierarchy | None = None
        self.positions: Tensor | None = None  # Of the nodes, for the next `factor`.
        self.name = "multigrid"
        self.cost, self.solve_cost = multigrid_costs(pattern, native)

    def locate(self, groups: Sequence[Cells], x: Tensor) -> None:
        """Find where the nodes are now. If no solid element tells, the variables may be that."""
        self._hierarchy = None  # To make room.
        width = self._nodes.width
        self.positions = positions_from(groups, self._nodes) if self._native else None
        if self.positions is None and width in (2, 3):
            self.positions = self._in_blocks(x).cpu().double().view(-1, width)

    def factor(self, values: Tensor) -> bool:
        self._hierarchy = None
        diagonal = values.index_select(0, self._diagonal)
        if not (values.sum().isfinite() and diagonal.min() > 0):
            return False
        # Keeps the cycle within the range of float32.
        self._unit = float(diagonal.log().mean().exp())
        positions = None if self.positions is None else self.positions.numpy()
        try:
            level = Level(self._nodes.blocks(values.numpy(force=True), self._unit), self._native)
            motions = rigid_motions(self._nodes.width, positions, level.owners)
            self._hierarchy = Hierarchy(level, motions, self._device, self._native)
        except np.linalg.LinAlgError:
            return False
        return True

    def solve(self, r: Tensor) -> Tensor:
        if self._hierarchy is None:
            raise RuntimeError("solve needs a successful factor")
        size = r.abs().max().clamp_min_(torch.finfo(r.dtype).tiny)
        x = self._hierarchy.cycle(self._in_blocks((r / size).float()))
        x = x if self._places is None else x.index_select(0, self._places)
        return x.to(r.dtype).mul_(size / self._unit)

    def _in_blocks(self, v: Tensor) -> Tensor:
        if self._places is None:
            return v
        return v.new_zeros(self._nodes.size).index_copy_(0, self._places, v)
