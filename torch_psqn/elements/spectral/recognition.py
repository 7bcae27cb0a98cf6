"""Find the uses of a decomposition's vectors that stay smooth where its values repeat.

One vector has no derivative there, but a sum Σₖ wₖ Xᵢₖ Yⱼₖ over all of them may: the polar factor
U Vᵀ, a logarithm Q log(Λ) Qᵀ. So may a determinant of the vectors, which is constant.
"""

import itertools
from collections.abc import Container
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...structure.graph.positions import Array
from ...structure.graph.program import Formula, Program
from ...structure.rules.spectral import LEFT, RIGHT, VALUES
from ...structure.split.decompositions import entry_of


class Vector(NamedTuple):
    """Entry i of vector k, of the decomposition in the row `call`."""

    call: int
    side: str
    i: int
    k: int


# A polynomial in the vectors: the row of the coefficient of each product of one or two entries.
_Form = dict[tuple[Vector, ...], int]
_POLYNOMIAL = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "square": np.square},
}


class Recognition(Program):
    """The formula, with such sums as rows `matrix_function` of the call and the weights.

    `row_of` maps the formula's rows. Those in `kept` are not looked through.
    """

    def __init__(self, formula: Formula, kept: Container[int]) -> None:
        super().__init__()
        self._zero, self._one = self.literal(0), self.literal(1)
        self._forms: dict[int, _Form] = {}
        self.row_of: list[int] = []
        constants = _constant_rows(formula)
        for number, (op, args, detail) in enumerate(formula.rows):
            row = self._simplified(op, tuple(self.row_of[arg] for arg in args), detail)
            if number in constants:
                row = self.emit("frozen", (row,))
            elif number not in kept and (form := self._form_of(row)):
                if (whole := self._as_matrix_functions(form)) is None:
                    self._forms[row] = form
                else:
                    row = whole
            self.row_of.append(row)

    def _simplified(self, op: str, args: tuple[int, ...], detail: object) -> int:
        """The zeros of diag(w) must not hide the sum."""
        if op == "add" and self._zero in args:
            return args[args[0] == self._zero]
        if op == "mul" and self._zero in args and any(arg in self._forms for arg in args):
            return self._zero
        return self.emit(op, args, detail)

    def _form_of(self, row: int) -> _Form | None:
        op, args, _ = self.rows[row]
        if (found := entry_of(self, row)) is not None:
            call, _, (side, i, k) = found
            return None if side == VALUES else {(Vector(call, side, i, k),): self._one}
        forms = [self._forms.get(arg) for arg in args]
        if not any(forms):
            return None
        first, last = forms[0], forms[-1]
        if op in ("mul", "square") and first and last:
            return self._product(first, last)
        if op == "mul":
            form, factor = (first, args[1]) if first else (last, args[0])
            return {key: self._times(c, factor) for key, c in (form or {}).items()}
        if first and (op == "neg" or (op == "div" and not last)):
            return {key: self.emit(op, (c, *args[1:])) for key, c in first.items()}
        if op == "select" and not first:
            return self._combined(op, args[:1], forms[1], last)
        return self._combined(op, (), first, last) if op in ("add", "sub") else None

    def _times(self, a: int, b: int) -> int:
        return b if a == self._one else a if b == self._one else self.emit("mul", (a, b))

    def _combined(
        self, op: str, leading: tuple[int, ...], a: _Form | None, b: _Form | None
    ) -> _Form | None:
        if not (a and b):
            return None
        return {
            key: self._simplified(op, (*leading, *(f.get(key, self._zero) for f in (a, b))), None)
            for key in {**a, **b}
        }

    def _product(self, a: _Form, b: _Form) -> _Form | None:
        form: _Form = {}
        for (left, c), (right, d) in itertools.product(a.items(), b.items()):
            key = tuple(sorted(left + right))
            if len(key) > 2 or (key[0].call, key[0].k) != (key[1].call, key[1].k):
                return None
            form[key] = self._simplified(
                "add", (form.get(key, self._zero), self._times(c, d)), None
            )
        return form

    def _as_matrix_functions(self, form: _Form) -> int | None:
        """None unless each of the form's sums runs over all the vectors."""
        sums: dict[tuple[Vector, ...], dict[int, int]] = {}
        for key, coefficient in form.items():
            if len(key) < 2:
                return None
            sums.setdefault(tuple(v._replace(k=0) for v in key), {})[key[0].k] = coefficient
        rows = []
        for (x, y), weights in sums.items():
            places = range(min(self.rows[x.call].detail.shapes[0]))
            if set(weights) != set(places):
                return None
            args = (x.call, *(weights[k] for k in places))
            rows.append(self.emit("matrix_function", args, ((x.side, x.i), (y.side, y.i))))
        return reduce(lambda a, b: self.emit("add", (a, b)), rows)


def _constant_rows(formula: Formula) -> set[int]:
    """Polynomials in the vectors alone that only their orientation changes.

    One that is equal at two random points of each orientation is so everywhere, almost surely.
    """
    generator = np.random.default_rng(0)
    factors: dict[tuple[int, str], Array] = {}
    samples: dict[int, Array] = {}
    constants = set()
    for number, (op, args, detail) in enumerate(formula.rows):
        found = entry_of(formula, number)
        if op == "literal":
            samples[number] = np.full((2, 4), detail)
        elif found is not None and found[2].side != VALUES:
            call, function, (side, i, k) = found
            if (call, side) not in factors:
                size = function.shapes[0][side == RIGHT]
                basis = np.linalg.qr(generator.normal(size=(2, 4, size, size))).Q
                signs = [1, 1, -1, -1] if side == LEFT else [1, -1, 1, -1]
                basis[..., 0] *= (signs * np.sign(np.linalg.det(basis)))[..., None]
                factors[call, side] = basis
            samples[number] = factors[call, side][..., i, k]
        elif op in _POLYNOMIAL and all(arg in samples for arg in args):
            first, second = samples[number] = _POLYNOMIAL[op](*(samples[arg] for arg in args))
            if first.any() and np.abs(first - second).max() < 1e-13 * np.abs(first).max():
                constants.add(number)
    return constants
