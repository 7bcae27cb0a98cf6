"""All that the dense solver remembers of the parts still at work: one table, a row for each."""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor


class Verdict(IntEnum):
    GOES_ON = 0
    AT_REST = 1  # Newton's step gains nothing, and there is no negative curvature to follow.
    STUCK = 2  # Steps gain nothing, or next to nothing, though the model promises more.


class Batch(NamedTuple):
    """The columns, in the order of `Part` in csrc/dense/table.h."""

    verdict: Tensor
    accepted: Tensor  # Whether the last step was.
    ratio: Tensor  # Its decrease, over what was predicted.
    change: Tensor  # The less of its decrease and its largest entry; infinite unless it was full.
    promise: Tensor  # What Newton's step would have gained.
    radius: Tensor  # 0 for one that suits the size of the loss.
    uses_exact: Tensor
    rests: Tensor  # Iterations in a row with a promise too small to matter.
    idle: Tensor  # Failures within round-off since the last clear progress,
    least_promise: Tensor  # and the least promise since then.
    gained: Tensor  # Since the start,
    earlier: Tensor  # in the last window of iterations,
    later: Tensor  # and in this one.
    owed: Tensor  # What a poor step had predicted, while a correction to it is due; else 0.
    owed_length: Tensor
    first_magnitude: Tensor
    x: Tensor  # [P, n]
    metric: Tensor  # [P, n]: the region is Σ metric·s² ≤ radius².
    here: Tensor  # The table of an `Expansion` at `x`.
    base: Tensor  # Where the next step starts: at `x`, or at the end of that poor step,
    there: Tensor  # and the expansion there.

    @classmethod
    def of(cls, table: Tensor, n: int) -> "Batch":
        width = (table.shape[1] - SCALARS - 3 * n) // 2
        vectors = table[:, SCALARS:].split([n, n, width, n, width], 1)
        return cls._make((*table[:, :SCALARS].unbind(1), *vectors))

    def table(self) -> Tensor:
        scalars = [column.to(self.x.dtype) for column in self[:SCALARS]]
        return torch.cat([torch.stack(scalars, 1), *self[SCALARS:]], 1)

    def renewed(self, here: Tensor) -> Tensor:
        """The table, with another expansion at `x`. A correction that was due is dropped."""
        radius = torch.where(self.owed > 0, self.owed_length / 2, self.radius)
        fresh = self._replace(here=here, base=self.x, there=here, owed=0 * self.owed, radius=radius)
        return fresh.table()


SCALARS = Batch._fields.index("x")


def first_table(x: Tensor, here: Tensor, uses_exact: bool) -> Tensor:
    scalars = x.new_zeros(len(x), SCALARS - 1)
    scalars[:, Batch._fields.index("uses_exact")] = uses_exact
    return torch.cat([scalars, here[:, 1:2], x, torch.zeros_like(x), here, x, here], 1)


class Rules(NamedTuple):
    """What holds for all parts in an iteration."""

    eps: float
    accuracy: float  # Of an entry of the matrices.
    tolerance: float  # The share of the loss that is not worth a step; 0 to go on to round-off.
    may_switch: bool  # From the stand-ins to the Hessians, for steps.
    ends_window: bool
    may_resume: bool  # Finished parts go on, for the loss may change under them.
