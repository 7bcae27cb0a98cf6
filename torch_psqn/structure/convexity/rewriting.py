"""Rewrite a formula as an equal one whose convexity is easier to see."""

import math
from functools import reduce
from typing import NamedTuple

from ..graph.program import Formula, Program


class _Monomial(NamedTuple):
    """The row `weight`, a constant, times the row `base` to a whole `power`."""

    weight: int
    base: int
    power: float


def rewrite(formula: Formula) -> tuple[Program, list[int]]:
    """The new program and its outputs. Rows that they do not need may remain."""
    program = Program()
    monomials: dict[int, _Monomial] = {}
    renumbered: list[int] = []
    for op, old_args, detail in formula.rows:
        args = tuple(renumbered[arg] for arg in old_args)
        row = None
        if op == "select":
            row = _extremum(program, *args)
        elif op == "eq" and program.rows[args[1]] == ("literal", (), math.inf):
            row = program.emit("mul", (program.literal(0), args[0]))  # 0 for a finite argument.
        elif op == "log":
            row = _unshifted_log_sum_exp(program, args[0])
        elif op in ("mul", "div", "neg", "square"):
            row = _power(program, monomials, op, args)
        renumbered.append(program.emit(op, args, detail) if row is None else row)
    return program, [renumbered[output] for output in formula.outputs]


def sum_of(program: Program, rows: list[int]) -> int:
    return reduce(lambda a, b: program.emit("add", (a, b)), rows) if rows else program.literal(0)


def _extremum(program: Program, condition: int, chosen: int, otherwise: int) -> int | None:
    """A clamp is a maximum or a minimum."""
    op, args, _ = program.rows[condition]
    if op not in ("lt", "le") or {chosen, otherwise} != set(args):
        return None
    return program.emit("min" if chosen == args[0] else "max", args)


def _unshifted_log_sum_exp(program: Program, total: int) -> int | None:
    """log Σ exp(xᵢ - m) is log Σ exp(xᵢ) - m, and the m that kept it finite then cancels."""
    shifts, entries, pending = set(), [], [total]
    while pending:
        op, args, _ = program.rows[pending.pop()]
        if op == "add" and args[0] != args[1]:
            pending += args
        elif op == "exp" and program.rows[args[0]].op == "sub":
            entry, shift = program.rows[args[0]].args
            entries.append(entry)
            shifts.add(shift)
        else:
            return None
    if len(shifts) > 1 or not program.varies[shift]:
        return None
    total = sum_of(program, [program.emit("exp", (entry,)) for entry in entries])
    return program.emit("sub", (program.emit("log", (total,)), shift))


def _power(
    program: Program, monomials: dict[int, _Monomial], op: str, args: tuple[int, ...]
) -> int | None:
    """In w * r * r, neither product is convex for any reason but that it is w r²."""
    one = program.literal(1)
    if op in ("neg", "square"):
        op, args = "mul", (args[0], program.literal(-1) if op == "neg" else args[0])
    varying = [arg for arg in args if program.varies[arg]]
    if not varying or (op == "div" and program.varies[args[1]]):
        return None
    factors = [monomials.get(arg, _Monomial(one, arg, 1)) for arg in varying]
    weight, base, power = factors[0]
    if len(factors) == 1:
        other = args[1] if args[0] == varying[0] else args[0]
        weight, row = program.emit(op, (weight, other)), program.emit(op, args)
    elif factors[1].base == base:
        weight, power = program.emit("mul", (weight, factors[1].weight)), power + factors[1].power
        row = program.emit("mul", (weight, program.emit("power", (base,), float(power))))
    else:
        return None
    monomials[row] = _Monomial(weight, base, power)
    return row
