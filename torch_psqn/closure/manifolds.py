"""The manifolds of other libraries, behind one interface. They are known by their attributes."""

import sys
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

# What a library keeps on its tensors, beside their class.
_ATTRIBUTES = ("ltype", "manifold")
# In radians. Second derivatives lose about eps / angle² there, and a chart has hardly bent.
_LEAD = 0.05


class Manifold(ABC):
    """Points lie along the last `ndim` axes of a plain tensor."""

    ndim: int
    # Its library's backward passes give gradients in the tangent space, not those of the entries.
    has_tangent_gradients = False
    # The retraction loses no direction near its base, so a stationary step is a stationary point.
    is_regular = False

    @abstractmethod
    def coordinates(self, base: Tensor) -> Tensor:
        """Shaped like a step, and as large as the point, from which the solver takes round-off."""

    @abstractmethod
    def retract(self, base: Tensor, step: Tensor) -> Tensor: ...

    def straighten(self) -> None:  # noqa: B027
        """Make a short step the library's own tangent vector, for those who read its entries."""


class _LieGroup(Manifold):
    """PyPose's. A step lies in the Lie algebra."""

    ndim, has_tangent_gradients, is_regular = 1, True, True

    def __init__(self, like: Any) -> None:
        group: Any = dressed(plain(like).detach(), like)
        self._group, self._algebra = group, group.Log()
        # The derivatives of Exp are all round-off for tiny angles, so steps start at another.
        self._lead = plain(self._algebra).new_full(self._algebra.shape[-1:], _LEAD)
        self._lead[: 3 if len(self._lead) >= 6 else 0] = 0  # A translation has units.
        self._back = self._exp(-self._lead)

    def coordinates(self, base: Tensor) -> Tensor:
        return plain(self._algebra).nan_to_num(0, 0, 0)

    def retract(self, base: Tensor, step: Tensor) -> Tensor:
        # On the right, a rotation turns a pose about itself, and not about a distant origin.
        return plain(dressed(base, self._group) @ self._back @ self._exp(self._lead + step))

    def straighten(self) -> None:
        self._back = self._exp(self._lead.zero_())

    def _exp(self, step: Tensor) -> Any:
        motion: Any = dressed(step, self._algebra)
        return motion.Exp()


class _Embedded(Manifold):
    """geoopt's. A step has the shape of a point, and its normal part is projected away."""

    def __init__(self, manifold: Any) -> None:
        self._manifold, self.ndim = manifold, manifold.ndim

    def coordinates(self, base: Tensor) -> Tensor:
        return base

    def retract(self, base: Tensor, step: Tensor) -> Tensor:
        # Some retractions overwrite what their derivative needs.
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            return self._manifold.retr(base, self._manifold.proju(base, step))


def manifold_of(tensor: Any) -> Manifold | None:
    """None for a tensor in a vector space."""
    if (kind := getattr(tensor, "ltype", None)) is not None:
        return _LieGroup(tensor) if kind.dimension != kind.manifold else None
    manifold = getattr(tensor, "manifold", None)
    flat = getattr(sys.modules.get("geoopt"), "Euclidean", ())
    return _Embedded(manifold) if hasattr(manifold, "retr") and type(manifold) is not flat else None


def plain(tensor: Tensor) -> Tensor:
    """The same entries and history, without a subclass that may give ops other meanings."""
    is_plain = type(tensor) in (Tensor, torch.nn.Parameter)
    return tensor if is_plain else Tensor.as_subclass(tensor, Tensor)


def dressed(tensor: Tensor, like: Tensor) -> Tensor:
    """A plain tensor as one of the library of `like`, if that has one; never as a parameter."""
    attributes = {name: getattr(like, name) for name in _ATTRIBUTES if hasattr(like, name)}
    if not attributes:
        return tensor
    kind: Any = next(
        base for base in type(like).__mro__ if not issubclass(base, torch.nn.Parameter)
    )
    result = Tensor.as_subclass(tensor, kind)
    vars(result).update(attributes)
    return result
