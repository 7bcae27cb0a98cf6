"""Scalar programs: the arithmetic of one element, as a table of rows without repetition."""

from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

COMPARISONS = ("lt", "le", "eq")


def _root(radicand: Tensor) -> Tensor:
    """A square root with slope 0 at 0, as torch gives a norm."""
    at_zero = radicand == 0
    return torch.where(at_zero, 0, torch.where(at_zero, 1, radicand).sqrt())


def _comparison(compare: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def as_number(a: Tensor, b: Tensor) -> Tensor:
        return compare(a, b).to(a.dtype)

    as_number.__name__ = compare.__name__
    return as_number


def _select(condition: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(condition != 0, chosen, otherwise)


def _call(function: Callable[[Tensor], Tensor], *entries: Tensor) -> Tensor:
    return function(torch.stack(torch.broadcast_tensors(*entries), -1))


def _pick(output: int, outputs: Tensor) -> Tensor:
    return outputs[..., output]


def _power(exponent: float, base: Tensor) -> Tensor:
    return base**exponent


def _surrogate(value: Tensor, model: Tensor) -> Tensor:
    return value.detach() + (model - model.detach())


def _lookup(table: Callable[[Tensor, Tensor], Tensor], row: Tensor, column: Tensor) -> Tensor:
    return table(row, column)


def _erfcinv(p: Tensor) -> Tensor:
    return torch.special.ndtri(p / 2) * -(0.5**0.5)


_SAME_IN_TORCH = (
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "square", "sqrt", "floor", "pow"),
    *("exp", "expm1", "log", "log1p", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erfc", "erfinv", "lgamma"),
)

# The meaning of each op. A row's `detail`, if any, comes before its arguments: the exponent of
# `power`; for `call`, a hashable function from [..., m] to [..., p]; for `pick`, one of those p;
# the order of `polygamma`; the `Table` of `lookup`. `frozen` has its argument's value and no
# derivative. `surrogate` has the value of its first argument and the derivatives of its second.
TORCH_OPS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _SAME_IN_TORCH},
    **{name: _comparison(getattr(torch, name)) for name in COMPARISONS},
    "min": torch.minimum,
    "max": torch.maximum,
    "root": _root,
    "select": _select,
    "power": _power,
    "call": _call,
    "pick": _pick,
    "lookup": _lookup,
    "frozen": torch.detach,
    "surrogate": _surrogate,
    "erfcx": torch.special.erfcx,
    "erfcinv": _erfcinv,
    "polygamma": torch.polygamma,
}


class Row(NamedTuple):
    op: str
    args: tuple[int, ...]
    detail: Any  # Of a leaf: the variable's slot, the data's column or the number.


# Several times as fast as calling the class.
_new_row: Callable[[tuple[Any, ...]], Row] = partial(tuple.__new__, Row)


class Program:
    def __init__(self) -> None:
        self.rows: list[Row] = []
        self.varies: list[bool] = []
        self._numbers: dict[tuple[str, tuple[int, ...], Hashable], int] = {}

    def emit(self, op: str, args: tuple[int, ...] = (), detail: Hashable = None) -> int:
        """The number of this row, which is appended unless it is there already."""
        if op == "mul" and args[0] == args[1]:
            op, args = "square", args[:1]
        key = (op, args, detail)
        number = self._numbers.get(key)
        if number is None:
            number = self._numbers[key] = len(self.rows)
            self.rows.append(_new_row(key))
            varies = op == "variable"
            if op != "frozen":
                for arg in args:
                    varies = varies or self.varies[arg]
            self.varies.append(varies)
        return number

    def emit_pair(self, op: str, a: int, b: int) -> int:
        """As `emit`, for the sums and products that make up most of a derivative's rows."""
        key, rows = (op, (a, b), None), self.rows
        number = self._numbers.setdefault(key, len(rows))
        if number == len(rows):
            rows.append(_new_row(key))
            self.varies.append(self.varies[a] or self.varies[b])
        return number

    def literal(self, number: float) -> int:
        return self.emit("literal", (), float(number))

    def reachable(self, outputs: Iterable[int], ends: Container[int] = ()) -> list[int]:
        """The rows that `outputs` need, arguments first, in an order set by the formula alone."""
        order: list[int] = []
        seen: set[int] = set()
        pending = list(outputs)[::-1]
        while pending:
            number = pending.pop()
            if number < 0:  # Its arguments are done.
                order.append(~number)
            elif number not in seen:
                seen.add(number)
                pending.append(~number)
                if number not in ends:
                    pending += self.rows[number].args[::-1]
        return order

    def is_linear(self, number: int) -> bool:
        """Whether the row is a linear function of those of its arguments that vary."""
        op, args, _ = self.rows[number]
        if op == "mul":
            return not (self.varies[args[0]] and self.varies[args[1]])
        if op in ("div", "select"):
            return not self.varies[args[1 if op == "div" else 0]]
        return op in ("add", "sub", "neg")


class Formula(NamedTuple):
    """A program cut down to some outputs, with its leaves numbered in order of use.

    Two elements compute the same function exactly when their formulas are equal.
    """

    rows: tuple[Row, ...]
    outputs: tuple[int, ...]

    def tables(self) -> list[Any]:
        return list(dict.fromkeys(row.detail for row in self.rows if row.op == "lookup"))

    def program(self) -> Program:
        program = Program()
        for row in self.rows:
            program.emit(*row)
        return program


def cut_out(program: Program, outputs: Sequence[int]) -> tuple[Formula, list[int], list[int]]:
    """The formula of `outputs`, with the slots and the data columns of `program` that it uses."""
    renumbered: dict[int, int] = {}
    used: dict[str, list[int]] = {"variable": [], "data": []}
    rows: list[tuple[str, tuple[int, ...], Any]] = []
    for number in program.reachable(outputs):
        op, args, detail = program.rows[number]
        if op in used:
            used[op].append(detail)
            detail = len(used[op]) - 1
        renumbered[number] = len(rows)
        rows.append((op, tuple(map(renumbered.__getitem__, args)), detail))
    formula = _formula(tuple(rows), tuple(renumbered[output] for output in outputs))
    return formula, used["variable"], used["data"]


@lru_cache(maxsize=16)
def _formula(rows: tuple[tuple[Any, ...], ...], outputs: tuple[int, ...]) -> Formula:
    """The terms of a Python loop ask for the same few formulas again and again."""
    return Formula(tuple(map(_new_row, rows)), outputs)
