"""The picture of `problem.plot()`: a raster of fixed size, however large the Hessian."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..elements.split_loss import SplitLoss
from ..structure.graph.positions import Array
from ..structure.split.group import Group
from .axes import axes_or_new
from .partition_report import largest_groups
from .report import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fewer than the pixels of a default figure, so that no thin diagonal is lost.
_MAX_CELLS = 300
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")  # C7 is grey.


def plot_pattern(loss: SplitLoss, ax: "Axes | None") -> "Axes":
    ax = axes_or_new(ax)
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    raster, n = _Raster(loss), loss.n_variables
    layers = _layers(loss, raster)
    image = np.ones((raster.side, raster.side, 3))
    # Where groups overlap, the one that covers less stays visible.
    for _, colour, covered in sorted(layers, key=lambda layer: -layer[2].sum()):
        image[covered] = to_rgb(colour)
    ax.imshow(image, interpolation="nearest", extent=(-0.5, n - 0.5, n - 0.5, -0.5))
    ax.locator_params(integer=True, nbins=5)
    ax.ticklabel_format(scilimits=(0, 5))
    ax.set(xlabel="variable", ylabel="variable", title="Pattern of the Hessian")
    if layers:
        handles = [Patch(color=colour, label=label) for label, colour, _ in layers]
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _layers(loss: SplitLoss, raster: "_Raster") -> list[tuple[str, str, Array]]:
    """The label, the colour and the cells of each entry of the legend."""
    groups = dict(enumerate(elements.group for elements in loss.groups))
    layers = []
    for number, colour in zip(largest_groups(loss, len(_COLOURS)), _COLOURS, strict=False):
        group = groups.pop(number)
        label = f"group {number}: {counted(group.n_elements, 'element')}"
        layers.append((label, colour, raster.of_groups([group])))
    if groups:
        label = counted(len(groups), "other group")
        layers.append((label, "dimgrey", raster.of_groups(list(groups.values()))))
    if loss.whole is not None:
        layers.append(
            ("not split", "lightgrey", raster.of_block(loss.whole.variables.cpu().numpy()))
        )
    return layers


class _Raster:
    def __init__(self, loss: SplitLoss) -> None:
        n, sums = loss.n_variables, loss.internal
        self.side = side = min(n, _MAX_CELLS)
        # Each entry of the extended vector has a key: its cell, `side` if unused, or else its own.
        self._keys = np.r_[np.arange(n) * side // n, side + 1 + np.arange(sums.shape[0]), side]
        of_sums = sp.csr_array(
            (np.ones(sums.nnz, bool), self._keys[sums.indices], sums.indptr.copy()),
            (sums.shape[0], side),
        )
        of_sums.sum_duplicates()
        self._cells = sp.vstack([sp.eye_array(side + 1, side, dtype=bool), of_sums], format="csr")

    def of_block(self, variables: Array) -> Array:
        used = np.bincount(self._keys[variables], minlength=self.side) > 0
        return np.outer(used, used)

    def of_groups(self, groups: list[Group]) -> Array:
        side = self.side
        covered = np.zeros((side + 1, side + 1), bool)
        for group in groups:
            keys = self._keys[group.index]
            has_sums = keys.max(1) > side
            for a, b in group.pairs:
                if has_sums[a] or has_sums[b]:
                    covered[:side, :side] |= self._of_sums(keys[a], keys[b])
                else:
                    covered.ravel()[keys[a] * (side + 1) + keys[b]] = True
        return (covered | covered.T)[:side, :side]

    def _of_sums(self, rows: Array, columns: Array) -> Array:
        n_keys = self._cells.shape[0]
        left, right = (
            self._cells[k] for k in np.divmod(np.unique(rows * n_keys + columns), n_keys)
        )
        if min(left.nnz, right.nnz) > left.shape[0] * self.side / 8:  # Dense is quicker here.
            return left.T.toarray().astype(np.float32) @ right.toarray().astype(np.float32) > 0
        return (left.T @ right).toarray()
