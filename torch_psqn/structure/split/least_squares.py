"""Recognise least squares in an element's program, with weights and robust losses around it.

A term qualifies if it is a function of one weighted sum of products: squares r², or the u·v of a
quadratic form rᵀΩr. Its Gauss-Newton matrix keeps the curvature of those products alone.
"""

from ..graph.program import COMPARISONS, Program


def find_products(program: Program, outputs: tuple[int, ...]) -> list[int] | None:
    """The rows that square the residuals, or None unless every term is a least-squares one."""
    products: dict[int, None] = {}
    for output in outputs:
        found = _products_under(program, output)
        if found is None:
            return None
        products.update(dict.fromkeys(found))
    return list(products)


def _products_under(program: Program, term: int) -> list[int] | None:
    products: list[int] = []
    outer: list[int] = []
    pending, seen = [term], set()
    while pending:
        number = pending.pop()
        op, args, _ = program.rows[number]
        if number in seen or not program.varies[number] or op in COMPARISONS:
            continue
        seen.add(number)
        if op in ("variable", "call"):
            return None
        if op == "abs" or _is_product(program, number):
            products.append(number)
        else:
            outer.append(number)
            pending += args
    squared = {program.rows[row].args[0] for row in products if program.rows[row].op == "square"}
    # |r| counts as a function of r² only beside that square, as in Huber's loss.
    if any(program.rows[row].op == "abs" for row in products) and not squared:
        return None
    return products if products and _has_one_argument(program, outer) else None


def _is_product(program: Program, number: int) -> bool:
    op, args, _ = program.rows[number]
    if op != "mul" or program.is_linear(number):
        return op == "square"
    return any(
        _unscaled(program, one) in _addends(program, other) for one, other in (args, args[::-1])
    )


def _unscaled(program: Program, number: int) -> int:
    while program.rows[number].op in ("mul", "div", "neg") and program.is_linear(number):
        number = next(arg for arg in program.rows[number].args if program.varies[arg])
    return number


def _addends(program: Program, number: int) -> set[int]:
    """The rows of which this one is a linear combination, at any depth."""
    found, pending = set(), [number]
    while pending:
        number = pending.pop()
        if number not in found and program.varies[number]:
            found.add(number)
            if program.is_linear(number):
                pending += program.rows[number].args
    return found


def _has_one_argument(program: Program, outer: list[int]) -> bool:
    """Whether no product or quotient above the squares joins two different sums of them."""
    above = set(outer)
    residuals: dict[int, frozenset[int]] = {}

    def under(number: int) -> frozenset[int]:
        if number in above:
            return residuals[number]
        is_product = program.varies[number] and program.rows[number].op not in COMPARISONS
        return frozenset(program.rows[number].args if is_product else ())

    for number in sorted(outer):
        parts = {under(arg) for arg in program.rows[number].args} - {frozenset()}
        if len(parts) > 1 and not program.is_linear(number):
            return False
        residuals[number] = frozenset().union(*parts)
    return True
