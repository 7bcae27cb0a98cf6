"""The motions that cost a mesh almost nothing, which every coarse level must be able to make."""

import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...kernels import backend
from .coarsening import Array
from .nodes import Nodes

_CELL_SLOTS = range(4, 82)  # From one component on a tetrahedron to a quadratic hexahedron.
_ENTRIES_AT_ONCE = 2**23


class Cells(Protocol):
    """A group of like elements."""

    @property
    def index(self) -> Tensor:
        """[slots, elements]. A slot that is no variable holds a larger number."""

    @property
    def pairs(self) -> Tensor: ...

    def entries(self, chosen: Tensor) -> Tensor:
        """[chosen, pairs] of the elements' Hessians. Only those off the diagonal are read."""


def positions_from(groups: Sequence[Cells], nodes: Nodes) -> Tensor | None:
    """A solid's nodes [count, 3], up to a scale and a shift; NaN where no element tells.

    A loss need not hold its coordinates, but its elements' matrices do: see cell_shape.h.
    """
    groups = [group for group in groups if len(group.index) in _CELL_SLOTS and len(group.pairs)]
    if nodes.width != 3 or not groups:
        return None
    places = [(nodes.places_of(group.index), *group.index.shape) for group in groups]
    tree = backend.load("sparse").CellTree(nodes.size // 3, places)
    step = max(_ENTRIES_AT_ONCE * tree.cell_count // max(tree.entry_count, 1), 1)
    for first in range(0, tree.cell_count, step):
        end = min(first + step, tree.cell_count)
        pieces = [_piece(group, tree.chosen(at, first, end)) for at, group in enumerate(groups)]
        if 2 * tree.measure(first, end, pieces, torch.get_num_threads()) < end and first == 0:
            return None  # It is no solid.
    positions = torch.empty(nodes.size // 3, 3, dtype=torch.float64, device="cpu")
    tree.place(positions)
    return positions if tree.cell_count else None


def _piece(group: Cells, chosen: Array) -> tuple[Tensor, Tensor]:
    entries = torch.empty(0, device="cpu")
    if len(chosen):
        entries = group.entries(torch.from_numpy(chosen).to(group.index.device, torch.int64))
    return group.pairs.cpu(), entries.cpu().double().contiguous()


def rigid_motions(width: int, positions: Array | None, owners: Array) -> Array:
    """[nodes, width, k]: the translations, and with positions the rotations in each plane."""
    planes = [] if positions is None else list(itertools.combinations(range(width), 2))
    motions = np.zeros((len(owners), width, width + len(planes)))
    motions[:, :, :width] = np.eye(width)
    if positions is not None:
        known = _completed(positions, owners + 1)
        for column, (a, b) in enumerate(planes, width):
            motions[:, a, column], motions[:, b, column] = -known[:, b], known[:, a]
    return motions


def _completed(positions: Array, owners: Array) -> Array:
    """About their mean. A node that has none takes the centre of its aggregate."""
    is_known = np.isfinite(positions.sum(1))
    centred = np.where(is_known[:, None], positions - positions[is_known].mean(0), 0)
    counts = np.bincount(owners, is_known).clip(1)
    for axis in centred.T:
        axis[~is_known] = (np.bincount(owners, axis) / counts)[owners[~is_known]]
    return centred
