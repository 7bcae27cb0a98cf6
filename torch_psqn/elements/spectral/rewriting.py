"""Replace the decompositions of a formula by their factors at the point and a model about it."""

from typing import Any

from ...structure.graph.program import COMPARISONS, Formula, Row
from ...structure.rules.spectral import LEFT, RIGHT, VALUES, Spectral
from ..arithmetic import Arithmetic
from ..recipe import Recipe
from . import jacobi
from .perturbation import Perturbation
from .recognition import Recognition
from .scalars import Matrix, Scalar, total, transposed


def without_decompositions(recipe: Recipe, eps: float) -> tuple[Recipe, Arithmetic, list[int]]:
    """A new recipe, its program, and further terms there whose values and slopes are 0."""
    found = Recognition(recipe.formula, recipe.products or ())
    recipe = recipe.moved_to(found, found.row_of)
    program = _Rewriting(recipe.formula, eps)
    return recipe, program, program.curvatures_of_rotations()


def _differentiated(formula: Formula) -> set[int]:
    rows = set(formula.outputs)
    for number in reversed(range(len(formula.rows))):
        op, args, _ = formula.rows[number]
        if number in rows and op not in (*COMPARISONS, "sign", "floor", "frozen"):
            rows.update(args[1:] if op in ("select", "surrogate") else args)
    return rows


class _Rewriting(Arithmetic):
    def __init__(self, formula: Formula, eps: float) -> None:
        self._formula, self._eps = formula, eps
        self._models: dict[tuple[Any, ...], tuple[Perturbation, jacobi.Factors]] = {}
        self._differentiated = _differentiated(formula)
        super().__init__(formula)

    def curvatures_of_rotations(self) -> list[int]:
        term = total(Scalar(self, self.row_of[output]) for output in self._formula.outputs)
        found = total(
            [term.like(0), *(model.curvature(term) for model, _ in self._models.values())]
        )
        return [] if found.is_zero else [self.of("surrogate", self.zero, found.row)]

    def translate(self, op: str, args: tuple[int, ...], detail: Any) -> int:
        number = len(self.row_of)
        if op == "call":
            return self.zero  # Only the rows below read it.
        if op not in ("pick", "matrix_function"):
            return super().translate(op, args, detail)
        call = self._formula.rows[self._formula.rows[number].args[0]]
        model, factors = self._model_of(call)
        height, width = call.detail.shapes[0]
        swapped = {LEFT: RIGHT, RIGHT: LEFT} if height < width else {LEFT: LEFT, RIGHT: RIGHT}
        if op == "matrix_function":
            (first, i), (second, j) = sorted((swapped[side], i) for side, i in detail)
            return model.entry((first, second), i, j, [Scalar(self, w) for w in args[1:]]).row
        side, i, k = call.detail.entries()[detail]
        if side == VALUES:
            return model.values[k].row
        if number in self._differentiated:
            return model.vector_entry(swapped[side], i, k).row
        return (factors.left if swapped[side] == LEFT else factors.right)[i][k].row

    def _model_of(self, call: Row) -> tuple[Perturbation, jacobi.Factors]:
        """The calls for the values and for the vectors share one."""
        function: Spectral = call.detail
        key = call.args, function.shapes, function.triangle
        if key not in self._models:
            matrix = _as_matrix([Scalar(self, self.row_of[arg]) for arg in call.args], function)
            frozen = [[entry.frozen() for entry in row] for row in matrix]
            if function.triangle:  # Torch reads one triangle, but gives a symmetric gradient.
                places, pick = range(len(matrix)), max if function.triangle == "L" else min
                frozen = [[frozen[(r := pick(i, j))][i + j - r] for j in places] for i in places]
                matrix = [[_mean(matrix[i][j], matrix[j][i]) for j in places] for i in places]
                factors = jacobi.eigendecomposition(frozen, self._eps)
            else:
                factors = jacobi.singular_value_decomposition(frozen, self._eps)
            model = Perturbation(matrix, factors, bool(function.triangle), self._eps)
            self._models[key] = model, factors
        return self._models[key]


def _as_matrix(entries: list[Scalar], function: Spectral) -> Matrix:
    """Never wider than tall."""
    height, width = function.shapes[0]
    matrix = [entries[i * width : (i + 1) * width] for i in range(height)]
    return transposed(matrix) if height < width else matrix


def _mean(a: Scalar, b: Scalar) -> Scalar:
    return a if a.row == b.row else (a + b) * 0.5
