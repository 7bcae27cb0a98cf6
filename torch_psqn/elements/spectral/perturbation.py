"""A decomposition to second order about the point, in the basis of its own vectors there.

In that basis the matrix has a diagonal d, and other entries b that are 0 but have derivatives.
A matrix Σ wₖ vₖvₖᵀ then follows Daleckii and Krein's formula, whose coefficients are divided
differences of w. Where values repeat, l'Hôpital's rule gives those their limits. An SVD is the
eigenproblem of [[0, A], [Aᵀ, 0]], which has each singular value with both signs.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import combinations
from typing import NamedTuple

from ...structure.rules.spectral import LEFT, RIGHT
from .jacobi import Factors
from .scalars import Matrix, Scalar, dot, product, total, transposed


class _Level(NamedTuple):
    """An eigenvalue: `sign` times the decomposition's value number `k`."""

    k: int
    sign: int


class Perturbation:
    """`values` lack the curvature of the rotations, which `curvature` gives for a whole term."""

    def __init__(self, matrix: Matrix, factors: Factors, is_symmetric: bool, eps: float) -> None:
        """`matrix` is square, or has one row more; `factors` have no derivatives."""
        self._program, self._zero = matrix[0][0].program, matrix[0][0].like(0)
        self._size, self._signs = len(matrix), (1,) if is_symmetric else (1, -1)
        # A quotient's round-off equals the error of its limit at about this relative gap.
        self._closeness = eps ** (1 / 3)
        sizes = (_magnitude(entry).frozen() for row in matrix for entry in row)
        self._scale = reduce(lambda a, b: a.apply("max", b), sizes) + eps**4
        rotated = product(transposed(factors.left), product(matrix, factors.right))
        self.values = [
            value.apply("surrogate", rotated[k][k]) for k, value in enumerate(factors.values)
        ]
        self._tangents = [
            {value.row: self._zero.like(value is moved).row for value in self.values}
            for moved in self.values
        ]
        self._bases = {LEFT: factors.left, RIGHT: [self._padded(row) for row in factors.right]}
        self._rotated = [self._padded(row) for row in rotated]
        self._coupling = cache(self._off_diagonal)
        self._functions = cache(self._function)

    def entry(self, sides: tuple[str, str], i: int, j: int, weights: Sequence[Scalar]) -> Scalar:
        """Σₖ wₖ Xᵢₖ Yⱼₖ, where `sides` names the factors X and Y."""
        x, y = self._bases[sides[0]][i], self._bases[sides[1]][j]
        padded = self._padded(weights)
        inner = self._functions(sides, tuple(weight.row for weight in padded))
        value = dot([w.frozen() * a for w, a in zip(padded, x, strict=True)], y)
        return self._finished(value, dot([dot(x, column) for column in transposed(inner)], y))

    def vector_entry(self, side: str, i: int, k: int) -> Scalar:
        """From the projector on that vector, so that ties among the other values do no harm."""
        weights = tuple(self._zero.like(place == k).row for place in range(self._size))
        column = transposed(self._functions((side, side), weights))[k]
        basis = self._bases[side][i]
        return self._finished(basis[k], dot(basis, column) / column[k].apply("sqrt"))

    def curvature(self, term: Scalar) -> Scalar:
        """What the second-order change of the values adds to a function of them."""
        return self._second_order(term, lambda a, b: self._zero)

    def _finished(self, value: Scalar, model: Scalar) -> Scalar:
        result = value.apply("surrogate", model)
        for tangents in self._tangents:  # Its model has the values' curvature already.
            tangents[result.row] = self._zero.row
        return result

    def _padded(self, row: Sequence[Scalar]) -> list[Scalar]:
        """A column of zeros makes a tall matrix square."""
        return [*row, *[self._zero] * (self._size - len(row))]

    def _off_diagonal(self, a: _Level, b: _Level) -> Scalar:
        if a.k > b.k:
            return self._coupling(b, a)
        upper, lower = self._rotated[a.k][b.k], self._rotated[b.k][a.k]
        if len(self._signs) > 1:
            upper = (upper + lower * (a.sign * b.sign)) * 0.5
        args = self._zero.row, (upper * b.sign).row
        return Scalar(self._program, self._program.translate("surrogate", args, None))

    def _function(self, sides: tuple[str, str], rows: tuple[int, ...]) -> Matrix:
        """X diag(w) Yᵀ in the point's basis. It is odd in the values if X and Y differ."""
        is_odd, places = sides[0] != sides[1], range(self._size)

        typical = total(abs(Scalar(self._program, row).frozen()) for row in rows) / self._scale

        def weight(a: _Level) -> Scalar:
            return Scalar(self._program, rows[a.k]) * (a.sign if is_odd else 1)

        @cache
        def slope(a: _Level, b: _Level) -> Scalar:
            if a.k > b.k:
                return slope(b, a)
            if a.sign < 0:
                return slope(_Level(a.k, 1), _Level(b.k, -b.sign)) * (1 if is_odd else -1)
            return self._quotient(weight(a), weight(b), a, b, may_be_infinite=True)

        def off_diagonal(a: _Level, b: _Level) -> Scalar:
            result = slope(a, b) * self._coupling(a, b)
            for c in self._levels(but=(a.k, b.k)):
                bend = self._quotient(slope(a, c), slope(c, b), a, b, size=typical).frozen()
                result = result + self._coupling(a, c) * self._coupling(c, b) * bend
            return result

        def diagonal(i: int) -> Scalar:
            def turning(a: _Level, b: _Level) -> Scalar:
                return slope(a, b) * (1 if a.k == i else -b.sign * parity(b) if b.k == i else 0)

            own, mirrored = _Level(i, 1), _Level(i, -1)
            result = weight(own) + self._second_order(weight(own), turning)
            if len(self._signs) > 1 and not is_odd:  # The entry between +dᵢ and -dᵢ.
                for c in (_Level(j, 1) for j in places if j != i):
                    bend = self._quotient(
                        slope(own, c), self._zero, own, _Level(c.k, -1), size=typical
                    ).frozen()
                    both = self._coupling(own, c) * self._coupling(c, mirrored)
                    result = result + both * bend * (2 * factor(-1))
            return result

        def parity(b: _Level) -> int:
            return 1 if is_odd else b.sign

        def factor(sign: int) -> int:
            return sign if sides[1] == RIGHT else 1

        def entry(i: int, j: int) -> Scalar:
            if i == j:
                return diagonal(i)
            if i > j and not is_odd:
                return entry(j, i)
            return total(off_diagonal(_Level(i, 1), _Level(j, s)) * factor(s) for s in self._signs)

        return [[entry(i, j) for j in places] for i in places]

    def _levels(self, but: tuple[int, ...]) -> list[_Level]:
        return [_Level(k, sign) for k in range(self._size) if k not in but for sign in self._signs]

    def _second_order(self, row: Scalar, turning: Callable[[_Level, _Level], Scalar]) -> Scalar:
        """Σ b² (slope of `row` along the gap that b widens, less `turning`) / gap."""
        result = self._zero
        for i, j in combinations(range(self._size), 2):
            for a, b in ((_Level(i, 1), _Level(j, sign)) for sign in self._signs):
                first, second = self._tangent(row, a), self._tangent(row, b) + turning(a, b)
                coupling = self._coupling(a, b)
                result = result + coupling * coupling * self._quotient(first, second, a, b).frozen()
        return result

    def _quotient(
        self,
        first: Scalar,
        second: Scalar,
        a: _Level,
        b: _Level,
        *,
        may_be_infinite: bool = False,
        size: Scalar | None = None,
    ) -> Scalar:
        """(first - second) / (a - b), or its limit where that explains the difference.

        `size` sets the round-off of two numbers that have cancelled already.
        """
        difference, values = first - second, self._padded(self.values)
        if difference.is_zero:
            return difference
        gap = values[a.k] * a.sign - values[b.k] * b.sign
        moving = (a.k < len(self.values)) + (b.k < len(self.values))
        limit = (self._tangent(difference, a) - self._tangent(difference, b)) * (1 / moving)
        size = abs(first) + abs(second) + abs(limit) * self._scale + (size or 0)
        noise = size * self._closeness**2
        is_explained = abs(difference - limit * gap) <= noise
        if not may_be_infinite:  # At a kink, such as a tie for the largest, any curvature serves.
            is_explained = gap.select(is_explained, 1)
        is_limit = (abs(gap) <= self._scale * self._closeness) * is_explained
        return is_limit.select(limit, difference / is_limit.select(1, gap))

    def _tangent(self, row: Scalar, level: _Level) -> Scalar:
        if level.k >= len(self.values):
            return self._zero
        tangent = self._program.tangent(row.row, self._tangents[level.k])
        return Scalar(self._program, tangent) * level.sign


def _magnitude(entry: Scalar, depth: int = 4) -> Scalar:
    """The size of an entry before it cancelled, which sets its round-off: 1 for a strain C - I."""
    program = entry.program
    op, args, _ = program.rows[entry.row]
    if not (depth and program.varies[entry.row] and program.is_linear(entry.row)) or op == "select":
        return abs(entry)
    parts = [_magnitude(Scalar(program, arg), depth - 1) for arg in args]
    return parts[0].apply(op, parts[1]) if op in ("mul", "div") else total(parts)
