"""Walk an element's program from the leaves up, and prove what can be proved."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch

from ..graph.positions import Array
from ..graph.program import TORCH_OPS, Formula
from ..split.group import Group, module_of
from .degree import degrees_of
from .facts import UNKNOWN, Facts, Values, choose, constant, infer, variable
from .pieces import by_pieces, sole_arguments
from .quadratics import quadratic_curvature
from .rewriting import rewrite, sum_of

# Elements times rows in one pass, which bounds the memory.
_ENTRIES_PER_CHUNK = 1 << 21
# A larger Hessian for each element costs more than the answer is worth.
_MAX_QUADRATIC_SLOTS = 64


def convex_elements(group: Group) -> Array:
    """For each element, whether it is proved to be finite and convex for all its variables."""
    return np.concatenate([facts.convex for facts in facts_in_chunks(group)])


def facts_in_chunks(group: Group, formula: Formula | None = None) -> Iterator[Facts]:
    """The facts of successive runs of elements, so that a caller may stop early.

    With `formula`, of that function of the group's slots and data in place of the group's own.
    """
    prover, data = _Prover(formula or group.formula), group.data()
    length = max(1, _ENTRIES_PER_CHUNK // (len(group.formula.rows) + len(group.pairs)))
    for start in range(0, group.n_elements, length):
        used = group.index[:, start : start + length] != group.size
        with np.errstate(all="ignore"):
            facts = prover.prove(used, [column[start : start + length] for column in data])
        yield Facts(*(np.broadcast_to(field, used.shape[1]) for field in facts))


class _Prover:
    def __init__(self, formula: Formula) -> None:
        program, outputs = rewrite(formula)
        degrees = degrees_of(program)
        self._quadratic = sum_of(program, [row for row in outputs if degrees[row] <= 2])
        others = sum_of(program, [row for row in outputs if degrees[row] > 2])
        self._total = program.emit("add", (self._quadratic, others))
        self._program, self._rows = program, sorted(program.reachable([self._total]))
        self._sole_arguments = sole_arguments(program)

    def prove(self, used: Array, data: list[Array]) -> Facts:
        known: dict[int, Facts] = {}
        for number in self._rows:
            op, args, detail = self._program.rows[number]
            if op == "variable":
                reach = _compact(np.where(used[detail], np.inf, 0.0))
                facts = variable(-reach, reach)
            elif op in ("data", "literal"):
                facts = constant(_compact(data[detail]) if op == "data" else np.float64(detail))
            elif not self._program.varies[number]:
                facts = _evaluate(op, detail, [known[arg] for arg in args])
            else:
                facts = infer(op, detail, *(known[arg] for arg in args))
                if not (facts.convex | facts.concave).all():
                    facts = self._look_closer(number, facts, known, used, data)
            known[number] = Facts(*map(_compact, facts))
        total = known[self._total]
        return total if total.convex.all() else _either(total, self._after_cancelling(known))

    def _look_closer(
        self, number: int, facts: Facts, known: dict[int, Facts], used: Array, data: list[Array]
    ) -> Facts:
        if number == self._quadratic and len(used) <= _MAX_QUADRATIC_SLOTS:
            rows = tuple(self._program.rows[: number + 1])
            module = module_of(Formula(rows, (number,)), [number], summed=True)
            convex, concave = quadratic_curvature(module, used, np.stack(data))
            return _either(facts, facts._replace(convex=convex, concave=concave))
        argument = self._sole_arguments[number]
        varying = {arg for arg in self._program.rows[number].args if self._program.varies[arg]}
        if argument is None or len(varying) < 2:
            return facts
        return _either(facts, by_pieces(self._program, number, argument, known))

    def _after_cancelling(self, known: dict[int, Facts]) -> Facts:
        """The element as a weighted sum in which each nonlinear row stands once."""
        program = self._program
        weights: dict[int, Values] = {self._total: np.float64(1)}
        addends = []
        for number in reversed(self._rows):
            if number not in weights:
                continue
            op, args, _ = program.rows[number]
            weight = weights[number]
            if not (program.varies[number] and program.is_linear(number)):
                addend = infer("mul", None, constant(weight), known[number])
                masked = (weight == 0) & (known[self._total].low <= known[self._total].high)
                addends.append(choose(masked, constant(np.float64(0)), addend))
                continue
            for arg, factor in _linear_factors(op, args, program.varies, known):
                weights[arg] = weights.get(arg, 0) + weight * factor
        total = reduce(lambda a, b: infer("add", None, a, b), addends)
        return choose(known[self._total].low <= known[self._total].high, total, UNKNOWN)


def _linear_factors(
    op: str, args: tuple[int, ...], varies: list[bool], known: dict[int, Facts]
) -> list[tuple[int, Values]]:
    if op == "select":
        chosen = known[args[0]].low != 0
        return [(args[1], 1.0 * chosen), (args[2], 1.0 * ~chosen)]
    if op == "mul":
        row, factor = args if varies[args[0]] else args[::-1]
        return [(row, known[factor].low)]
    if op == "div":
        return [(args[0], 1 / known[args[1]].low)]
    return list(zip(args, {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[op], strict=True))


def _either(a: Facts, b: Facts) -> Facts:
    """Two proofs about one function."""
    low, high = np.fmax(a.low, b.low), np.fmin(a.high, b.high)
    convex, concave = a.convex | b.convex, a.concave | b.concave
    return Facts(low, high, convex, concave, np.maximum(a.order, b.order), a.log_concave)


def _evaluate(op: str, detail: object, args: list[Facts]) -> Facts:
    if op in ("call", "pick"):
        return UNKNOWN
    inputs = [torch.tensor(np.array(arg.low), device="cpu") for arg in args]
    value = TORCH_OPS[op](*inputs) if detail is None else TORCH_OPS[op](detail, *inputs)
    # An infinite argument is held as NaN, and a comparison with that would come out wrong.
    finite = reduce(np.logical_and, (np.isfinite(arg.low) for arg in args))
    return choose(finite, constant(value.numpy()), UNKNOWN)


def _compact(values: Values) -> Values:
    """Elements mostly agree, and then one number stands for all in the rows above."""
    return values[0] if np.ndim(values) and (values == values[0]).all() else values
