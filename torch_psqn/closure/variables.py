"""The user's tensors, seen as one flat real vector."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..structure.record.recorder import Placed
from .manifolds import dressed, plain

_PRECISIONS = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_dtype(tensor: Tensor, what: str) -> None:
    if tensor.dtype in _PRECISIONS and tensor.layout == torch.strided:
        return
    if tensor.layout != torch.strided:
        raise TypeError(f"{what} is sparse, and must be dense. Convert it with .to_dense().")
    is_half = tensor.is_floating_point() or tensor.is_complex()
    why = "half precision is too coarse for curvature" if is_half else "integers have no gradient"
    raise TypeError(
        f"{what} has dtype {tensor.dtype}, but {why}. Use floating point of 32 or 64 bits: "
        "convert it with .float() or .double()."
    )


def _is_ordinary(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.layout == torch.strided


class Variables:
    """Entries in argument order, row-major; a complex entry as its real and imaginary parts.

    `given` are the tensors that the loss reads. They are `tensors`, but on manifolds (`charts.py`).
    """

    has_tangent_gradients = has_irregular_charts = False

    def __init__(self, tensors: Sequence[Tensor], labels: Sequence[str] = ()) -> None:
        self.tensors = self.given = list(tensors)
        self.labels = list(labels) or [f"params[{number}]" for number in range(len(tensors))]
        devices = {str(tensor.device) for tensor in tensors}
        if len(devices) > 1:
            raise ValueError(
                f"the parameters are on several devices ({', '.join(sorted(devices))}). "
                "Move them all to one device."
            )
        self.dtype = reduce(torch.promote_types, (t.dtype.to_real() for t in tensors))
        self.device = tensors[0].device
        self.sizes = [tensor.numel() * (2 if tensor.is_complex() else 1) for tensor in tensors]
        # Round-off is that of the coarsest parameter.
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        self._is_mixed = any(tensor.dtype.to_real() != self.dtype for tensor in tensors)
        self._is_uniform = all(tensor.dtype == self.dtype for tensor in tensors)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        if self._is_uniform and all(map(_is_ordinary, parts)):
            return torch.cat([part.reshape(-1) for part in parts]).to(self.dtype)
        real = (torch.view_as_real(p.resolve_conj()) if p.is_complex() else p for p in parts)
        return torch.cat([plain(part).to_dense().reshape(-1).to(self.dtype) for part in real])

    def split(self, x: Tensor) -> list[Tensor]:
        """New tensors like the user's."""
        parts = []
        for part, like in zip(x.split(self.sizes), self.tensors, strict=True):
            part = part.to(like.dtype.to_real(), copy=True)
            parts.append(
                (torch.view_as_complex(part.view(-1, 2)) if like.is_complex() else part).view(
                    like.shape
                )
            )
        return parts

    @property
    def placed(self) -> list[Placed]:
        """The given tensors that are functions of `tensors`."""
        return []

    def points(self, x: Tensor) -> list[Tensor]:
        """What the given tensors hold at `x`."""
        return list(map(dressed, self.split(x), self.given))

    def pull_back(self, gradients: Sequence[Tensor]) -> Tensor:
        """The flat gradient from those of the given tensors, at the point last written."""
        return self.join(gradients)

    def gradients(self, flat: Tensor) -> list[Tensor]:
        """The flat gradient, shaped like the given tensors."""
        return self.split(flat)

    def recentre(self, x: Tensor, *, is_final: bool = False) -> bool:
        """Say whether other vectors than `x` stand for other points from now on."""
        return False

    def straighten(self) -> None:
        """Measure steps on manifolds as their libraries do, which a covariance needs."""

    def refuse_manifolds(self, feature: str) -> None:
        if self.placed:
            raise NotImplementedError(
                f"{feature} cannot be used with parameters on a manifold. Optimise a plain tensor, "
                "and map it onto the manifold inside the loss."
            )

    def representable(self, x: Tensor) -> Tensor:
        """`x` as the parameters would hold it."""
        return self.join(self.split(x)) if self._is_mixed else x

    def read(self) -> Tensor:
        return self.join([tensor.detach() for tensor in self.tensors])

    def set_gradients(self, gradients: Sequence[Tensor | None]) -> None:
        for tensor, gradient in zip(self.given, gradients, strict=True):
            tensor.grad = gradient

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        parts = x.split_with_sizes(self.sizes) if self._is_uniform else self.split(x)
        for tensor, part in zip(map(plain, self.tensors), parts, strict=True):
            part = part.view_as(tensor)
            if not torch.equal(tensor, part):  # A write spoils the graphs that saved the tensor.
                tensor.copy_(part)

    def name_of(self, position: int) -> str:
        """What the user calls the variable at a flat position, such as x0['w'][3, 1]."""
        number = int(np.searchsorted(np.cumsum(self.sizes), position, side="right"))
        tensor, entry, part = self.tensors[number], position - sum(self.sizes[:number]), ""
        if tensor.is_complex():
            entry, part = entry // 2, (".real", ".imag")[entry % 2]
        index = ", ".join(map(str, np.unravel_index(entry, tuple(tensor.shape))))
        return f"{self.labels[number]}{f'[{index}]' if index else ''}{part}"

    def names_of(self, positions: Sequence[int], most: int = 8) -> str:
        names = ", ".join(self.name_of(int(position)) for position in positions[:most])
        return names if len(positions) <= most else f"{names} and {len(positions) - most:,} more"
