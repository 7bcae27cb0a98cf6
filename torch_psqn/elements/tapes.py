"""A symbolic program in the kernels' own encoding, and the constants that it reads."""

from collections.abc import Sequence

import numpy as np

from ..kernels.tape import OPCODES, TABLE_HEADER, Tape
from ..structure.graph.positions import Array, Interner
from ..structure.graph.program import Program
from ..structure.graph.tables import Table

# For each data column: whether it is one number, and its place among the numbers or the columns.
Layout = tuple[tuple[bool, int], ...]

_ALIASES = {"root": "sqrt", "square": "mul", "frozen": "copy", "surrogate": "copy"}
_OPCODES = OPCODES | {op: OPCODES[alias] for op, alias in _ALIASES.items()}
# The tape begins with the orders that `polygamma` takes as an operand.
_ORDERS = 5


def packed(columns: list[Array]) -> tuple[Layout, list[Array], list[float]]:
    """Store equal columns once and uniform ones as a number: memory traffic limits the speed."""
    layout = []
    distinct: dict[object, tuple[int, Array]] = {}
    scalars: list[float] = []
    interner = Interner()
    for column in columns:
        if column[0] == column[-1] and (not column.strides[0] or (column == column[0]).all()):
            layout.append((True, len(scalars)))
            scalars.append(float(column[0]))
        else:
            key = interner.intern(column)[0] if len(column) > 1 else len(layout)
            layout.append((False, distinct.setdefault(key, (len(distinct), column))[0]))
    return tuple(layout), [column for _, column in distinct.values()], scalars


class Encoding:
    """Follows a growing program. Every tape has all its rows: a kernel drops those it can."""

    def __init__(self, program: Program, tables: Sequence[Table]) -> None:
        self._program, self._tables = program, list(tables)
        self._literals = [float(order) for order in range(_ORDERS)]
        self._code = np.array([(OPCODES["literal"], k, 0, 0) for k in range(_ORDERS)], np.int32)
        self._data_rows: list[tuple[int, int]] = []

    def tape(self, outputs: Sequence[int], layout: Layout) -> Tape:
        self._catch_up()
        code = self._code[: _ORDERS + max(outputs, default=0) + 1].copy()
        first_scalar = TABLE_HEADER * len(self._tables)
        for row, column in self._data_rows:
            if row < len(code):
                is_scalar, place = layout[column]
                leaf = OPCODES["scalar" if is_scalar else "data"]
                code[row, :2] = leaf, place + first_scalar * is_scalar
        return Tape(code, np.array(self._literals), np.array(outputs, np.int32) + _ORDERS)

    def _catch_up(self) -> None:
        """Operands are written as the program numbers them, and shifted all at once."""
        done = len(self._code) - _ORDERS
        flat: list[int] = []
        for op, args, detail in self._program.rows[done:]:
            if detail is None:
                flat += (_OPCODES[op], *args, args[0], args[0])[:4]
            elif op == "polygamma":
                flat += _OPCODES[op], detail - _ORDERS, args[0], 0
            elif op == "lookup":
                flat += _OPCODES[op], *args, TABLE_HEADER * self._tables.index(detail) - _ORDERS
            else:
                if op == "data":
                    self._data_rows.append((len(self._code) + len(flat) // 4, detail))
                elif op == "literal":
                    self._literals.append(detail)
                    detail = len(self._literals) - 1
                flat += _OPCODES[op], detail - _ORDERS, 0, 0
        if flat:
            new = np.array(flat, np.int32).reshape(-1, 4)
            new[:, 1:] += _ORDERS
            self._code = np.concatenate([self._code, new])
