"""Native products and updates for the quasi-Newton operators (csrc/quasi_newton)."""

from typing import Any

import torch
from torch import Tensor

from . import backend

# A GPU kernel gives an element one warp at most. For elements of more variables than this, 64 to
# a lane, torch's batched products use more of the device. An estimate, not a measurement.
_LARGEST_GPU_ELEMENT = 2048


def suits(index: Tensor) -> bool:
    """Whether the kernels should serve this batch, given that they are available."""
    return not index.is_cuda or index.shape[1] <= _LARGEST_GPU_ELEMENT


class QuasiNewtonKernels:
    """The kernels of one operator. They read and write its tensors in place.

    `state` is (matrices,) for dense elements, and (steps, vectors, weights, scales, peaks) for
    limited-memory ones.
    """

    def __init__(
        self,
        index: Tensor,
        size: int,
        allowed: Tensor,
        last_length: Tensor,
        state: tuple[Tensor, ...],
        rescale: bool,
        limits: tuple[float, float, float, float],
    ) -> None:
        module = backend.load("quasi_newton")
        # Holding these keeps alive the memory that the native object points into.
        self._arguments = (index, size, allowed, last_length, state, rescale, limits)
        self._device = index.device
        self._operator = module.make_operator(index, index.shape[1], *self._arguments[1:])
        if index.is_cuda:
            room = index.numel() * module.gpu_workspace_factor(index.shape[1])
            self._gpu_buffers = (last_length.new_empty(room), *_positions_by_variable(index, size))
            self._operator.attach_gpu_buffers(*self._gpu_buffers)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy must point into the copied tensors."""
        return type(self), self._arguments

    def add_product(self, v: Tensor, out: Tensor) -> None:
        stream = backend.stream_handle(self._device)
        self._operator.add_product(v.contiguous(), out, torch.get_num_threads(), stream)

    def inverse(self, r: Tensor) -> Tensor | None:
        """B⁻¹r, if B is one limited-memory element of BFGS pairs on the CPU."""
        solved = r.clone(memory_format=torch.contiguous_format)
        return solved if self._operator.invert(solved) else None

    def update(self, step: Tensor, y: Tensor) -> None:
        self._operator.update(
            step.contiguous(),
            y.contiguous(),
            step.abs().amax(),
            torch.get_num_threads(),
            backend.stream_handle(self._device),
        )


def _positions_by_variable(index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the flat positions of `index` sorted by variable, and where each variable starts."""
    if ((index < 0) | (index > size)).any():
        raise ValueError("index must lie between 0 and size")
    variables, order = index.flatten().sort(stable=True)
    every_variable = torch.arange(size + 1, dtype=index.dtype, device=index.device)
    return order, torch.searchsorted(variables, every_variable)
