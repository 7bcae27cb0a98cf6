"""Scalar programs, run natively on every element of a group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..devices import is_repeatable
from . import backend

# In the order of Op in csrc/tape/operations.h.
_NAMES = """
    variable data scalar literal lookup copy
    add sub mul neg
    div abs sign sqrt floor min max lt le eq select
    exp log log1p expm1 sin cos tan tanh sinh cosh asin acos atan asinh acosh atanh erf erfc
    atan2 pow lgamma erfcx erfinv erfcinv polygamma
"""
OPCODES: dict[str, int] = {name: opcode for opcode, name in enumerate(_NAMES.split())}
# As kTableBlock and kTableHeader there.
_TABLE_BLOCK, TABLE_HEADER = 64, 3

# Enough threads to fill a large GPU, unless their registers would take more memory than this.
_MAX_CUDA_THREADS = 2**17
_MAX_CUDA_WORKSPACE_BYTES = 2**27


@dataclass(frozen=True)
class Tape:
    """A straight-line program on scalars.

    Each row of `code` is (opcode, a, b, c). Operands are earlier rows, and 0 where unused. In a
    leaf, `a` is a row of the index (`variable`) or of the data (`data`), or a position in the
    scalars (`scalar`) or in `literals` (`literal`). Comparisons give 0 or 1, and `select` is `b`
    where `a` is not 0, else `c`. `lookup` is entry (`a`, `b`) of the table whose header is at
    position `c` of the scalars (see `with_tables`). `outputs` lists the rows that are results.
    """

    code: NDArray[np.int32]
    literals: NDArray[np.float64]
    outputs: NDArray[np.int32]


def with_tables(scalars: Sequence[float], tables: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
    """What a kernel takes as `scalars`: a header for each table, the scalars, and the tables."""
    start = TABLE_HEADER * len(tables) + len(scalars)
    headers: list[float] = []
    parts = []
    for table in tables:
        padding = -start % _TABLE_BLOCK
        headers += (start + padding) // _TABLE_BLOCK, *table.shape
        parts += [np.zeros(padding), table.reshape(-1)]
        start += padding + table.size
    return np.concatenate([[*headers, *scalars], *parts], dtype=np.float64)


class TapeKernel:
    """A tape compiled for N elements, in which variable a of element e is `z[index[a, e]]`.

    Each method takes contiguous `z` [size], `data` [c, N] and `scalars` [s], of the kernel's dtype
    and on the device of `index`. The kernel checks `index` [k, N] and `slots` [n_outputs, N] once
    and does not copy them, so they must not change afterwards.
    """

    def __init__(
        self,
        tape: Tape,
        index: Tensor,
        size: int,
        dtype: torch.dtype,
        slots: Tensor | None = None,
        out_size: int = 0,
    ) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be float32 or float64, not {dtype}")
        if tape.code.ndim != 2 or tape.code.shape[1] != 4:
            raise ValueError(f"code must have shape [m, 4], not {list(tape.code.shape)}")
        if index.ndim != 2:
            raise ValueError(f"index must have shape [k, N], not {list(index.shape)}")
        self._count, self._outputs = index.shape[1], tape.outputs.size
        if slots is not None and slots.shape != (self._outputs, self._count):
            expected = [self._outputs, self._count]
            raise ValueError(f"slots must have shape {expected}, not {list(slots.shape)}")
        self._dtype, self._device, self._slots = dtype, index.device, slots
        self._native = backend.load("tape")
        self._kernel = self._native.Kernel(
            *(torch.from_numpy(part.copy()) for part in (tape.code, tape.literals, tape.outputs)),
            index.contiguous(),
            None if slots is None else slots.contiguous(),
            self._count,
            size,
            out_size,
            dtype == torch.float64,
        )
        self._cuda = None
        if index.is_cuda:
            _check_range(index, size, "index is out of range")
            _check_range(slots, out_size, "slots are out of range")
            self._cuda = _CudaLauncher(
                self._kernel, self._count, self._outputs, dtype, index.device
            )

    def sums(self, z: Tensor, data: Tensor, scalars: Tensor) -> Tensor:
        """Return each output summed over the elements, as float64 [n_outputs]."""
        shape = (self._outputs,) if self._cuda is None else (self._cuda.warps, self._outputs)
        out = torch.zeros(shape, dtype=torch.float64, device=self._device)
        self._run(self._native.Mode.sums, z, data, scalars, out)
        return out if self._cuda is None else out.sum(0)

    def store(self, z: Tensor, data: Tensor, scalars: Tensor) -> Tensor:
        """Return the outputs of every element, as [N, n_outputs]."""
        out = torch.empty((self._count, self._outputs), dtype=self._dtype, device=self._device)
        self._run(self._native.Mode.store, z, data, scalars, out)
        return out

    def scatter(self, z: Tensor, data: Tensor, scalars: Tensor, out: Tensor) -> None:
        """Add output j of element e to `out[slots[j, e]]`. `out` must not overlap an input."""
        if self._cuda and self._slots is not None and is_repeatable(self._device):
            # The kernel's atomic sums come in any order. torch then sorts instead.
            out.index_add_(0, self._slots.T.flatten(), self.store(z, data, scalars).flatten())
        else:
            self._run(self._native.Mode.scatter, z, data, scalars, out)

    def _run(self, mode: object, z: Tensor, data: Tensor, scalars: Tensor, out: Tensor) -> None:
        if data.ndim != 2 or data.shape[1] != self._count:
            raise ValueError(f"data must have shape [c, {self._count}], not {list(data.shape)}")
        if self._cuda is None:
            self._kernel.run_cpu(mode, z, data, scalars, out, torch.get_num_threads())
        else:
            self._cuda.run(mode, z, data, scalars, out)


class _CudaLauncher:
    """The device's copy of a compiled tape, and the threads and memory to run it with."""

    def __init__(
        self, kernel: Any, count: int, outputs: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        native = backend.load("tape")
        block, warp = native.cuda_block_threads, native.cuda_warp_threads
        thread_bytes = kernel.registers * dtype.itemsize + 8 * outputs // warp + 1
        affordable = max(_MAX_CUDA_WORKSPACE_BYTES // thread_bytes, 1)
        self._threads = -(-min(count, _MAX_CUDA_THREADS, affordable) // block) * block
        self.warps: int = self._threads // warp
        self._kernel, self._dtype, self._device = kernel, dtype, device
        self._image = torch.frombuffer(bytearray(kernel.image()), dtype=torch.uint8).to(device)

    def run(self, mode: object, *arrays: Tensor) -> None:
        # Taken anew at each call, so that torch's allocator orders its reuse by stream.
        entries = self._kernel.registers * self._threads + self._kernel.uniforms
        workspace = torch.empty(entries, dtype=self._dtype, device=self._device)
        stream = backend.stream_handle(self._device)
        self._kernel.run_cuda(mode, *arrays, self._image, workspace, self._threads, stream)


def _check_range(positions: Tensor | None, size: int, message: str) -> None:
    if positions is not None and positions.numel() > 0:
        low, high = torch.stack(positions.aminmax()).tolist()
        if low < 0 or high >= size:
            raise ValueError(message)


def self_check(device: torch.device) -> None:
    """Raise if a tape with every opcode gives other results on `device` than torch does."""
    count, size = 333, 50
    generator = torch.Generator().manual_seed(0)
    index = torch.randint(size, (1, count), generator=generator, device="cpu").int().to(device)
    tape = _tape_of_every_opcode()
    slots = (index + torch.arange(len(tape.outputs), device=device)[:, None]).int() % size
    for dtype in (torch.float32, torch.float64):
        z = torch.linspace(0.1, 0.9, size, dtype=dtype, device=device)
        data = torch.linspace(1.1, 1.9, count, dtype=dtype, device=device)[None]
        scalars = with_tables([0.1], [np.arange(6.0).reshape(2, 3)])
        inputs = (z, data, torch.tensor(scalars, dtype=dtype, device=device))
        expected = evaluate_with_torch(tape, index, *inputs)
        kernel = TapeKernel(tape, index, size, dtype, slots, size)
        out = torch.zeros_like(z)
        kernel.scatter(*inputs, out)
        scattered = torch.zeros_like(z).index_add_(0, slots.flatten(), expected.T.flatten())
        tolerance = 1000 * torch.finfo(dtype).eps
        for found, wanted in (
            (kernel.store(*inputs), expected),
            (kernel.sums(*inputs), expected.double().sum(0)),
            (out, scattered),
        ):
            torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)


def _tape_of_every_opcode() -> Tape:
    """Return a tape that is finite for a variable in (0, 1) and a datum above 1."""
    variable, datum, scalar, literal = range(4)
    rows = [(opcode, TABLE_HEADER * (opcode == scalar), 0, 0) for opcode in range(4)]
    rows += [(OPCODES["mul"], scalar, literal, 0), (OPCODES["mul"], variable, 4, 0)]
    rows += [(OPCODES["add"], 5, datum, 0)]
    first_output = len(rows) - 1
    for name, opcode in list(OPCODES.items())[4:]:
        operands = (datum if name == "acosh" else variable, datum, scalar)
        count = _operand_count(name)
        a, b, c = operands[:count] + (0,) * (3 - count)
        rows.append((opcode, a, b, c))
    outputs = np.arange(first_output, len(rows), dtype=np.int32)
    return Tape(np.array(rows, np.int32), np.array([1.5]), outputs)


def _operand_count(name: str) -> int:
    binary = ("add", "sub", "mul", "div", "min", "max", "lt", "le", "eq", "atan2", "pow")
    return 3 if name == "select" else 2 if name in (*binary, "lookup", "polygamma") else 1


def _polygamma(order: Tensor, x: Tensor) -> Tensor:
    result = torch.full_like(x, torch.nan)
    for known in range(5):
        result = torch.where(order.floor() == known, torch.polygamma(known, x), result)
    return result


_NOT_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    "copy": torch.clone,
    "erfcx": torch.special.erfcx,
    "erfcinv": lambda p: torch.special.ndtri(p / 2) / -(2**0.5),
    "polygamma": _polygamma,
}


def evaluate_with_torch(
    tape: Tape, index: Tensor, z: Tensor, data: Tensor, scalars: Tensor
) -> Tensor:
    """Return what `TapeKernel.store` should, by one torch call for each row."""
    names = list(OPCODES)
    literals = torch.tensor(tape.literals, dtype=z.dtype, device=z.device)
    leaves = {"variable": z[index], "data": data, "scalar": scalars, "literal": literals}
    values: list[Tensor] = []
    for opcode, *operands in tape.code.tolist():
        name = names[opcode]
        if name in leaves:
            value = leaves[name][operands[0]].expand(index.shape[1])
        elif name == "select":
            condition, chosen, other = (values[row] for row in operands)
            value = torch.where(condition != 0, chosen, other)
        elif name == "lookup":
            start, _, width = scalars[operands[2] :][:TABLE_HEADER].long()
            row, column = (values[row].long() for row in operands[:2])
            value = scalars[start * _TABLE_BLOCK + row * width + column]
        else:
            function = _NOT_IN_TORCH.get(name) or getattr(torch, name)
            value = function(*(values[row] for row in operands[: _operand_count(name)]))
        values.append(value.to(z.dtype))
    return torch.stack([values[row] for row in tape.outputs], dim=1)
