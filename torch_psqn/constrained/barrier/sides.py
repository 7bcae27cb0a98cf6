"""The bounds and the second-order cones that the iterates stay inside, and their barrier.

The formulas for cones are those of Nesterov and Todd's scaling, as in Vandenberghe, "The CVXOPT
linear and quadratic cone program solvers" (2010).
"""

import math

import torch
from torch import Tensor

from .protocols import Cones, LowRank


class Sides:
    """The distances d = sign · (v[at] - bound) are positive; those of a cone lie inside it.

    The method updates d apart from v, so that a tiny distance from a large bound keeps its digits.
    """

    def __init__(self, low: Tensor, high: Tensor, cones: Cones | None) -> None:
        is_free = low < high
        has_low, has_high = is_free & low.isfinite(), is_free & high.isfinite()
        below, above = has_low.nonzero()[:, 0], has_high.nonzero()[:, 0]
        self.size, self.n_bounds = len(low), len(below) + len(above)
        self.cones = cones and _Cones(cones, self.n_bounds)
        self.at = torch.cat([below, above, *(cones[:2] if cones else ())])
        self.sign = low.new_ones(len(self.at))
        self.sign[len(below) : self.n_bounds] = -1
        self._bound = torch.cat(
            [low[below], high[above], low.new_zeros(len(self.at) - self.n_bounds)]
        )
        self.is_alone = (has_low ^ has_high)[self.at].to(low.dtype)
        self.count = self.n_bounds + (len(cones.heads) if cones else 0)
        self.low_rank: LowRank | None = None
        if cones:
            owners = torch.cat([torch.arange(len(cones.heads), device=low.device), cones.owners])
            self.low_rank = LowRank(len(cones.heads), owners, self.at[self.n_bounds :])

    def distances(self, v: Tensor) -> Tensor:
        return self.sign * (v[self.at] - self._bound)

    def along(self, step: Tensor) -> Tensor:
        """The change of the distances."""
        return step.index_select(0, self.at).mul_(self.sign)

    def add_spread(self, values: Tensor, out: Tensor, factor: float = 1.0) -> Tensor:
        """The transpose of `along`."""
        return out.index_add_(0, self.at, values * self.sign, alpha=factor)

    def barrier(self, d: Tensor) -> float:
        if self.cones is None:
            return -float(d.log().sum())
        return -float(d[: self.n_bounds].log().sum() + self.cones.lengths(d).log().sum())

    def inverse(self, d: Tensor) -> Tensor:
        """Minus the gradient of the barrier."""
        inverse = d.reciprocal()
        if self.cones is not None:
            inverse[self.n_bounds :] = self.cones.inverse(d)
        return inverse

    def reach(self, d: Tensor, change: Tensor) -> float:
        """How many times the change takes d to the boundary."""
        n = self.n_bounds
        rate = -float((change[:n] / d[:n]).min()) if n else 0.0
        if self.cones is not None:
            rate = max(rate, self.cones.rate(d, change))
        return 1 / rate if rate > 0 else math.inf

    def near_path(self, z: Tensor, d: Tensor, mu: float, spread: float) -> Tensor:
        """The bounds' multipliers, within a factor of those on the central path."""
        central, n = mu / d[: self.n_bounds], self.n_bounds
        kept = z[:n].clamp(central / spread, central * spread)
        return kept if self.cones is None else torch.cat([kept, z[n:]])


class Scaling:
    """The matrix Σ in the linearised complementarity Δz = aim - z - Σ Δd.

    On v it is `diagonal`, plus the outer products of `vectors` on `Sides.low_rank`.
    """

    def __init__(self, sides: Sides, d: Tensor, z: Tensor) -> None:
        self._sides, self._d = sides, d
        self._ratios = z / d
        self.vectors: Tensor | None = None
        if (cones := sides.cones) is not None:
            first, second = cones.lengths(d), cones.lengths(z)
            s, y = cones.part(d) / cones.each(first), cones.part(z) / cones.each(second)
            self._w = (s + cones.mirror * y) / cones.each((2 + 2 * cones.sums(s * y)).sqrt())
            self._eta = cones.each((first / second).sqrt())
            self._middle = self._scaled(cones.part(z), 1)
            self._ratios[sides.n_bounds :] = -cones.mirror / self._eta.square()
            self.vectors = math.sqrt(2) * cones.mirror * self._w / self._eta
        self.diagonal = d.new_zeros(sides.size).index_add_(0, sides.at, self._ratios)

    def times(self, change: Tensor) -> Tensor:
        product = self._ratios * change
        if (cones := self._sides.cones) is not None and self.vectors is not None:
            along = cones.each(cones.sums(self.vectors * cones.part(change)))
            cones.part(product).addcmul_(self.vectors, along)
        return product

    def second_order(self, of_d: Tensor, of_z: Tensor) -> Tensor:
        """What these changes add to the complementarity beyond its linearisation, as an aim."""
        term = of_d * of_z / self._d
        if (cones := self._sides.cones) is not None:
            first, second = self._scaled(cones.part(of_d), -1), self._scaled(cones.part(of_z), 1)
            quotient = cones.divided(cones.product(first, second), self._middle)
            term[self._sides.n_bounds :] = self._scaled(quotient, -1)
        return term

    def _scaled(self, u: Tensor, power: int) -> Tensor:
        """W u, or its inverse."""
        cones = self._sides.cones
        assert cones is not None
        return cones.boosted(self._w if power > 0 else cones.mirror * self._w, u) * self._eta**power


class _Cones:
    """Jordan's algebra on a vector of all the heads, then all the tails."""

    def __init__(self, cones: Cones, first: int) -> None:
        self._first, self._count = first, len(cones.heads)
        self._owners = torch.cat(
            [torch.arange(self._count, device=cones.heads.device), cones.owners]
        )
        self.mirror = -torch.ones(len(self._owners), dtype=torch.float64, device=cones.heads.device)
        self.mirror[: self._count] = 1

    def part(self, d: Tensor) -> Tensor:
        return d[self._first :]

    def sums(self, u: Tensor) -> Tensor:
        return u.new_zeros(self._count).index_add_(0, self._owners, u)

    def each(self, by_cone: Tensor) -> Tensor:
        return by_cone.index_select(0, self._owners)

    def lengths(self, d: Tensor) -> Tensor:
        """√(head² - ‖tail‖²)."""
        u = self.part(d)
        head, tail = u[: self._count], self._tail_products(u, u).sqrt()
        return ((head - tail) * (head + tail)).sqrt()

    def inverse(self, d: Tensor) -> Tensor:
        return self.mirror * self.part(d) / self.each(self.lengths(d).square())

    def inside(self, d: Tensor, partner: Tensor, mu: float) -> Tensor:
        """With each head raised until its product with the partner's margin is about μ."""
        u, k = self.part(d).clone(), self._count
        margins = mu / self.part(partner)[:k].clamp_min(mu**0.5)
        u[:k] = u[:k].maximum(self._tail_products(u, u).sqrt() + margins)
        return u

    def misalignment(self, d: Tensor, z: Tensor) -> float:
        """On the central path the two tails are opposite, in proportion to their heads."""
        s, y, k = self.part(d), self.part(z), self._count
        return float(self.product(s, y)[k:].abs().max() / (s[:k].max() + 1) / (y[:k].max() + 1))

    def rate(self, d: Tensor, change: Tensor) -> float:
        """Seen from where d is the unit, the most negative eigenvalue of the change."""
        lengths = self.each(self.lengths(d))
        seen = self.boosted(self.mirror * self.part(d) / lengths, self.part(change) / lengths)
        return float((self._tail_products(seen, seen).sqrt() - seen[: self._count]).max())

    def boosted(self, w: Tensor, u: Tensor) -> Tensor:
        """The hyperbolic rotation that takes the unit to w, applied to u."""
        k, inner = self._count, self._tail_products(w, u)
        result = torch.addcmul(u, w, self.each(u[:k] + inner / (1 + w[:k])))
        result[:k] = w[:k] * u[:k] + inner
        return result

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        result = self.each(a[: self._count]) * b + self.each(b[: self._count]) * a
        result[: self._count] = self.sums(a * b)
        return result

    def divided(self, b: Tensor, a: Tensor) -> Tensor:
        """The u whose product with a is b."""
        head = self.sums(self.mirror * a * b) / self.sums(self.mirror * a * a)
        result = (b - self.each(head) * a) / self.each(a[: self._count])
        result[: self._count] = head
        return result

    def _tail_products(self, a: Tensor, b: Tensor) -> Tensor:
        k = self._count
        return a.new_zeros(k).index_add_(0, self._owners[k:], a[k:] * b[k:])
