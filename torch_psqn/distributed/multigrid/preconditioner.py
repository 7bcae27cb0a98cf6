"""A V-cycle over levels that are spread over the ranks, down to one that all of them hold."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...linear import Cells, Multigrid, multigrid_costs
from ...linear.multigrid.rigid_motions import positions_from, rigid_motions
from ..gathered import Gathered
from ..shared_model import SharedModel
from ..spread import own_of, spread
from .level import SharedLevel
from .nodes import SharedNodes
from .space import Space

# A level with this few entries is solved by every rank sooner than its four messages would pass.
_GATHERED_ENTRIES = 50_000
# So is one with this few nodes a rank, as an aggregate in a solid takes about as many.
_GATHERED_NODES = 30


class SharedMultigrid(Multigrid):
    _nodes: SharedNodes

    def __init__(self, model: SharedModel, dtype: torch.dtype, native: bool, budget: int) -> None:
        self._halo, self._native, self._memory_budget = model.halo, native, budget
        pattern = model.own_pattern()
        self._nodes = nodes = SharedNodes(self._halo, pattern.to("cpu"), native)
        self._device, self._diagonal = pattern.device, self._halo.own(pattern.diagonal)
        self._own_places = torch.from_numpy(nodes.own_places).to(self._device)
        self._levels: list[SharedLevel] = []
        self.name, self.positions = "multigrid", None
        costs = multigrid_costs(nodes.used_pattern, native)
        self.cost, self.solve_cost = self._halo.team.max("costs", *costs)

    def locate(self, groups: Sequence[Cells], x: Tensor) -> None:
        """Each rank's positions have their own origin and scale, as no aggregate spans two."""
        self._levels, nodes = [], self._nodes
        found = positions_from(groups, nodes) if self._native else None
        if nodes.width not in (2, 3):
            return
        if found is None or found[: self._nodes.n_own].isnan().all():
            found = self._by_nodes(own_of(x)).cpu().double().view(-1, nodes.width)
        self.positions = found[: nodes.n_own]

    def factor(self, values: Tensor) -> bool:
        self._levels, team, nodes = [], self._halo.team, self._nodes
        diagonal = values.index_select(0, self._diagonal)
        logs = diagonal[diagonal > 0].log()
        total, count, is_broken = team.sum(
            "unit", float(logs.sum()), len(logs), not values.sum().isfinite()
        )
        if is_broken or not count:
            return False
        self._unit = float(np.exp(total / count))  # Keeps the cycle within the range of float32.
        try:
            self._build(nodes.space(), values)
        except np.linalg.LinAlgError:
            return False
        return self._coarsest.is_definite

    def _build(self, space: Space, values: Tensor) -> None:
        team, resources, nodes = space.team, (self._device, self._native), self._nodes
        level = SharedLevel(space, nodes.blocks(values.numpy(force=True), self._unit), *resources)
        positions = None if self.positions is None else self.positions.numpy()
        candidates = rigid_motions(nodes.width, positions, level.aggregates)
        while True:
            self._levels.append(level)
            space, share, candidates = level.coarsen(candidates)
            entries, n_nodes = team.sum("level size", share.data.size, space.n_own)
            if entries <= _GATHERED_ENTRIES or n_nodes <= _GATHERED_NODES * team.size:
                break
            level, finer = SharedLevel(space, share, *resources), level
            finer.attach(space)
        level.attach(space)
        names = space.names_of_variables()
        self._coarsest = Gathered(team, names, share, self._native, self._memory_budget)

    def solve(self, r: Tensor) -> Tensor:
        size, halo = r.abs().max().clamp_min_(torch.finfo(r.dtype).tiny), self._halo
        with halo.team.in_step("cycle"):
            x = self._cycle(self._by_nodes((own_of(r) / size).float()), 0)
        x = x.index_select(0, self._own_places)
        return spread(x.to(r.dtype).mul_(size / self._unit), halo)

    def _cycle(self, r: Tensor, depth: int) -> Tensor:
        r, x, residual = self._levels[depth].descend(r)
        if depth + 1 == len(self._levels):
            correction = self._coarsest.solve(residual)
        else:
            coarse = self._levels[depth + 1].space
            correction = coarse.borrow(self._cycle(coarse.add_up(residual), depth + 1))
        return self._levels[depth].ascend(r, x, correction)

    def _by_nodes(self, own: Tensor) -> Tensor:
        by_nodes = own.new_zeros(self._nodes.n_own * self._nodes.width)
        return by_nodes.index_copy_(0, self._own_places, own)
