"""A formula on its way through the rewritings that come before differentiation."""

from collections.abc import Sequence
from typing import NamedTuple

from ..structure.graph.program import Formula, Program, Row


class Recipe(NamedTuple):
    """`products` are the rows that square residuals, if the formula is a least-squares one."""

    formula: Formula
    products: tuple[int, ...] | None

    def moved_to(self, program: Program, row_of: Sequence[int]) -> "Recipe":
        """What `program` has made of it, without dead rows. Leaves keep their slots and columns."""
        outputs = [row_of[output] for output in self.formula.outputs]
        kept = sorted(program.reachable(outputs))
        place = {number: at for at, number in enumerate(kept)}
        rows = [program.rows[number] for number in kept]
        rows = [Row(op, tuple([place[arg] for arg in args]), detail) for op, args, detail in rows]
        products = self.products and tuple(
            place[row_of[product]] for product in self.products if row_of[product] in place
        )
        return Recipe(Formula(tuple(rows), tuple(place[row] for row in outputs)), products)
