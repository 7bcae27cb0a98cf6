"""Derivatives where the data hold a zero or an infinity, as in (dose / p) ** h at dose 0.

There a product is 0 for every p, so its derivative is exactly 0, however steep the power above
it. The chain rule gives 0 · ∞. A gate below the product stops that NaN in just those elements.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..structure.graph.positions import Array
from ..structure.graph.program import COMPARISONS, Formula, Program
from .recipe import Recipe

# Rows, each with the place of an argument that may settle its value alone.
Gates = frozenset[tuple[int, int]]
# The elements in which a row may be 0, or infinite, for all values of the variables. None: none.
_Mask = Array | None

_STEEP_AT_ZERO = ("sqrt", "power", "pow", "log")
_MAY_NEED_GATES = frozenset([*_STEEP_AT_ZERO, "div", "exp", "expm1", "tanh", "atan", "erf", "erfc"])
_KEEPS_ZERO = ("sin", "tan", "asin", "atan", "tanh", "erf", "expm1")
_ONE_AT_ZERO = ("exp", "cos", "cosh", "pow")
_KEEPS_BOTH = ("neg", "abs", "square", "sqrt", "root", "log1p", "sinh", "asinh")


def gates_for(formula: Formula, data: Sequence[Array]) -> Gates:
    """Those below a row that is constant in some element, with an infinite slope or value."""
    rows = formula.rows
    if _MAY_NEED_GATES.isdisjoint([row.op for row in rows]):
        return frozenset()
    zero: list[_Mask] = []
    infinite: list[_Mask] = []
    pending: list[int] = []
    for number, (op, args, detail) in enumerate(rows):
        masks: tuple[_Mask, _Mask] = None, None
        if op == "data":
            masks = _extremes_of(data[detail])
        elif any([zero[arg] is not None or infinite[arg] is not None for arg in args]):
            zeros, infinities = [zero[arg] for arg in args], [infinite[arg] for arg in args]
            if op == "select" and rows[args[0]].op == "data":
                masks = _chosen(zeros[0], *zeros[1:]), _chosen(zeros[0], *infinities[1:])
            else:
                masks = _extremes(op, detail, zeros, infinities)
            is_smooth = op == "power" and (detail > 2 or not detail % 1)
            is_steep = op in _STEEP_AT_ZERO and zeros[0] is not None and not is_smooth
            if is_steep or masks[1] is not None or (op == "div" and infinities[1] is not None):
                pending.append(number)
        if op == "sub":  # As in 1 - exp(-k t).
            ones = (rows[arg] for arg in args if rows[arg].op in _ONE_AT_ZERO)
            masks = _either(masks[0], *(zero[row.args[-1]] for row in ones)), masks[1]
        zero.append(masks[0])
        infinite.append(masks[1])
    causes: set[int] = set()
    while pending:
        if (number := pending.pop()) not in causes:
            causes.add(number)
            for arg in rows[number].args:
                is_extreme = zero[arg] is not None or infinite[arg] is not None
                pending += [arg] * (is_extreme or rows[arg].op in _ONE_AT_ZERO)
    return frozenset(
        (number, side)
        for number in causes
        for side, arg in enumerate(rows[number].args)
        if _may_settle(rows[number].op, side, zero[arg], infinite[arg])
    )


def _extremes_of(column: Array) -> tuple[_Mask, _Mask]:
    if not column.strides[0] or len(column) == 1:
        everywhere = np.ones(1, bool)
        return everywhere if column[0] == 0 else None, everywhere if math.isinf(column[0]) else None
    return _if_any(column == 0), _if_any(np.isinf(column))


def _if_any(mask: Array) -> _Mask:
    return mask if np.count_nonzero(mask) else None


def _either(*masks: _Mask) -> _Mask:
    known = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, known) if known else None


def _both(a: _Mask, b: _Mask) -> _Mask:
    return None if a is None or b is None else _if_any(a & b)


def _chosen(is_off: _Mask, if_on: _Mask, if_off: _Mask) -> _Mask:
    return if_on if is_off is None else _either(_both(~is_off, if_on), _both(is_off, if_off))


def _extremes(op: str, detail: float, zero: list[_Mask], inf: list[_Mask]) -> tuple[_Mask, _Mask]:
    if op in _KEEPS_BOTH or (op == "power" and detail > 0):
        return zero[0], inf[0]
    match op:
        case "mul":
            return _either(*zero), _either(*inf)
        case "select" | "min" | "max":
            return _both(*zero[-2:]), _both(*inf[-2:])
        case "div":
            return _either(zero[0], inf[1]), _either(inf[0], zero[1])
        case "add" | "sub":
            return _both(*zero), _either(*inf)
        case "power":
            return inf[0], zero[0]
        case "pow":
            return _either(zero[0], inf[0]), _either(zero[0], inf[0])
        case "exp":
            return inf[0], inf[0]
        case "log":
            return None, _either(zero[0], inf[0])
    return zero[0] if op in _KEEPS_ZERO else None, None


def _may_settle(op: str, side: int, zero: _Mask, infinite: _Mask) -> bool:
    if op in ("mul", "div") or (op == "pow" and side == 0):
        return zero is not None or infinite is not None
    return op in ("add", "sub") and infinite is not None


def gated(recipe: Recipe, gates: Gates) -> Recipe:
    """The same function for any data. The gates test the data as the program runs."""
    program = Program()

    def of(op: str, *args: int) -> int:
        return program.emit(op, args)

    one, zero, infinity = (program.literal(number) for number in (1, 0, math.inf))
    row_of: list[int] = []
    # For each row, one that is 1 in the elements where it does not depend on the variables.
    is_fixed: list[int] = []

    def both(a: int, b: int) -> int:
        return a if b in (one, a) or a == zero else b if a == one or b == zero else of("min", a, b)

    def either(a: int, b: int) -> int:
        return a if b in (zero, a) else b if a == zero else of("max", a, b)

    for number, (op, args, detail) in enumerate(recipe.formula.rows):
        inputs, parts = [row_of[arg] for arg in args], [is_fixed[arg] for arg in args]
        fixed = zero if op == "variable" else reduce(both, parts, one)
        if op == "select" and parts[1:] != [zero, zero]:
            fixed = of("select", of("frozen", inputs[0]), *parts[1:])
        elif op in (*COMPARISONS, "sign", "floor", "frozen"):
            fixed = one
        for side in (0, 1):
            if (number, side) in gates and parts[side] != zero and parts[1 - side] != one:
                value, other = of("frozen", row_of[args[side]]), inputs[1 - side]
                is_extreme = of("eq", of("abs", value), infinity)
                if op not in ("add", "sub"):
                    is_extreme = either(is_extreme, of("eq", value, zero))
                settles = both(parts[side], is_extreme)
                inputs[1 - side] = of("select", settles, of("frozen", other), other)
                fixed = either(fixed, settles)
        row_of.append(program.emit(op, tuple(inputs), detail))
        is_fixed.append(fixed)
    return recipe.moved_to(program, row_of)
