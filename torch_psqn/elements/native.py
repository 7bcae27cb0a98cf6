"""Elements run by the native tape interpreter: gather, arithmetic and scatter in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.tape import OPCODES, Tape, TapeKernel
from ..structure.graph.positions import Array, Interner
from ..structure.graph.program import Program
from ..structure.split.group import Group
from .interface import Assembler, Curvature, Elements, Runner, Scatterer, joined

# For each data column, the kind of leaf that reads it and its number there.
Layout = list[tuple[str, int]]


class NativeElements(Elements):
    path = "native"
    _constants: tuple[Tensor, Tensor]

    def __init__(self, group: Group, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(group, dtype, device)
        self._tapes: dict[Any, Tape] = {}  # Shared with subsets.
        self.load()
        self._bind()

    def _bind(self) -> None:
        self._value = self._lazy([self.derivatives.value, self.derivatives.magnitude])
        self._gradient = self._lazy(self.derivatives.gradient, self.index, self.group.size + 1)

    def _keep_only(self, numbers: Tensor) -> None:
        self._constants = self._constants[0].index_select(1, numbers), self._constants[1]
        self._bind()

    def load(self) -> None:
        self._layout, columns, scalars = _pack(self.group.data())
        data = torch.empty((len(columns), self.group.n_elements), dtype=self.dtype, device="cpu")
        for row, column in zip(data.numpy(), columns, strict=True):
            row[:] = column
        device = self.index.device
        self._constants = data.to(device), torch.tensor(scalars, dtype=self.dtype, device=device)

    def value(self, z: Tensor) -> Tensor:
        return self._value().sums(z, *self._constants)

    def add_gradient(self, z: Tensor, out: Tensor) -> None:
        self._gradient().scatter(z, *self._constants, out)

    def gradients(self, z: Tensor) -> Tensor:
        return self._gradient().store(z, *self._constants)

    def assembler(self, curvature: Curvature, slots: Tensor, size: int) -> Assembler:
        kernel = self._lazy(self.derivatives.halved(curvature, self.group.pairs), slots, size)
        return lambda z, out: kernel().scatter(z, *self._constants, out)

    def runner(self, rows: Sequence[int]) -> Runner:
        directed = self.derivatives.reads_direction(rows)
        kernel = self._lazy(rows, directed=directed)

        def run(z: Tensor, v: Tensor | None = None) -> Tensor:
            return kernel().store(joined(z, v, directed), *self._constants)

        return run

    def scatterer(self, rows: Sequence[int], slots: Tensor, size: int) -> Scatterer:
        directed = self.derivatives.reads_direction(rows)
        kernel = self._lazy(rows, slots, size, directed)

        def scatter(z: Tensor, out: Tensor, v: Tensor | None = None) -> None:
            kernel().scatter(joined(z, v, directed), *self._constants, out)

        return scatter

    def _lazy(
        self,
        outputs: Sequence[int],
        slots: Tensor | None = None,
        out_size: int = 0,
        directed: bool = False,
    ) -> Callable[[], TapeKernel]:
        """A kernel compiled on first use, and again if new constants are packed differently."""
        compiled: list[Any] = [None, None]

        def kernel() -> TapeKernel:
            if compiled[0] != self._layout:
                key = tuple(outputs), tuple(self._layout)
                if key not in self._tapes:
                    self._tapes[key] = _tape(self.derivatives.program, outputs, self._layout)
                index = self._index_with_direction() if directed else self.index
                size = (self.group.size + 1) * (1 + directed)
                compiled[:] = (
                    self._layout,
                    TapeKernel(self._tapes[key], index, size, self.dtype, slots, out_size),
                )
            return compiled[1]

        return kernel


def _pack(columns: list[Array]) -> tuple[Layout, list[Array], list[float]]:
    """Store equal columns once and uniform ones as a number: memory traffic limits the speed."""
    layout: Layout = []
    distinct: dict[object, tuple[int, Array]] = {}
    scalars: list[float] = []
    interner = Interner()
    for column in columns:
        if column[0] == column[-1] and (not column.strides[0] or (column == column[0]).all()):
            layout.append(("scalar", len(scalars)))
            scalars.append(float(column[0]))
        else:
            key = interner.intern(column)[0] if len(column) > 1 else len(layout)
            layout.append(("data", distinct.setdefault(key, (len(distinct), column))[0]))
    return layout, [column for _, column in distinct.values()], scalars


def _tape(program: Program, outputs: Sequence[int], layout: Layout) -> Tape:
    """The whole table: the kernel drops the rows that these outputs do not need."""
    code = []
    literals: list[float] = []
    for op, args, detail in program.rows[: max(outputs, default=0) + 1]:
        if op == "variable":
            args = (detail,)
        elif op == "data":
            op, args = layout[detail][0], (layout[detail][1],)
        elif op == "literal":
            args = (len(literals),)
            literals.append(detail)
        elif op == "square":
            op, args = "mul", args * 2
        code.append((OPCODES["sqrt" if op == "root" else op], *args, 0, 0)[:4])
    return Tape(np.array(code, np.int32), np.array(literals), np.array(outputs, np.int32))
