"""What a family of problems needs in order to state its members."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Loss = Callable[[Tensor], Tensor]
LossAndStart = tuple[Loss, Tensor]


@dataclass(frozen=True)
class Space:
    """The number of variables, and the dtype and device of the tensors that go with them."""

    n: int
    dtype: torch.dtype
    device: torch.device

    def ranks(self) -> Tensor:
        """1, ..., n in float64 on the CPU, from which to compute a constant before `cast`.

        A constant such as sin(i^2) would be a different number if computed in float32.
        """
        return torch.arange(1, self.n + 1, dtype=torch.float64, device="cpu")

    def cast(self, constant: Tensor) -> Tensor:
        return constant.to(dtype=self.dtype).to(device=self.device)

    def repeat(self, *pattern: float) -> Tensor:
        """The pattern over and over, cut to n entries."""
        period = torch.tensor(pattern, dtype=self.dtype, device=self.device)
        return period[torch.arange(self.n, device=self.device) % len(pattern)]

    def interior_grid(self) -> Tensor:
        """The n evenly spaced points strictly between 0 and 1."""
        return self.cast(self.ranks() / (self.n + 1))


def any_size(n: int) -> int:
    return n


def multiple_of(block: int) -> Callable[[int], int]:
    return lambda n: n - n % block


def square(n: int) -> int:
    return math.isqrt(n) ** 2


@dataclass(frozen=True)
class Definition:
    """How to build a problem, and the sizes that it allows."""

    build: Callable[[Space], LossAndStart]
    min_size: int
    round_down: Callable[[int], int] = any_size
