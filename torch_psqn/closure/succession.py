"""Other indices that only pick other data, as of nearest points, leave the elements as they are."""

import numpy as np

from ..elements.split_loss import SplitLoss


def take_over(old: SplitLoss, new: SplitLoss) -> bool:
    """Give `old` the data of `new`, if only that differs. Its kernels and model then last."""
    if any(loss.whole is not None or loss.has_long_sums for loss in (old, new)):
        return False
    assert old.structure is not None and new.structure is not None
    if len(old.groups) != len(new.groups):
        return False
    pairs = list(zip(old.groups, new.groups, strict=True))
    if old.structure.has_linear_part != new.structure.has_linear_part or not all(
        a.group.formula == b.group.formula and np.array_equal(a.group.index, b.group.index)
        for a, b in pairs
    ):
        return False
    old.structure = new.structure
    for kept, heir in pairs:
        kept.group = heir.group
    return old.reload()
