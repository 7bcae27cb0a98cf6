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
    """Empty unless some element has a constant row with an infinite slope or value."""
    if _MAY_NEED_GATES.isdisjoint([row.op for row in formula.rows]):
        return frozenset()
    zero: list[_Mask] = []
    infinite: list[_Mask] = []
    gates: list[tuple[int, int]] = []
    is_needed = False
    for number, (op, args, detail) in enumerate(formula.rows):
        masks: tuple[_Mask, _Mask] = None, None
        if op == "data":
            masks = _extremes_of(data[detail])
        elif any([zero[arg] is not None or infinite[arg] is not None for arg in args]):
            zeros, infinities = [zero[arg] for arg in args], [infinite[arg] for arg in args]
            masks = _extremes(op, detail, zeros, infinities)
            is_smooth = op == "power" and (detail > 2 or not detail % 1)
            is_needed |= op in _STEEP_AT_ZERO and zeros[0] is not None and not is_smooth
            is_needed |= masks[1] is not None and op not in ("min", "max", "select")
            gates += [(number, side) for side in _settling(op, zeros, infinities)]
        if op == "sub":  # As in 1 - exp(-k t).
            ones = (formula.rows[arg] for arg in args if formula.rows[arg].op in _ONE_AT_ZERO)
            masks = _either(masks[0], *(zero[row.args[-1]] for row in ones)), masks[1]
        zero.append(masks[0])
        infinite.append(masks[1])
    return frozenset(gates if is_needed else ())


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


def _extremes(op: str, detail: float, zero: list[_Mask], inf: list[_Mask]) -> tuple[_Mask, _Mask]:
    if op in _KEEPS_BOTH or (op == "power" and detail > 0):
        return zero[0], inf[0]
    match op:
        case "mul" | "min" | "max":
            return _either(*zero), _either(*inf)
        case "select":
            return _either(*zero[1:]), _either(*inf[1:])
        case "div":
            return _either(zero[0], inf[1]), _either(inf[0], zero[1])
        case "add" | "sub":
            both = None if zero[0] is None or zero[1] is None else _if_any(zero[0] & zero[1])
            return both, _either(*inf)
        case "power":
            return inf[0], zero[0]
        case "pow":
            return _either(zero[0], inf[0]), _either(zero[0], inf[0])
        case "exp":
            return inf[0], inf[0]
        case "log":
            return None, _either(zero[0], inf[0])
    return zero[0] if op in _KEEPS_ZERO else None, None


def _settling(op: str, zero: list[_Mask], inf: list[_Mask]) -> list[int]:
    if op in ("add", "sub"):
        return [side for side in (0, 1) if inf[side] is not None]
    sides = (0, 1) if op in ("mul", "div") else (0,) if op == "pow" else ()
    return [side for side in sides if zero[side] is not None or inf[side] is not None]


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
