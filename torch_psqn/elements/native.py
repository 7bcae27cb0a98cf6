"""Elements run by the native tape interpreter: gather, arithmetic and scatter in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.tape import TapeKernel, with_tables
from ..structure.graph.positions import Array
from ..structure.split.group import Group
from .interface import Assembler, Curvature, Elements, Runner, Scatterer, joined
from .tapes import packed


class NativeElements(Elements):
    path = "native"
    _constants: tuple[Tensor, Tensor]

    def __init__(self, group: Group, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(group, dtype, device)
        self._bind()

    def _bind(self) -> None:
        self._value = self._lazy([self.derivatives.value, self.derivatives.magnitude])
        self._gradient = self._lazy(self.derivatives.gradient, self.index, self.group.size + 1)

    def _keep_only(self, numbers: Tensor) -> None:
        self._constants = self._constants[0].index_select(1, numbers), self._constants[1]
        self._bind()

    def _take(self, data: list[Array]) -> None:
        self._layout, columns, scalars = packed(data)
        table = torch.empty((len(columns), self.group.n_elements), dtype=self.dtype, device="cpu")
        for row, column in zip(table.numpy(), columns, strict=True):
            row[:] = column
        device = self.index.device
        numbers = with_tables(scalars, [table.values for table in self.group.tables])
        self._constants = table.to(device), torch.from_numpy(numbers).to(device, self.dtype)

    def value(self, z: Tensor) -> Tensor:
        return self._value().sums(z, *self._constants)

    def values(self, z: Tensor) -> Tensor:
        return self._value().store(z, *self._constants)[:, 0]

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
                tape = self.derivatives.encoding.tape(outputs, self._layout)
                index = self._index_with_direction() if directed else self.index
                size = (self.group.size + 1) * (1 + directed)
                compiled[:] = (
                    self._layout,
                    TapeKernel(tape, index, size, self.dtype, slots, out_size),
                )
            return compiled[1]

        return kernel
