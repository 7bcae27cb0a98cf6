"""Ask nodes for vectors of positions, one entry per element, until only leaves remain.

The answer is a scalar program that all those elements share. Requests that reach the variables
become columns of the Uᵢ, and those that reach constants become per-element data.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.budget import require_bytes
from ..graph.constants import input_positions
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
    Array,
    Interner,
    Positions,
    Run,
    as_array,
    as_run,
    count,
    has_gaps,
    scaled,
)
from ..graph.program import Program
from ..record.deadline import check_deadline
from .internal_variables import LONGEST_WRITTEN_OUT, InternalVariables

# A longer affine sum is cheaper as an internal variable than as a variable per addend.
_SHORT_AFFINE_SUM = 16
# Beyond this, a term is a dense model for which torch's own kernels do better.
MAX_REQUESTS = 20_000
# Symbolic second derivatives cost the product of an element's depth and its variables squared.
MAX_DEPTH = 1000
MAX_SLOTS = 512
# Elements that all read this many of the same variables are a dense model, such as a network.
MAX_SHARED_SLOTS = 64
# A term of so few operations is held to these limits once, when it is complete.
_SMALL_TERM = 32
# Beside the positions, a group holds its index and its data.
_BYTES_PER_INTERNED_BYTE = 2
# A window of k variables has k²/2 second derivatives, where autograd's pass costs k. On SSIM,
# splitting is 3 times as fast as L-BFGS at 3 x 3, and 4 times as slow at 7 x 7. Least squares
# gain up to a wider one: they are mostly deconvolutions, on which L-BFGS is slow.
WIDEST_WINDOW, WIDEST_SQUARED_WINDOW = 32, 64
# So few second derivatives take a millisecond or two, whatever their shape.
_FEW_ENTRIES = 1_000_000

Request = tuple[Node, Positions]
# A data column is the sum of some requests to constants, which leave gaps for each other.
DataSource = tuple[Request, ...]


class UnlikeElementsError(Exception):
    """The elements do not all compute the same function; those with equal `labels` may."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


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
        self._slot_rows: dict[Hashable, int] = {}
        self._answers: dict[tuple[int, Hashable], _Answer] = {}
        self._failures: dict[tuple[int, Hashable], UnsplittableError] = {}
        self._shared_rows: set[int] = set()
        self._narrow: set[tuple[frozenset[int], int]] = set()
        self._depths: list[int] = []
        self._supports: list[frozenset[int]] = []

    def expand(self, node: Node, positions: Positions) -> int:
        """The row that computes these entries. An explicit stack allows any depth."""
        answers = self._answers
        goal, request = self._keyed((node, positions))
        plans: dict[tuple[int, Hashable], tuple[list[tuple[int, Hashable]], _Plan]] = {}
        pending = [(goal, request)]
        try:
            while pending:
                key, request = pending[-1]
                if key in answers:
                    pending.pop()
                elif key in plans:
                    keys, plan = plans[key]
                    answer = plan.finish([answers[needed] for needed in keys])
                    if len(plans) > _SMALL_TERM or len(pending) == 1:
                        self._check_size(answer.row, request[0])
                    answers[key] = answer
                    pending.pop()
                elif key in self._failures:
                    raise self._failures[key].with_traceback(None)
                elif isinstance(outcome := self._plan(*request), _Answer):
                    answers[key] = outcome
                    pending.pop()
                elif len(plans) >= MAX_REQUESTS:
                    reason = f"needs over {MAX_REQUESTS} operations per element"
                    raise UnsplittableError(reason, node)
                else:
                    check_deadline()
                    needs = list(map(self._keyed, outcome.needs))
                    plans[key] = [needed for needed, _ in needs], outcome
                    pending += needs[::-1]
        except UnsplittableError as error:
            # Else each later step of a long recurrence would walk all the way back to the cause.
            self._failures.update({key: error for key in plans if key not in answers})
            raise
        return answers[goal].row

    def support(self, row: int) -> frozenset[int]:
        """The variable rows on which a row depends."""
        depths, supports = self._depths, self._supports
        for op, args, _ in self.program.rows[len(depths) :]:
            support = frozenset([len(depths)] if op == "variable" else ())
            depth = 0
            for arg in args:
                depth = max(depth, depths[arg] + 1)
                if not supports[arg] <= support:
                    support = support | supports[arg] if support else supports[arg]
            depths.append(depth)
            supports.append(support)
        return supports[row]

    def _check_size(self, row: int, node: Node) -> None:
        support = self.support(row)
        if self._depths[row] > MAX_DEPTH:
            raise UnsplittableError(f"ends a chain of over {MAX_DEPTH} operations", node)
        if len(support) > MAX_SLOTS:
            raise UnsplittableError(f"makes an element of over {MAX_SLOTS} variables", node)
        if len(support) > MAX_SHARED_SLOTS and len(support & self._shared_rows) > MAX_SHARED_SLOTS:
            reason = f"has terms that all share over {MAX_SHARED_SLOTS} variables"
            raise UnsplittableError(reason, node)
        if len(support) > WIDEST_SQUARED_WINDOW:
            self.check_window(row, WIDEST_SQUARED_WINDOW, node)

    def check_window(self, row: int, widest: int, node: Node) -> None:
        """In a window that slides, one variable comes to stand in every slot."""
        support = self.support(row)
        if len(support) <= widest or self.n_elements * len(support) ** 2 < _FEW_ENTRIES:
            return
        if (support, widest) not in self._narrow:
            slots = [as_array(self.slots[self.program.rows[leaf].detail]) for leaf in support]
            probes = slots[0][self.n_elements * np.array([382, 618]) // 1000]  # Off the borders.
            if any(at >= 0 and sum(at in slot for slot in slots) > widest for at in probes):
                raise UnsplittableError(f"slides a window of over {widest} variables", node)
            self._narrow.add((support, widest))

    def data_row(self, source: DataSource) -> int:
        self.data.append(source)
        return self.program.emit("data", (), len(self.data) - 1)

    def frozen(self, positions: Positions) -> int:
        """A row that reads the extended vector as if it were data."""
        return self.program.emit("frozen", (self._variable(positions).row,))

    def _keyed(self, request: Request) -> tuple[tuple[int, Hashable], Request]:
        node, positions = request
        while isinstance(node, Strided):
            positions = _keeping_gaps(node.locate, positions)
            node = node.source
        if not isinstance(positions, Run):
            positions = as_run(positions)
        if isinstance(positions, Run):
            return (node.serial, positions), (node, positions)
        key, positions = self._interner.intern(positions)
        require_bytes(_BYTES_PER_INTERNED_BYTE * self._interner.bytes)
        return (node.serial, key), (node, positions)

    def _plan(self, node: Node, positions: Positions) -> _Answer | _Plan:
        if isinstance(node, Pointwise) and node.degree != Degree.CONSTANT:
            needs = [(source, _broadcast(node, source, positions)) for source in node.inputs]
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
                self._shared_rows.add(self._slot_rows[key])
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
        pieces = _follow_moves(node, positions)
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
        if node.width > _SHORT_AFFINE_SUM and self._internal.takes(node):
            return self._variable(self._internal.positions_of(node, positions))
        addends = _addends(node, positions)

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


def _broadcast(node: Pointwise, source: Node, positions: Positions) -> Positions:
    if source.size == node.size:
        return positions
    if source.degree == Degree.CONSTANT:
        return input_positions(node, source, positions)
    return _keeping_gaps(lambda at: Run(0, 0, count(at)), positions)


def _keeping_gaps(locate: Callable[[Positions], Positions], positions: Positions) -> Positions:
    found = locate(positions)
    if found is not positions and has_gaps(positions):
        return np.where(as_array(positions) < 0, -1, as_array(found))
    return found


def _addends(node: Summed, positions: Positions) -> list[Positions]:
    """The positions of the first addend of each sum, those of the second, and so on."""
    lengths = None
    width = node.width
    if node.bounds is not None:
        first, lengths = node.runs(np.maximum(as_array(positions), 0))
        lengths = np.where(as_array(positions) < 0, 0, lengths)
        width = int(lengths.max())
    if width > LONGEST_WRITTEN_OUT:
        raise UnsplittableError(f"sums {width} nonlinear terms inside a nonlinear function", node)
    if lengths is None:
        return [
            _keeping_gaps(partial(scaled, factor=width, shift=j), positions) for j in range(width)
        ]
    # Padding is cheaper than another group until it doubles the work.
    if width * len(lengths) > 2 * lengths.sum() + 1024:
        labels = np.frexp(lengths)[1]
        if labels.min() < labels.max():
            raise UnlikeElementsError(labels)
    return [np.where(j < lengths, first + j, -1) for j in range(width)]


def _follow_moves(node: Node, positions: Positions) -> list[Request]:
    """Trace entries through views and gathers to the nodes that compute them."""
    length = count(positions)
    lanes = np.flatnonzero(as_array(positions) >= 0) if has_gaps(positions) else None
    pending = [(node, lanes, positions if lanes is None else as_array(positions)[lanes])]
    ends: dict[int, tuple[Node, list[tuple[Array | None, Positions]]]] = {}
    while pending:
        node, lanes, positions = pending.pop()
        if node.degree == Degree.CONSTANT or not isinstance(node, Strided | Gathered):
            ends.setdefault(node.serial, (node, []))[1].append((lanes, positions))
        elif isinstance(node, Strided):
            pending.append((node.source, lanes, node.locate(positions)))
        elif count(positions):
            for source, served, found in node.locate(positions):
                within = lanes if served is None else served if lanes is None else lanes[served]
                pending.append((source, within, found))
    if len(ends) > 8:  # Spreading each of many pieces over all the elements would be quadratic.
        labels = np.zeros(length, int)
        for label, (_, parts) in enumerate(ends.values()):
            for lanes, _ in parts:
                labels[lanes] = label
        raise UnlikeElementsError(labels)
    return [(end, _spread(parts, length)) for end, parts in ends.values()]


def _spread(parts: list[tuple[Array | None, Positions]], length: int) -> Positions:
    if parts[0][0] is None:
        return parts[0][1]
    spread = np.full(length, -1)
    for lanes, positions in parts:
        spread[lanes] = as_array(positions)
    return spread
