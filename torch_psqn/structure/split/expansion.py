"""Ask nodes for vectors of positions, one entry per element, until only leaves remain.

The answer is a scalar program that all those elements share. Requests that reach the variables
become columns of the Uᵢ, and those that reach constants become per-element data.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...deadline import check_deadline
from ..graph.budget import require_bytes
from ..graph.nodes import (
    Constant,
    Degree,
    Gathered,
    Largest,
    Literal,
    Node,
    Opaque,
    Pointwise,
    Strided,
    Summed,
    UnsplittableError,
    Variables,
)
from ..graph.positions import (
    Interner,
    Positions,
    Run,
    as_array,
    as_run,
    has_gaps,
)
from ..graph.program import Program
from .internal_variables import InternalVariables
from .requests import (
    Request,
    UnlikeElementsError,
    addend_positions,
    follow_moves,
    input_request,
    keeping_gaps,
)
from .sizes import WIDEST_WINDOW, Sizes

# A longer affine sum is cheaper as an internal variable than as a variable per addend.
_SHORT_AFFINE_SUM = 16
# Beyond this, a term is a dense model for which torch's own kernels do better.
MAX_REQUESTS = 20_000
# A term of so few operations is held to the limits of size once, when it is complete.
_SMALL_TERM = 32
# Beside the positions, a group holds its index and its data.
_BYTES_PER_INTERNED_BYTE = 2
# A data column is the sum of some requests to constants, which leave gaps for each other.
DataSource = tuple[Request, ...]


class _Answer(NamedTuple):
    row: int
    zero_at_gaps: bool


class _Plan(NamedTuple):
    needs: list[Request]
    finish: Callable[[list[_Answer]], _Answer]


class Expander:
    """Builds one program for all terms with the same number of elements, so that they share."""

    def __init__(self, n_elements: int, internal: InternalVariables) -> None:
        self.n_elements = n_elements
        self.program = Program()
        self.slots: list[Positions] = []
        self.data: list[DataSource] = []
        self.origins: dict[int, Node] = {}  # Of the rows that are a node's own op.
        self._internal = internal
        self._interner = Interner()
        self._routes: dict[Hashable, tuple[Hashable, Positions]] = {}
        self._slot_rows: dict[Hashable, int] = {}
        self._answers: dict[tuple[int, Hashable], _Answer] = {}
        self._failures: dict[tuple[int, Hashable], UnsplittableError] = {}
        self.sizes = Sizes(self.program, self.slots, n_elements)

    def expand(self, node: Node, positions: Positions) -> int:
        """The row that computes these entries. An explicit stack allows any depth."""
        answers = self._answers
        goal, request = self._keyed((node, positions))
        plans: dict[tuple[int, Hashable], tuple[list[tuple[int, Hashable]], _Plan]] = {}
        pending = [(goal, request)]
        sizes, before = self.sizes, {goal: self.sizes.counts()}
        try:
            while pending:
                key, request = pending[-1]
                if key in answers:
                    pending.pop()
                elif key in plans:
                    keys, plan = plans[key]
                    answer = plan.finish([answers[needed] for needed in keys])
                    if len(plans) > _SMALL_TERM or len(pending) == 1:
                        sizes.check(answer.row, request[0])
                    answers[key] = answer
                    pending.pop()
                elif key in self._failures:
                    raise self._failures[key].with_traceback(None)
                elif isinstance(outcome := self._plan(*request), _Answer):
                    answers[key] = outcome
                    pending.pop()
                    # A network shows within its first few units: spare writing out the rest.
                    if sizes.excess_since(before[goal]):
                        for key, (user, _) in reversed(pending):
                            if key in before and (excess := sizes.excess_since(before[key])):
                                raise UnsplittableError(excess, user)
                elif len(plans) >= MAX_REQUESTS:
                    reason = f"needs over {MAX_REQUESTS} operations per element"
                    raise UnsplittableError(reason, node)
                else:
                    check_deadline()
                    needs = list(map(self._keyed, outcome.needs))
                    plans[key] = [needed for needed, _ in needs], outcome
                    before[key] = sizes.counts()
                    pending += needs[::-1]
        except UnsplittableError as error:
            # Else each later step of a long recurrence would walk all the way back to the cause.
            self._failures.update({key: error for key in plans if key not in answers})
            raise
        return answers[goal].row

    def data_row(self, source: DataSource) -> int:
        self.data.append(source)
        return self.program.emit("data", (), len(self.data) - 1)

    def frozen(self, positions: Positions) -> int:
        """A row that reads the extended vector as if it were data."""
        return self.program.emit("frozen", (self._variable(positions).row,))

    def _keyed(self, request: Request) -> tuple[tuple[int, Hashable], Request]:
        node, positions = request
        views: list[Strided] = []
        while isinstance(node, Strided):
            views.append(node)
            node = node.source
        if not self._interner.holds(positions):
            key, positions = self._located(views, positions)
            return (node.serial, key), (node, positions)
        # The entries of small matrices are asked for again and again, through like views.
        route = id(positions), *((view.offset, *view.axes) for view in views)
        if route not in self._routes:
            self._routes[route] = self._located(views, positions)
        key, positions = self._routes[route]
        return (node.serial, key), (node, positions)

    def _located(self, views: list[Strided], positions: Positions) -> tuple[Hashable, Positions]:
        for view in views:
            positions = keeping_gaps(view.locate, positions)
        if not isinstance(positions, Run):
            positions = as_run(positions)
        if isinstance(positions, Run):
            return positions, positions
        found = self._interner.intern(positions)
        require_bytes(_BYTES_PER_INTERNED_BYTE * self._interner.bytes)
        return found

    def _plan(self, node: Node, positions: Positions) -> _Answer | _Plan:
        if isinstance(node, Pointwise) and node.degree != Degree.CONSTANT:
            needs = [(source, input_request(node, source, positions)) for source in node.inputs]
            return _Plan(needs, partial(self._apply, node))
        if isinstance(node, Literal):
            return _Answer(self.program.literal(node.number), node.number == 0)
        if node.degree == Degree.CONSTANT:
            return _Answer(self.data_row(((node, positions),)), True)
        if isinstance(node, Variables):
            return self._variable(positions)
        if isinstance(node, Gathered):
            return self._plan_gather(node, positions)
        if isinstance(node, Summed):
            return self._plan_sum(node, positions)
        if isinstance(node, Largest):
            if not self._internal.takes(node):
                raise UnsplittableError(f"combines {node.width} entries", node)
            return _Answer(self.frozen(self._internal.positions_of(node, positions)), True)
        assert isinstance(node, Opaque)
        raise UnsplittableError(node.reason, node)

    def _variable(self, positions: Positions) -> _Answer:
        # A run and the array that spells it out must land in one slot.
        spelt = as_array(positions) if self.n_elements > 1 else positions
        key, positions = self._interner.intern(spelt)
        if key not in self._slot_rows:
            self._slot_rows[key] = self.program.emit("variable", (), len(self.slots))
            self.slots.append(positions)
            if not isinstance(positions, Run) and (positions == positions[0]).all():
                self.sizes.shared_rows.add(self._slot_rows[key])
        return _Answer(self._slot_rows[key], True)

    def _apply(self, node: Pointwise, inputs: list[_Answer]) -> _Answer:
        row = self.program.emit(node.op, tuple([answer.row for answer in inputs]), node.detail)
        self.origins.setdefault(row, node)
        keeps_zero = node.op in ("add", "sub", "neg") and all(
            answer.zero_at_gaps and source.size == node.size
            for answer, source in zip(inputs, node.inputs, strict=True)
        )
        return _Answer(row, keeps_zero)

    def _plan_gather(self, node: Gathered, positions: Positions) -> _Plan:
        pieces = follow_moves(node, positions)
        fixed = tuple(piece for piece in pieces if piece[0].degree == Degree.CONSTANT)
        moving = [piece for piece in pieces if piece[0].degree != Degree.CONSTANT]
        if len(pieces) == 1:
            return _Plan(pieces, lambda answers: answers[0])
        if len(moving) > 1:
            raise UnlikeElementsError(np.argmax([as_array(at) >= 0 for _, at in moving], axis=0))

        def finish(answers: list[_Answer]) -> _Answer:
            if not answers:
                return _Answer(self.data_row(fixed), True)
            return _Answer(self._add_fixed(self._masked(answers[0], moving[0][1]), fixed), True)

        return _Plan(moving, finish)

    def _add_fixed(self, row: int, fixed: DataSource) -> int:
        """Fill the gaps of `row`. In rest + displacement, one column serves both kinds of node."""
        op, args, _ = self.program.rows[row]
        for constant, other in (args, args[::-1]) if op == "add" else ():
            if self.program.rows[constant].op == "data":
                fixed, row = fixed + self.data[self.program.rows[constant].detail], other
                break
        return self.program.emit("add", (row, self.data_row(fixed)))

    def _masked(self, answer: _Answer, positions: Positions) -> int:
        """The answer's row, made 0 at gaps, where it may be anything, even NaN."""
        if answer.zero_at_gaps or not has_gaps(positions):
            return answer.row
        used = self.data_row(((_ONE, np.minimum(as_array(positions), 0)),))
        return self.program.emit("select", (used, answer.row, self.program.literal(0)))

    def _plan_sum(self, node: Summed, positions: Positions) -> _Answer | _Plan:
        window = math.prod(node.window)
        is_long = node.width > _SHORT_AFFINE_SUM or window > WIDEST_WINDOW
        if is_long and self._internal.takes(node):
            return self._variable(self._internal.positions_of(node, positions))
        self.sizes.check_span(window, node)
        addends = addend_positions(node, positions)

        def finish(answers: list[_Answer]) -> _Answer:
            rows = [
                self._masked(a, at) if ragged else a.row
                for a, at in zip(answers, addends, strict=True)
            ]
            row = rows[0] if rows else self.program.literal(0)
            for addend in rows[1:]:
                row = self.program.emit("add", (row, addend))
            return _Answer(row, ragged or all(answer.zero_at_gaps for answer in answers))

        ragged = node.bounds is not None
        return _Plan([(node.source, at) for at in addends], finish)


_ONE = Constant(1.0)
