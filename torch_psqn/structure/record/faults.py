"""Watch a run of a closure, forward and backward, for the ops that make a NaN or an infinity."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import torch_internals as internals
from .call_sites import call_site
from .op_traits import traits_of
from .storages import storage_key, tensors_in


class Fault(NamedTuple):
    op: Any
    site: str
    what: str


class FaultFinder(internals.DispatchMode):
    """Many infinities do no harm, so each is followed to see whether it reaches the result."""

    def __init__(self) -> None:
        super().__init__()
        self.last_in_backward: Fault | None = None
        self._causes: dict[Any, tuple[Fault, Tensor]] = {}  # The tensor keeps its address taken.
        self._forward: dict[int, tuple[Any, str]] = {}  # By the number of the autograd node.

    def __enter__(self) -> "FaultFinder":
        super().__enter__()
        return self

    def cause_of(self, tensor: Tensor) -> Fault | None:
        known = self._causes.get(storage_key(tensor)) if _first_bad(tensor) is not None else None
        return known and known[0]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        node, traits, site = internals.running_autograd_node(), traits_of(op), call_site()
        self._forward.setdefault(internals.next_autograd_node() - 1, (op, site))
        if traits.is_view or "empty" in traits.name:
            return op(*args, **(kwargs or {}))
        spoilt = [tensor for tensor in tensors_in(args) if _first_bad(tensor) is not None]
        inherited = next(filter(None, map(self.cause_of, spoilt)), None)
        result = op(*args, **(kwargs or {}))
        for output in tensors_in([result]):
            if (entry := _first_bad(output)) is None:
                continue
            place = f", at entry {list(entry)}" if entry else ""
            if inherited is not None:
                fault = inherited
            elif node is not None:
                source = self._forward.get(internals.number_of(node), (op, ""))
                fault = Fault(*source, f"has no finite slope{place}")
            else:
                what = "reads a constant that is" if spoilt else "gives"
                fault = Fault(op, site, f"{what} {output[entry].item():.3g}{place}")
            self._causes[storage_key(output)] = fault, output
            if node is not None:
                self.last_in_backward = fault
        return result


def _first_bad(tensor: Tensor) -> tuple[int, ...] | None:
    if tensor.layout != torch.strided or not (tensor.is_floating_point() or tensor.is_complex()):
        return None
    is_bad = ~tensor.detach().isfinite()
    return tuple(is_bad.nonzero()[0].tolist()) if is_bad.any() else None
