"""Parameters on manifolds, as flat coordinates: each is a retraction from a base point.

Where a chart bends too much, its base moves to the current point. The coordinates stay as they
are, so the solver sees only a loss that has changed a little, as with detached parts.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..structure.record.recorder import Placed
from .manifolds import Manifold, dressed, manifold_of, plain
from .variables import Variables

# The second difference along a step, over the first. A rotation by a radian has about 1 / 8.
_MOST_BEND = 0.1


class _Chart:
    """`given` = retract(base, coordinates - centre)."""

    def __init__(self, given: Tensor, manifold: Manifold) -> None:
        self.given, self.manifold = given, manifold
        self._entries = plain(given).detach()
        self._base = self._written = self._entries.clone()
        self._centre = manifold.coordinates(self._base)
        self.coordinates = self._centre.clone().requires_grad_()

    def point(self, coordinates: Tensor | None = None) -> Tensor:
        at = self.coordinates if coordinates is None else coordinates
        return self.manifold.retract(self._base, at - self._centre)

    def write(self) -> None:
        is_centred = torch.equal(self.coordinates, self._centre)
        self._written = self._base if is_centred else self.point().detach()
        if not torch.equal(self._entries, self._written):
            self._entries.copy_(self._written)

    def follow_user(self) -> None:
        """Take a point that someone else has put in the parameter."""
        self._entries = plain(self.given).detach()
        if not torch.equal(self._entries, self._written):
            self._base = self._written = self._entries.clone()
            self._centre = self.coordinates.detach().clone()

    def recentre(self, coordinates: Tensor, is_final: bool) -> bool:
        if torch.equal(coordinates, self._centre):
            return False
        point = self.point(coordinates)
        if (is_final and not self.manifold.is_regular) or self._is_bent(coordinates, point):
            self._base, self._centre = point, coordinates
            return True
        return False

    def _is_bent(self, coordinates: Tensor, point: Tensor) -> bool:
        base, midway = self._base, self.point((coordinates + self._centre) / 2)
        batch = base.shape[: base.ndim - self.manifold.ndim]
        bend, length, size = (
            torch.linalg.vector_norm(part.reshape(*batch, -1), dim=-1)
            for part in (point + base - 2 * midway, point - base, base)
        )
        noise = torch.finfo(base.dtype).eps ** 0.5 * size
        return bool((bend > _MOST_BEND * length + noise).any())

    @torch.enable_grad()
    def pull_back(self, gradient: Tensor) -> Tensor:
        return torch.autograd.grad((self.point() * gradient).sum(), self.coordinates)[0]


class ChartedVariables(Variables):
    """In `tensors`, coordinates stand in for the parameters that lie on manifolds."""

    def __init__(
        self, given: Sequence[Tensor], manifolds: Sequence[Manifold | None], labels: Sequence[str]
    ) -> None:
        self._charts = {at: _Chart(given[at], m) for at, m in enumerate(manifolds) if m is not None}
        charts = self._charts
        super().__init__(
            [charts[at].coordinates if at in charts else t for at, t in enumerate(given)], labels
        )
        self.given = list(given)
        for at in charts:
            self.labels[at] = f"step of {self.labels[at]}"
        self.has_tangent_gradients = any(c.manifold.has_tangent_gradients for c in charts.values())
        self.has_irregular_charts = not all(c.manifold.is_regular for c in charts.values())

    @property
    def placed(self) -> list[Placed]:
        return [(chart.given, chart.point) for chart in self._charts.values()]

    def points(self, x: Tensor) -> list[Tensor]:
        parts = self.split(x)
        for at, chart in self._charts.items():
            parts[at] = chart.point(parts[at])
        return list(map(dressed, parts, self.given))

    def pull_back(self, gradients: Sequence[Tensor]) -> Tensor:
        parts = list(map(plain, gradients))
        for at, chart in self._charts.items():
            parts[at] = chart.pull_back(parts[at])
        return self.join(parts)

    def gradients(self, flat: Tensor) -> list[Tensor]:
        """By the step. Where that has fewer entries than a point, zeros follow."""
        return [
            torch.nn.functional.pad(part, (0, like.shape[-1] - part.shape[-1]))
            if part.ndim
            else part
            for part, like in zip(self.split(flat), self.given, strict=True)
        ]

    def straighten(self) -> None:
        for chart in self._charts.values():
            chart.manifold.straighten()

    def read(self) -> Tensor:
        for chart in self._charts.values():
            chart.follow_user()
        return super().read()

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        super().write(x)
        for chart in self._charts.values():
            chart.write()

    @torch.no_grad()
    def recentre(self, x: Tensor, *, is_final: bool = False) -> bool:
        parts = self.split(x)
        return any([chart.recentre(parts[at], is_final) for at, chart in self._charts.items()])


def variables_of(given: Sequence[Tensor], labels: Sequence[str] = ()) -> Variables:
    manifolds = [manifold_of(tensor) for tensor in given]
    return (
        ChartedVariables(given, manifolds, labels) if any(manifolds) else Variables(given, labels)
    )
