"""A program that simplifies as it grows, and the derivatives of each of its ops."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..structure.graph.program import COMPARISONS, Formula, Program

_UNROLLED_POWER = 64
_FOLDED = frozenset(["literal", "neg"])
_ERF_SLOPE = 2 / math.sqrt(math.pi)
_WITHOUT_CURVATURE = ("select", "min", "max", "lookup", "frozen", "surrogate", *COMPARISONS)

# An argument of a row, and a function that multiplies by the row's slope in that argument.
Edge = tuple[int, Callable[[int], int]]


class Arithmetic(Program):
    """Holds a formula in the ops that the kernels know. `row_of` maps the formula's rows."""

    def __init__(self, formula: Formula) -> None:
        super().__init__()
        self.zero, self.one = self.literal(0), self.literal(1)
        self.row_of: list[int] = []
        self._vanishing: set[int] = set()
        for op, args, detail in formula.rows:
            self.row_of.append(self.translate(op, tuple([self.row_of[a] for a in args]), detail))

    def translate(self, op: str, args: tuple[int, ...], detail: Any) -> int:
        if op == "power":
            return self.power(args[0], detail)
        if op in ("add", "mul") and args[0] > args[1]:  # As the two halves of FᵀF have them.
            args = args[::-1]
        row = self._extreme(op, *args) if op in ("min", "max") else self.emit(op, args, detail)
        if (self._vanishing or op == "surrogate") and self._vanishes(row):
            self._vanishing.add(row)
        return row

    def _extreme(self, op: str, a: int, b: int) -> int:
        """Selects keep an infinite slope from the side that lost. The op itself serves ties."""
        if_less, if_greater = (a, b) if op == "min" else (b, a)
        rest = self.of("select", self.of("lt", b, a), if_greater, self.of(op, a, b))
        return self.of("select", self.of("lt", a, b), if_less, rest)

    def of(self, op: str, *args: int) -> int:
        return self.emit(op, args)

    def add(self, a: int, b: int) -> int:
        if a == self.zero or b == self.zero:
            return b if a == self.zero else a
        rows = self.rows
        if rows[b][0] == "neg":
            return self.emit_pair("sub", a, rows[b][1][0])
        if rows[a][0] == "neg":
            return self.emit_pair("sub", b, rows[a][1][0])
        return self.emit_pair("add", a, b) if a < b else self.emit_pair("add", b, a)

    def neg(self, a: int) -> int:
        op, args, number = self.rows[a]
        if op == "literal":
            return self.literal(-number or 0)
        return args[0] if op == "neg" else self.emit("neg", (a,))

    def mul(self, a: int, b: int) -> int:
        if a == self.one or b == self.one:
            return b if a == self.one else a
        if a != b and self.rows[a][0] not in _FOLDED and self.rows[b][0] not in _FOLDED:
            return self.emit_pair("mul", a, b) if a < b else self.emit_pair("mul", b, a)
        for first, second in ((a, b), (b, a)):
            op, args, number = self.rows[first]
            if op == "literal":
                if number in (0, 1, -1):
                    return first if number == 0 else second if number == 1 else self.neg(second)
                if self.rows[second].op == "literal":
                    return self.literal(number * self.rows[second].detail)
            elif op == "neg":  # Signs move outwards, where a subtraction absorbs them.
                return self.neg(self.mul(args[0], second))
        return self.emit("mul", (a, b) if a < b else (b, a))

    def scale(self, factor: float, a: int) -> int:
        return self.mul(self.literal(factor), a)

    def inverse(self, a: int) -> int:
        return self.of("div", self.one, a)

    def inverse_or_zero(self, a: int) -> int:
        return self.of("select", a, self.inverse(a), self.zero)

    def power(self, base: int, exponent: float) -> int:
        if 2 * exponent % 1 or abs(exponent) > _UNROLLED_POWER:
            return self.of("pow", base, self.literal(exponent))
        if exponent < 0:
            return self.inverse(self.power(base, -exponent))
        if exponent == 0.5:
            return self.of("sqrt", base)
        if exponent % 1:  # As base * sqrt(base), the slope at 0 would be NaN.
            return self.of("pow", base, self.literal(exponent))
        if exponent <= 1:
            return base if exponent else self.one
        half = self.of("square", self.power(base, exponent // 2))
        return self.emit("mul", (half, base)) if exponent % 2 else half

    def edges(self, row: int) -> list[Edge]:
        op, args, _ = self.rows[row]
        if not args or op in COMPARISONS:
            return []
        if op == "select":  # Multiplying by a mask would let NaN in from the other branch.
            sides = (side for side in (1, 2) if self.varies[args[side]])
            return [(args[side], partial(self._gate, args[0], side)) for side in sides]
        return [
            (arg, partial(self.mul, slope))
            for arg, slope in zip(args, self.slopes(row), strict=True)
            if self.varies[arg] and slope != self.zero and slope not in self._vanishing
        ]

    def _vanishes(self, row: int) -> bool:
        """Whether the row has derivatives, but the value 0."""
        op, args, _ = self.rows[row]
        zeros = [arg == self.zero or arg in self._vanishing for arg in args]
        if op in ("surrogate", "div", "neg"):
            return zeros[0]
        if op == "mul":
            return not self._vanishing.isdisjoint(args)
        return op in ("add", "sub", "select") and all(zeros[-2:])

    def _gate(self, condition: int, side: int, weight: int) -> int:
        if weight == self.zero:
            return weight
        branches = (weight, self.zero) if side == 1 else (self.zero, weight)
        return self.emit("select", (condition, *branches))

    def tangent(self, row: int, known: dict[int, int]) -> int:
        """Forward mode. `known` maps some rows to their tangents, and is added to."""
        for number in self.reachable([row], known):
            if number not in known:
                total = self.zero
                if any(known[arg] != self.zero for arg in self.rows[number].args):
                    for arg, times_slope in self.edges(number) if self.varies[number] else ():
                        total = self.add(total, times_slope(known[arg]))
                known[number] = total
        return known[row]

    def slopes(self, number: int) -> tuple[int, ...]:
        """The row's partial derivative in each of its arguments. Not for `select`."""
        op, args, _ = self.rows[number]
        if len(args) == 1:
            return (self._slope(number),)
        a, b = args
        match op:
            case "add":
                return self.one, self.one
            case "sub":
                return self.one, self.neg(self.one)
            case "mul":
                return b, a
            case "div":
                return self.inverse(b), self.neg(
                    self.mul(self.zero if number in self._vanishing else number, self.inverse(b))
                )
            case "min" | "max":  # A tie shares the gradient, as in torch.
                return self.literal(0.5), self.literal(0.5)
            case "atan2":
                norm = self.inverse(self.add(self.mul(a, a), self.mul(b, b)))
                return self.mul(b, norm), self.neg(self.mul(a, norm))
            case "pow":
                return self._slopes_of_power(a, b, number)
            case "surrogate":
                return self.zero, self.one
        return self.zero, self.zero  # A comparison or a lookup.

    def _slopes_of_power(self, base: int, exponent: int, result: int) -> tuple[int, int]:
        if self.rows[exponent].op == "literal":
            number = self.rows[exponent].detail
            return self.scale(number, self.power(base, number - 1)), self.zero
        lower = self.mul(exponent, self.of("pow", base, self.of("sub", exponent, self.one)))
        logarithm = self.of("log", self.of("select", base, base, self.one))
        return self.of("select", exponent, lower, self.zero), self.mul(result, logarithm)

    def _slope(self, y: int) -> int:
        op, (x,), detail = self.rows[y]
        one = self.one
        match op:
            case "neg":
                return self.neg(one)
            case "square":
                return x if x in self._vanishing else self.scale(2, x)
            case "sqrt":
                return self.scale(0.5, self.inverse(y))
            case "root":
                return self.scale(0.5, self.inverse_or_zero(y))
            case "abs":
                return self.of("sign", x)
            case "exp":
                return y
            case "expm1":
                return self.add(y, one)
            case "log":
                return self.inverse(x)
            case "log1p":
                return self.inverse(self.add(one, x))
            case "sin" | "sinh" | "cosh":
                return self.of({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], x)
            case "cos":
                return self.neg(self.of("sin", x))
            case "tan":
                return self.add(one, self.mul(y, y))
            case "tanh":
                return self.of("sub", one, self.mul(y, y))
            case "asin" | "acos":
                slope = self.power(self.of("sub", one, self.mul(x, x)), -0.5)
                return slope if op == "asin" else self.neg(slope)
            case "atan":
                return self.inverse(self.add(one, self.mul(x, x)))
            case "atanh":
                return self.inverse(self.of("sub", one, self.mul(x, x)))
            case "asinh":
                return self.power(self.add(self.mul(x, x), one), -0.5)
            case "acosh":
                return self.power(self.of("sub", self.mul(x, x), one), -0.5)
            case "erf" | "erfc":
                bell = self.of("exp", self.neg(self.mul(x, x)))
                return self.scale(_ERF_SLOPE if op == "erf" else -_ERF_SLOPE, bell)
            case "erfinv" | "erfcinv":
                growth = self.of("exp", self.mul(y, y))
                return self.scale((1 if op == "erfinv" else -1) / _ERF_SLOPE, growth)
            case "erfcx":
                return self.of("sub", self.scale(2, self.mul(x, y)), self.literal(_ERF_SLOPE))
            case "lgamma" | "polygamma":
                return self.emit("polygamma", (x,), 0 if detail is None else detail + 1)
        assert op in ("sign", "floor", "frozen"), op
        return self.zero

    def curvatures(self, number: int) -> list[tuple[int, int, int]]:
        """The row's second derivatives, as (argument, argument, row), each pair once."""
        op, args, _ = self.rows[number]
        if self.is_linear(number) or op in _WITHOUT_CURVATURE:
            return []
        if len(args) == 1:
            return [(args[0], args[0], self._curvature(op, args[0], number))]
        a, b = args
        in_a, mixed, in_b = self._curvatures_in_two(op, a, b, number)
        found = [(a, a, in_a), (a, b, self.scale(2, mixed) if a == b else mixed), (b, b, in_b)]
        return [(i, j, row) for i, j, row in found if self.varies[i] and self.varies[j]]

    def _curvatures_in_two(self, op: str, a: int, b: int, result: int) -> tuple[int, int, int]:
        if op == "mul":
            return self.zero, self.one, self.zero
        by_a, by_b = self.slopes(result)
        if op == "div":
            return self.zero, self.neg(self.mul(by_a, by_a)), self.scale(-2, self.mul(by_a, by_b))
        if op == "atan2":
            in_a = self.scale(2, self.mul(by_a, by_b))
            mixed = self.of("sub", self.mul(by_b, by_b), self.mul(by_a, by_a))
            return in_a, mixed, self.neg(in_a)
        if self.rows[b].op == "literal":
            number = self.rows[b].detail
            in_a = self.scale(number * (number - 1), self.power(a, number - 2))
            return in_a, self.zero, self.zero
        lower = self.of("sub", b, self.one)
        factor = self.mul(b, lower)
        in_a = self.mul(factor, self.of("pow", a, self.of("sub", lower, self.one)))
        logarithm = self.of("log", self.of("select", a, a, self.one))
        mixed = self.mul(self.of("pow", a, lower), self.add(self.one, self.mul(b, logarithm)))
        return self.of("select", factor, in_a, self.zero), mixed, self.mul(by_b, logarithm)

    def _curvature(self, op: str, x: int, y: int) -> int:
        slope = self._slope(y)
        squared = self.mul(slope, slope)
        match op:
            case "square":
                return self.literal(2)
            case "sqrt" | "root":
                return self.scale(-2, self.mul(slope, squared))
            case "exp" | "expm1":
                return slope
            case "log" | "log1p":
                return self.neg(squared)
            case "sin" | "cos":
                return self.neg(y)
            case "sinh" | "cosh":
                return y
            case "tan" | "tanh":
                return self.scale(2 if op == "tan" else -2, self.mul(y, slope))
            case "asin" | "acos":
                return self.mul(x, self.mul(slope, squared))
            case "asinh" | "acosh":
                return self.neg(self.mul(x, self.mul(slope, squared)))
            case "atan" | "atanh":
                return self.scale(2 if op == "atanh" else -2, self.mul(x, squared))
            case "erf" | "erfc":
                return self.scale(-2, self.mul(x, slope))
            case "erfinv" | "erfcinv":
                return self.scale(2, self.mul(y, squared))
            case "erfcx":
                return self.scale(2, self.add(y, self.mul(x, slope)))
            case "lgamma" | "polygamma":
                return self._slope(slope)
        assert op in ("abs", "sign", "floor"), op
        return self.zero
