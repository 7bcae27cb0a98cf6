"""The polynomial degree of each row of a program."""

import math

from ..graph.program import Program


def degrees_of(program: Program) -> list[float]:
    """Upper bounds, as no cancellation is seen; infinite for what is not a polynomial."""
    degrees: list[float] = []
    for number, (op, args, detail) in enumerate(program.rows):
        parts = [degrees[arg] for arg in args]
        if op == "variable" or not program.varies[number]:
            degree = float(op == "variable")
        elif program.is_linear(number):
            degree = max(parts)
        elif op == "mul":
            degree = sum(parts)
        elif op == "square":
            degree = 2 * parts[0]
        elif op == "power" and detail > 0 and float(detail).is_integer():
            degree = detail * parts[0]
        else:
            degree = math.inf
        degrees.append(degree)
    return degrees
