"""Simple bounds on the variables."""

from typing import NamedTuple

import torch
from torch import Tensor


class Box(NamedTuple):
    low: Tensor
    high: Tensor

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def is_held(self, x: Tensor, push: Tensor) -> Tensor:
        """Which variables a bound stops from moving along `push`."""
        return ((x <= self.low) & ~(push > 0)) | ((x >= self.high) & ~(push < 0)) | self.is_fixed

    def is_pressed(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Which variables would have to climb a slope to leave their bound."""
        at_low, at_high = x <= self.low, x >= self.high
        return (at_low & ~(gradient <= 0)) | (at_high & ~(gradient >= 0)) | self.is_fixed

    @property
    def is_fixed(self) -> Tensor:
        return self.low == self.high

    def first_contact(self, x: Tensor, direction: Tensor) -> float:
        """How far `x` can go along `direction` before a further variable meets its bound."""
        lengths = (torch.where(direction > 0, self.high, self.low) - x) / direction
        return float(torch.where(lengths > 0, lengths, torch.inf).min())


def projected_gradient(box: Box | None, x: Tensor, gradient: Tensor) -> Tensor:
    return gradient if box is None else gradient.masked_fill(box.is_held(x, -gradient), 0)


def is_same_box(a: Box | None, b: Box | None) -> bool:
    if a is None or b is None:
        return a is b
    return torch.equal(a.low, b.low) and torch.equal(a.high, b.high)
