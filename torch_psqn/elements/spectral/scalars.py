"""Rows of a program with Python's operators, for formulas that read like their mathematics."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add

from ..arithmetic import Arithmetic


class Scalar:
    __slots__ = ("program", "row")

    def __init__(self, program: Arithmetic, row: int) -> None:
        self.program, self.row = program, row

    def like(self, other: "Scalar | float") -> "Scalar":
        return other if isinstance(other, Scalar) else self._new(self.program.literal(other))

    def apply(self, op: str, *others: "Scalar | float") -> "Scalar":
        return self._new(self.program.of(op, self.row, *[self.like(o).row for o in others]))

    def select(self, chosen: "Scalar | float", otherwise: "Scalar | float") -> "Scalar":
        return self.apply("select", chosen, otherwise)

    def frozen(self) -> "Scalar":
        return self.apply("frozen") if self.program.varies[self.row] else self

    @property
    def is_zero(self) -> bool:
        return self.row == self.program.zero

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self._new(self.program.add(self.row, self.like(other).row))

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self.like(0) if other.row == self.row else self + -other

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self._new(self.program.mul(self.row, self.like(other).row))

    def __truediv__(self, other: "Scalar") -> "Scalar":
        return self if self.is_zero else self.apply("div", other)

    def __neg__(self) -> "Scalar":
        return self._new(self.program.neg(self.row))

    def __abs__(self) -> "Scalar":
        return self if self.is_zero else self.apply("abs")

    def __lt__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("lt", other)

    def __le__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("le", other)

    def inverse(self) -> "Scalar":
        return self.like(1) / self

    def _new(self, row: int) -> "Scalar":
        return Scalar(self.program, row)


Matrix = list[list[Scalar]]


def total(addends: Iterable[Scalar]) -> Scalar:
    return reduce(add, addends)


def dot(u: Sequence[Scalar], v: Sequence[Scalar]) -> Scalar:
    return total(a * b for a, b in zip(u, v, strict=True))


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return [[dot(row, column) for column in columns] for row in a]


def identity(size: int, like: Scalar) -> Matrix:
    return [[like.like(i == j) for j in range(size)] for i in range(size)]
