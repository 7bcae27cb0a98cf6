"""Run a formula with torch, row by row, for its values alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .program import TORCH_OPS, Formula, Row


def value_of(row: Row, args: Sequence[Tensor]) -> Tensor:
    """Of a row that is no leaf."""
    if row.op == "surrogate":
        return args[0]
    function = TORCH_OPS[row.op]
    return function(*args) if row.detail is None else function(row.detail, *args)


@torch.no_grad()
def evaluate(
    formula: Formula, rows: Sequence[int], variables: Tensor, data: Tensor
) -> list[Tensor]:
    """`variables` is [k, ...] and `data` [c, ...]. A row that reads neither is one number."""
    last_use = {arg: number for number, row in enumerate(formula.rows) for arg in row.args}
    last_use.update(dict.fromkeys(rows, -1))
    values: dict[int, Tensor] = {}
    for number, row in enumerate(formula.rows):
        if row.op == "literal":
            values[number] = data.new_full((), row.detail)
        elif not row.args:
            values[number] = (variables if row.op == "variable" else data)[row.detail]
        else:
            values[number] = value_of(row, [values[arg] for arg in row.args])
            for arg in row.args:
                if last_use[arg] == number:
                    values.pop(arg, None)
    return [values[row] for row in rows]
