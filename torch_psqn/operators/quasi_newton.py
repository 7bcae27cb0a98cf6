"""What the dense and the limited-memory quasi-Newton operators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.quasi_newton import QuasiNewtonKernels, suits
from .safeguards import Pairs, tolerances, unit_pairs

# Whether a rule may take a BFGS update, and whether it may take an SR1 update.
_ALLOWED = {"bfgs": (True, False), "sr1": (False, True), "se": (True, True)}


def allowed_updates(rule: str, index: Tensor) -> Tensor:
    """Return a bool tensor [N, 2]: may each element take BFGS, and may it take SR1."""
    if rule not in _ALLOWED:
        raise ValueError(f"unknown update rule {rule!r}")
    allowed = index.new_empty((len(index), 2), dtype=torch.bool)
    for column, value in enumerate(_ALLOWED[rule]):
        allowed.select(1, column).fill_(value)
    return allowed


class QuasiNewtonOperator(ABC):
    """B = Σ UᵢᵀBᵢUᵢ over a batch of N elements of k variables.

    `index` [N, k] points into vectors of length `size + 1`. Their last entry pads short elements:
    it is 0 in inputs and meaningless in outputs. An element may hold a variable twice.
    """

    def __init__(
        self, index: Tensor, size: int, dtype: torch.dtype, *, native: bool, scale: float
    ) -> None:
        if index.dtype != torch.int32 or index.ndim != 2 or index.shape[1] == 0:
            raise ValueError(
                f"index must be int32 [N, k] with k > 0, not {index.dtype} {list(index.shape)}"
            )
        if not 0 < scale < math.inf:
            raise ValueError(f"scale must be positive and finite, not {scale}")
        self._index = index.contiguous()
        self._size = size
        self._native = native and suits(index)
        self._kernels: QuasiNewtonKernels | None = None
        self._limits = tolerances(dtype)
        # The length of the step in each element's last update; 0 before the first.
        self._last_length = index.new_zeros(len(index), dtype=dtype)

    def add_product(self, v: Tensor, out: Tensor) -> None:
        """out += B v."""
        if self._kernels is None:
            self._scatter(self._multiply(self._gather(v)), out)
        else:
            self._kernels.add_product(v, out)

    @abstractmethod
    def add_diagonal(self, out: Tensor) -> None:
        """out += diag(B)."""

    @torch.no_grad()
    def update(self, step: Tensor, y: Tensor) -> None:
        """Update each element from the global `step` and the change `y` [N, k] of its gradient.

        An element whose pair is not finite, is only round-off or fails a safeguard stays as it
        is. `step` should be the difference of the two points as they were stored.
        """
        if step.shape != (self._size + 1,) or y.shape != self._index.shape:
            raise ValueError(
                f"step and y must have shapes {[self._size + 1]} and {list(self._index.shape)}, "
                f"not {list(step.shape)} and {list(y.shape)}"
            )
        if self._kernels is None:
            longest = torch.maximum(self._last_length, step.abs().amax())
            self._update(*unit_pairs(self._gather(step), y, longest, self._limits))
        else:
            self._kernels.update(step, y)

    @abstractmethod
    def _multiply(self, rows: Tensor) -> Tensor:
        """Multiply each row of [N, k] by its element's matrix, in torch."""

    @abstractmethod
    def _update(self, pairs: Pairs, length: Tensor, usable: Tensor) -> None:
        """Update the elements in torch, from what `unit_pairs` returns."""

    @abstractmethod
    def _state(self) -> dict[str, Tensor]:
        """The tensors that updates change, always in place: native kernels point into them."""

    def state_dict(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self._state().items()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        own = self._state()
        expected = {name: list(tensor.shape) for name, tensor in own.items()}
        found = {name: list(tensor.shape) for name, tensor in state.items()}
        if found != expected:
            raise ValueError(f"the operator's state has shapes {found}; expected {expected}")
        for name, tensor in own.items():
            tensor.copy_(state[name].detach())

    def _gather(self, v: Tensor) -> Tensor:
        return v.index_select(0, self._index.view(-1)).view(self._index.shape)

    def _scatter(self, values: Tensor, out: Tensor) -> None:
        out.index_add_(0, self._index.view(-1), values.reshape(-1))

    def _bind_kernels(self, allowed: Tensor, rescale: bool, *state: Tensor) -> None:
        if self._native:
            self._kernels = QuasiNewtonKernels(
                self._index, self._size, allowed, self._last_length, state, rescale, self._limits
            )

    @cached_property
    def _may_repeat(self) -> bool:
        """Whether an element may hold a variable twice. The torch path does not wait to see."""
        if not self._native:
            return True
        ordered = self._index.sort(1).values
        return bool(((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != self._size)).any())
