"""Functions of one argument that are defined by cases, such as Huber's loss.

Such a function is convex if each piece is, the pieces meet, and the slope never drops at a joint.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..graph.program import TORCH_OPS, Program
from .facts import UNKNOWN, Facts, Values, choose, compose, constant, infer, variable

# These ops have cases, by the sign of their argument or of the difference of their two.
_KINKS = ("abs", "sign", "max", "min", "lt", "le", "eq")
# Each kink may double the pieces.
_MAX_KINKS = 5
_MAX_ROWS = 64
_ROUND_OFF = 64 * np.finfo(float).eps
# torch's softplus turns into x at 20, with a jump of 1e-10 x that stands for round-off.
_JUMP = 2e-10


class _Piece(NamedTuple):
    """An interval of the argument, and the sign that decides each kink on it."""

    low: Values
    high: Values
    signs: dict[int, Values]


class _Line(NamedTuple):
    value: Values
    slope: Values


def sole_arguments(program: Program) -> list[int | None]:
    """For each row, the nearest row through which alone it depends on the variables, if any."""
    through: list[int | None] = []
    for _, args, _ in program.rows:
        paths: set[int | None] = {arg for arg in args if program.varies[arg]}
        while len(paths) > 1 and None not in paths:
            last = max(row for row in paths if row is not None)
            paths = paths - {last} | {through[last]}
        through.append(paths.pop() if len(paths) == 1 else None)
    return through


def by_pieces(program: Program, row: int, argument: int, known: Mapping[int, Facts]) -> Facts:
    """The facts of `row` as a function of its sole `argument`. `known` has the earlier rows."""
    rows = program.reachable([row], {argument})
    rows = [number for number in rows if number != argument]
    kinks = [n for n in rows if program.varies[n] and program.rows[n].op in _KINKS]
    ops = {program.rows[number].op for number in rows if program.varies[number]}
    if not 0 < len(kinks) <= _MAX_KINKS or len(rows) > _MAX_ROWS or "call" in ops:
        return UNKNOWN
    return _Cases(program, rows, argument, known).analyse(kinks)


class _Cases:
    def __init__(
        self, program: Program, rows: Sequence[int], argument: int, known: Mapping[int, Facts]
    ) -> None:
        self._program, self._argument, self._u = program, argument, known[argument]
        self._rows = [number for number in rows if program.varies[number]]
        self._constants = {number: known[number] for number in rows if not program.varies[number]}
        bounds = [self._u.low, self._u.high, *(facts.low for facts in self._constants.values())]
        self._shape = np.broadcast_shapes(*map(np.shape, bounds))
        self._valid = self._u.low < self._u.high

    def analyse(self, kinks: list[int]) -> Facts:
        pieces = [_Piece(self._u.low, self._u.high, {})]
        for kink in kinks:
            pieces = [part for piece in pieces for part in self._split(piece, kink)]
        last = self._rows[-1]
        nothing: Values = np.nan
        whole = Facts(np.float64("inf"), np.float64("-inf"), self._valid, self._valid)
        first_slope = last_slope = inner_slope = nothing
        for piece in pieces:
            absent, is_first = ~(piece.low < piece.high), piece.low == self._u.low
            facts = self._facts(piece, last)[last]
            (start, after_start), (end, before_end) = (self._end(piece, side) for side in (0, 1))
            slack = _ROUND_OFF * np.abs(inner_slope)
            joined = Facts(
                np.minimum(whole.low, facts.low),
                np.maximum(whole.high, facts.high),
                whole.convex & facts.convex & (is_first | (after_start >= inner_slope - slack)),
                whole.concave & facts.concave & (is_first | (after_start <= inner_slope + slack)),
            )
            whole = choose(absent, whole, joined)
            first_slope = np.where(~absent & is_first, start, first_slope)
            last_slope = np.where(absent, last_slope, end)
            inner_slope = np.where(absent, inner_slope, before_end)
        rises = whole.convex & (first_slope >= 0) | whole.concave & (last_slope >= 0)
        falls = whole.convex & (last_slope <= 0) | whole.concave & (first_slope <= 0)
        return choose(self._valid, compose(whole, rises, falls, self._u), UNKNOWN)

    def _split(self, piece: _Piece, kink: int) -> list[_Piece]:
        """Cut a piece where the kink changes its case, which is found only if that is linear."""
        args = self._program.rows[kink].args
        facts = self._facts(piece, max(args))
        gap = (
            facts[args[0]] if len(args) == 1 else infer("sub", None, *map(facts.__getitem__, args))
        )
        value, slope = self._line(np.float64(0), piece.signs, *args)
        is_linear = gap.affine & np.isfinite(value) & np.isfinite(slope)
        self._valid = self._valid & (is_linear | ~(piece.low < piece.high))
        cut = np.where(is_linear & (slope != 0), -value / slope, piece.high)
        cut = np.clip(cut, piece.low, piece.high)
        left = np.where(slope == 0, np.sign(value), -np.sign(slope))
        parts = [
            _Piece(piece.low, cut, {**piece.signs, kink: left}),
            _Piece(cut, piece.high, {**piece.signs, kink: np.sign(slope)}),
        ]
        return [part for part in parts if (self._valid & (part.low < part.high)).any()]

    def _end(self, piece: _Piece, side: int) -> tuple[Values, Values]:
        """The slope at an end, and a rounding error inside it. The value there must be f's own."""
        at, last = piece.high if side else piece.low, self._rows[-1]
        finite = np.isfinite(at) & (piece.low < piece.high)
        if not finite.any():
            return np.float64("nan"), np.float64("nan")
        value, slope = self._line(at, piece.signs, last)
        slack = _ROUND_OFF * np.abs(value) + _JUMP * np.abs(at * slope)
        meets = np.isfinite(slack) & (np.abs(value - self._line(at, {}, last).value) <= slack)
        self._valid = self._valid & (meets | ~finite)
        inside = at + (-1 if side else 1) * _ROUND_OFF * np.abs(at)
        return np.where(finite, slope, np.nan), self._line(inside, piece.signs, last).slope

    def _facts(self, piece: _Piece, last: int) -> dict[int, Facts]:
        facts = {**self._constants, self._argument: variable(piece.low, piece.high)}
        for number in self._rows:
            if number <= last:
                op, args, detail = self._program.rows[number]
                inputs = [facts[arg] for arg in args]
                if number not in piece.signs:
                    facts[number] = infer(op, detail, *inputs)
                elif op in ("abs", "max", "min"):
                    other = infer("neg", None, *inputs) if op == "abs" else inputs[1]
                    takes_first = (piece.signs[number] < 0) == (op == "min")
                    facts[number] = choose(takes_first, inputs[0], other)
                else:
                    facts[number] = constant(_outcome(op, piece.signs[number]).numpy())
        return facts

    def _line(self, at: Values, signs: dict[int, Values], row: int, minus: int = -1) -> _Line:
        """The tangent of a row, or of the difference of two, with the kinks in `signs` decided."""
        with torch.inference_mode(False), torch.enable_grad():
            u = _tensor(np.broadcast_to(at, self._shape)).requires_grad_()
            values = {number: _tensor(facts.low) for number, facts in self._constants.items()}
            values[self._argument], values[-1] = u, torch.zeros_like(u)
            for number in self._rows:
                if number <= max(row, minus):
                    op, args, detail = self._program.rows[number]
                    values[number] = _apply(op, detail, signs.get(number), *map(values.get, args))
            value = values[row] - values[minus] + 0 * u
            (slope,) = torch.autograd.grad(value.sum(), u)
        return _Line(value.detach().numpy(), slope.numpy())


def _tensor(values: Values) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float64, device="cpu")


def _outcome(op: str, sign: Values) -> Tensor:
    """Of a comparison or `sign`, given the sign that decides it."""
    return _tensor(sign) if op == "sign" else TORCH_OPS[op](_tensor(sign), _tensor(0))


def _apply(op: str, detail: object, sign: Values, *inputs: Values) -> Tensor:
    if sign is None:
        function = TORCH_OPS["sqrt" if op == "root" else op]  # `root` hides its infinite slope.
        return function(*inputs) if detail is None else function(detail, *inputs)
    if op not in ("abs", "max", "min"):
        return _outcome(op, sign)
    other = -inputs[0] if op == "abs" else inputs[1]
    return torch.where((_tensor(sign) < 0) == (op == "min"), inputs[0], other)
