"""Find the parts of a loss that share no variable."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..elements.split_loss import SplitLoss
from ..structure.graph.positions import Array

# So many elements of a mesh show that it is large, at a small part of the cost of looking at all.
_GLANCE = 256
# For each variable of a curve. An edge of a pose graph, or a cell of a mesh, has fewer terms.
_POINTS = 2.5


class Components(NamedTuple):
    part: Array  # Of each variable.
    sizes: Array


def small_components(loss: SplitLoss, largest: int) -> Components | None:
    """None if some part has more than `largest` variables."""
    n, indices = loss.n_variables, [elements.group.index for elements in loss.groups]
    if n <= largest and any(len({*index[:, 0].tolist()} - {n}) == n for index in indices):
        return Components(np.zeros(n, np.int32), np.array([n]))
    if any(index.shape[1] > _GLANCE for index in indices):
        glance = components_of([index[:, :_GLANCE] for index in indices], n)
        if glance.sizes.max() > largest:
            return None
    found = components_of(indices, n)
    return found if found.sizes.max() <= largest else None


def components_of(indices: list[Array], n: int) -> Components:
    """Each index is [slots, elements], with `n` at unused slots."""
    links = [np.zeros((2, 0), np.int32)]
    for index in indices:
        index = index[:, _starts_run(index)]
        is_used = index < n
        links.append(
            np.stack(
                [np.broadcast_to(index.min(0, initial=n), index.shape)[is_used], index[is_used]]
            )
        )
    ends = np.concatenate(links, axis=1)
    graph = sp.coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(n, n))
    part = connected_components(graph, directed=False)[1]
    return Components(part, np.bincount(part))


def is_fit(loss: SplitLoss) -> bool:
    """Whether most terms are points of curves, many of which have the very same few variables."""
    points = others = 0
    for group in (elements.group for elements in loss.groups):
        terms = len(group.formula.outputs)
        in_a_run = terms / _starts_run(group.index[:, :_GLANCE]).mean()
        is_curve = group.n_slots > 1 and in_a_run >= _POINTS * group.n_slots
        points += is_curve * terms * group.n_elements
        others += (not is_curve) * terms * group.n_elements
    return bool(points > others)


def _starts_run(index: Array) -> Array:
    return np.r_[True, (index[:, 1:] != index[:, :-1]).any(0)]
