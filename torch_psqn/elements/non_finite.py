"""Trace a NaN or an infinity in a loss or its gradient to the op and the line that made it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..structure.graph.program import TORCH_OPS, Row
from ..structure.record.faults import Fault, FaultFinder
from ..structure.record.op_traits import traits_of
from ..structure.record.record import Record
from ..structure.record.torch_internals import missing_names
from ..structure.split.splitting import Structure
from .interface import Elements
from .whole import Evaluated

Namer = Callable[[Sequence[int]], str]

_MASKED = (
    ". Its result is not used there, but 0 times that slope is NaN: make its argument safe too, "
    "as in torch.where(x > 0, x, 1).sqrt()"
)


def by_position(variables: Sequence[int]) -> str:
    return ", ".join(f"x[{at}]" for at in variables[:4]) + " and more" * (len(variables) > 4)


def explain_value(elements: Elements, z: Tensor, structure: Structure, name: Namer) -> str | None:
    faulty = ~elements.values(z).isfinite()
    if not faulty.any():
        return None
    element = _Element(elements, faulty, z, structure, name)
    rows, values = element.rows, element.values
    user, pending = None, list(elements.group.formula.outputs)
    row = pending[0]
    while below := [number for number in pending if not _is_finite(values[number])]:
        user, row = row, below[0]
        op, args, _ = rows[row]
        pending = [args[1 if values[args[0]] else 2]] if op == "select" else list(args)
    if rows[row].args:
        return element.blame(row, f"gives {_spelt(values[row])} at {element.arguments(row)}")
    kind = "a variable or a sum of them" if rows[row].op == "variable" else "a constant"
    return element.blame(
        row if user is None else user, f"reads {kind} that is {_spelt(values[row])}"
    )


@torch.enable_grad()
def explain_gradient(
    elements: Elements, z: Tensor, structure: Structure, name: Namer
) -> str | None:
    is_bad = ~elements.gradients(z).isfinite() & (elements.group.size != elements.index.T)
    if not is_bad.any():
        return None
    element = _Element(elements, is_bad.any(1), z, structure, name)
    rows, values = element.rows, element.values
    adjoints = {
        output: torch.ones_like(values[output]) for output in elements.group.formula.outputs
    }
    culprits: dict[int, int] = {}  # For each row with a spoilt adjoint, the row that spoilt it.
    for row in reversed(range(len(rows))):
        if row in adjoints and elements.group.program.varies[row] and rows[row].args:
            for arg, share in element.shares(row, adjoints[row]):
                adjoints[arg] = adjoints.get(arg, 0) + share
                if not _is_finite(share):
                    culprits.setdefault(arg, culprits.get(row, row))
    for row, culprit in culprits.items():
        if rows[row].op == "variable" and is_bad[element.number, rows[row].detail]:
            fault = f"has no finite slope at {element.arguments(culprit)}"
            return element.blame(culprit, fault) + _MASKED * (not adjoints[culprit].any())
    return element.blame(len(rows) - 1, "has a slope that overflows")


def explain_run(evaluate: Callable[[], Evaluated], replayed: Record | None) -> str | None:
    """For what did not split. A replayed op has no line of its own, so the record gives that."""
    if missing_names:
        return None
    with torch.enable_grad(), FaultFinder() as finder:
        evaluated = evaluate()
        fault = finder.cause_of(evaluated.loss)
        if fault is None and not _is_finite(evaluated.gradient()):
            fault = finder.last_in_backward
    if fault is None:
        return None
    if replayed is not None:
        lines = (s for c, s in zip(replayed.calls, replayed.sites, strict=True) if c.op is fault.op)
        fault = fault._replace(site=" or ".join(dict.fromkeys(lines)))
    return _sentence(fault)


def _sentence(fault: Fault) -> str:
    where = f" at {fault.site}" if fault.site else ""
    return f"`{traits_of(fault.op).name}`{where} {fault.what}"


class _Element:
    """The first faulty element of a group, run row by row on the host."""

    def __init__(
        self, elements: Elements, faulty: Tensor, z: Tensor, structure: Structure, name: Namer
    ) -> None:
        self._group, self._structure, self._name = elements.group, structure, name
        self.number, self._count = int(faulty.nonzero()[0]), int(faulty.sum())
        self.rows = self._group.formula.rows
        variables, data = z[elements.index[:, self.number]].cpu(), self._group.data()
        self.values: list[Tensor] = []
        for row in self.rows:
            if row.args:
                value = _applied(row, [self.values[arg] for arg in row.args])
            elif row.op == "variable":
                value = variables[row.detail]
            else:
                number = data[row.detail][self.number] if row.op == "data" else row.detail
                value = variables.new_tensor(number)
            self.values.append(value)

    def shares(self, row: int, adjoint: Tensor) -> list[tuple[int, Tensor]]:
        args = self.rows[row].args
        inputs = [self.values[arg].clone().requires_grad_() for arg in args]
        result = _applied(self.rows[row], inputs)
        if not result.requires_grad:
            return []
        shares = torch.autograd.grad(result, inputs, adjoint, materialize_grads=True)
        return list(zip(args, shares, strict=True))

    def arguments(self, row: int) -> str:
        return ", ".join(_spelt(self.values[arg]) for arg in self.rows[row].args[:9])

    def blame(self, row: int, what: str) -> str:
        group, structure = self._group, self._structure
        node = group.origin_of(self.number, row)
        text = f"a term {what}"
        if node is not None:
            text = _sentence(Fault(*structure.source_of(node), what))
        read = sorted({int(at) for at in group.index[:, self.number] if at < structure.n_variables})
        text += f", in element {self.number}" + (f" (of {self._name(read)})" if read else "")
        return text + (f" and {self._count - 1} more" if self._count > 1 else "")


def _applied(row: Row, args: Sequence[Tensor]) -> Tensor:
    return TORCH_OPS[row.op](*([] if row.detail is None else [row.detail]), *args)


def _is_finite(value: Tensor) -> bool:
    return bool(value.isfinite().all())


def _spelt(value: Tensor) -> str:
    return f"{float(value.flatten()[0]):.3g}"
