"""Tell whether what was learnt on one partition applies to another."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..operators.model import Model
from ..structure.record.record import Call

Layout = dict[str, Any]


def ops_of(loss: SplitLoss) -> list[str] | None:
    """The kinds of op that the closure ran, which other data leave alone. None if unknown."""
    if loss.structure is None:
        return None
    return sorted({_name(call) for call in loss.structure.record.calls})


def wiring_of(loss: SplitLoss) -> str:
    """A digest of the ops, their shapes and their indices. A new one means a new partition."""
    digest = hashlib.sha256()
    if loss.structure is not None:
        record = loss.structure.record
        for call in record.calls:
            digest.update(repr((_name(call), [o and o.shape for o in call.outputs])).encode())
        for value in record.values.values():
            if isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex()):
                digest.update(value.numpy(force=True).tobytes())
    return digest.hexdigest()


def layout_of(model: Model) -> Layout:
    """The variables on which the model's matrices act."""
    loss, indices = model.loss, []
    if not model.is_invertible:  # Else it is one element of all the variables, whatever the loss.
        indices += [
            torch.from_numpy(part) for part in (loss.internal.indptr, loss.internal.indices)
        ]
        indices += [part for elements in loss.groups for part in (elements.index, elements.pairs)]
        indices += [] if loss.whole is None else [loss.whole.variables]
    return {"size": loss.n_variables, "operators": model.kinds, "indices": indices}


def is_same_layout(a: Layout, b: Layout) -> bool:
    if (a["size"], a["operators"], len(a["indices"])) != (
        b["size"],
        b["operators"],
        len(b["indices"]),
    ):
        return False
    pairs = zip(a["indices"], b["indices"], strict=True)
    return all(torch.equal(first, second.to(first)) for first, second in pairs)


def _name(call: Call) -> str:
    name = call.op.name
    return name if isinstance(name, str) else name()
