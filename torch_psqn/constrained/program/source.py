"""Keep a program in step with a loss and constraints that may change between calls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...closure.objective import ClosureObjective
from ...closure.reuse import bytes_of, strictly
from ...closure.warning import StructureWarning, warn
from ...constraint import Constraint
from ...devices import widest_float
from ...elements.whole import WholeElement
from ...operators.selection import ModelOptions, OverBudgetError
from ...structure.graph.nodes import Node, UnsplittableError
from ...structure.graph.positions import Array, Run
from ...structure.graph.pullback import Share
from ...structure.record.collector import collector_paused
from ...structure.record.record import Obstacle
from ...structure.split.splitting import Structure
from .expansion import Expansion, StaleExpansionError
from .functions import ConstraintFunction
from .kinks import Origins, is_liftable, loss_seeds
from .lifting import Lifting, Reach
from .opaque import OpaqueParts
from .program import Program

# Its value and its indices, in the Jacobian, in the Newton system and in the factor.
_BYTES_PER_DENSE_ENTRY = 150
_REMEDY = "Autograd then finds its Jacobian row by row. Write it with ops that split."
_MISMATCH = Obstacle("its value is not that of the ops that it ran at the start", "", _REMEDY)


class ProgramSource:
    """`program` is that of the last `refresh`. Its first rows are those of `functions`."""

    program: Program

    def __init__(
        self,
        objective: ClosureObjective,
        constraints: Sequence[Constraint],
        options: ModelOptions,
        reach: Reach,
    ) -> None:
        self._objective, self._options, self.reach = objective, options, reach
        self.variables = variables = objective.tracker.closure.variables
        self.functions = [ConstraintFunction(c, k, variables) for k, c in enumerate(constraints)]
        has_float64 = widest_float(variables.device) == torch.float64
        self.device = variables.device if has_float64 else torch.device("cpu")
        self._unsplit: dict[ConstraintFunction, Obstacle] = {}
        self._unsplit_loss: Structure | None = None
        self._expansion: Expansion | None = None
        self._built_from: list[object] = []
        self._loaded: tuple[object, Array, Array] | None = None
        self._has_warned = False
        self._take_kept()

    def keep(self) -> int:
        """Leave the analysis with the loss's partition, for a later call to load its data into.

        Return about how many bytes that holds. What did not split holds the user's functions, and
        a learnt model would be stale, so those are not kept.
        """
        program = self.program
        if not (self._loaded and program.opaque is None and program.curvature.is_exact):
            return 0
        graphs = [function.graph for function in self.functions]
        self._kept()[:] = graphs, self._expansion, self._built_from, program
        records = [graph.record for graph in graphs if graph is not None]
        groups = [*program.groups.of_loss, *program.groups.of_rows]
        return bytes_of(records, groups, 4 * len(program.jacobian_rows))

    def _kept(self) -> list[Any]:
        key = "program", self._options, self.reach, len(self.functions)
        last: dict[object, list[Any]] = self._objective.tracker.loss.remember("program", dict)
        if key not in last:
            last.clear()
        return last.setdefault(key, [])

    def _take_kept(self) -> None:
        if kept := self._kept():
            graphs, self._expansion, self._built_from, self.program = kept
            for function, graph in zip(self.functions, graphs, strict=True):
                function.graph = graph
            kept.clear()

    def refresh(self, x: Tensor) -> bool:
        """The loss has been refreshed at `x`. Return whether a part that splits has changed."""
        loaded, self._loaded = self._loaded, None  # An interrupted refresh leaves no program.
        with strictly(loaded is None):  # Then an earlier call must leave no trace in the result.
            has_changed = [function.refresh(x) for function in self.functions]
        structure = self._loss_structure()
        now = structure and structure.record, *self._sides()
        if (
            loaded is None
            or loaded[0] is not now[0]
            or self._parts() != self._built_from
            or not all(np.array_equal(a, b) for a, b in zip(loaded[1:], now[1:], strict=True))
        ):
            has_changed.append(True)
        if any(has_changed):
            self._build()
        elif self.program.opaque is not None:
            self.program.opaque.forget()
        self._loaded = now
        return any(has_changed)

    def distrust(self, function: ConstraintFunction) -> None:
        """Leave a constraint to autograd from now on."""
        self._unsplit[function] = _MISMATCH
        self._build()

    def lift_more(self) -> bool:
        """Lift the kinks that were left, if there may be any."""
        if self.reach == "all":
            return False
        before, self.reach, self._expansion = self.program.size, "all", None
        self._build()
        return self.program.size > before

    @property
    def n_rows(self) -> int:
        """Of the user's constraints."""
        return sum(len(function.entries) for function in self.functions)

    @property
    def eps(self) -> float:
        """The round-off of the coarsest of the user's functions and variables."""
        return max([self._objective.eps, *(torch.finfo(f.value.dtype).eps for f in self.functions)])

    def widened(self, tensor: Tensor) -> Tensor:
        """In two steps, as a device may lack the dtype."""
        return tensor.detach().to(self.device).to(torch.float64)

    def entries_of(self, function: ConstraintFunction, value: Tensor) -> Tensor:
        return self.widened(value).flatten()[self.program.tensor(function.entries)]

    def joined(self, values: Sequence[Tensor]) -> Tensor:
        """The user's rows, from a tensor for each constraint."""
        parts = (self.entries_of(*pair) for pair in zip(self.functions, values, strict=True))
        return torch.cat([self.program.row_low[:0], *parts])

    def rows_like(self, values: Sequence[Tensor]) -> Tensor | None:
        """As `joined`, with zeros for the other rows. None unless the shapes are right."""
        if not values or [v.shape for v in values] != [f.value.shape for f in self.functions]:
            return None
        return torch.cat(
            [self.joined(values), torch.zeros_like(self.program.row_low[self.n_rows :])]
        )

    def shaped(self, rows: Tensor) -> tuple[Tensor, ...]:
        """The inverse of `joined`, with zeros at the entries that have no side."""
        found = []
        for function in self.functions:
            value, flat = function.value, rows.new_zeros(function.value.numel())
            flat[self.program.tensor(function.entries)] = rows[self.rows_of(function)]
            found.append(flat.view(value.shape).to(value.dtype).to(value.device))
        return tuple(found)

    def is_split(self, function: ConstraintFunction) -> bool:
        return function.graph is not None and function not in self._unsplit

    def rows_of(self, function: ConstraintFunction) -> slice:
        first = sum(len(f.entries) for f in self.functions[: self.functions.index(function)])
        return slice(first, first + len(function.entries))

    def name_of(self, row: int) -> str:
        function = next(f for f in self.functions if row < self.rows_of(f).stop)
        return function.name_of(row - self.rows_of(function).start)

    def _loss_structure(self) -> Structure | None:
        structure = self._objective.tracker.loss.structure
        return None if self._objective.is_renewed or structure is self._unsplit_loss else structure

    def _sides(self) -> tuple[Array, Array]:
        low = np.concatenate([np.zeros(0), *(function.low for function in self.functions)])
        return low, np.concatenate([np.zeros(0), *(function.high for function in self.functions)])

    def _parts(self) -> list[object]:
        """What the expansion was made from."""
        parts = ((self.is_split(f) and f.graph, f.entries.tobytes()) for f in self.functions)
        return [self._loss_structure(), *parts]

    @collector_paused()
    def _build(self) -> None:
        if self._parts() != self._built_from:
            self._expansion = None
        while not self._try_to_build():
            pass
        self._built_from = self._parts()
        for function in self.functions:
            obstacle = function.obstacle or self._unsplit.get(function)
            if obstacle is not None and not self._has_warned:
                self._has_warned = True
                warn(f"{function.label} could not be split: {obstacle}", StructureWarning)

    def _try_to_build(self) -> bool:
        structure, old = self._loss_structure(), self._expansion
        split = [function for function in self.functions if self.is_split(function)]
        graphs = [structure.graph if structure else None, *(function.graph for function in split)]
        origins = Origins(graph for graph in graphs if graph is not None)
        expansion, self._expansion = old or Expansion(sum(self.variables.sizes)), None
        expansion.rewind()
        stops = structure.stops if structure and self._has_remainder(structure) else ()
        loss = loss_seeds(structure.graph) if structure else [], stops
        rows = [self._seed(function) for function in split]
        try:
            lifting = Lifting(expansion, origins, *loss, rows, self._sides(), self.reach)
            groups = expansion.finish(lifting.size, lifting.sum_variables)
        except StaleExpansionError:
            return False
        except UnsplittableError as error:
            assert error.node is not None
            self._give_up(error.node, str(error), origins)
            return False
        if lifting.is_entangled and self.reach == "plain":
            self.reach = "none"
            return False
        opaque = self._opaque_parts(structure)
        is_alike = old is not None and opaque is None and self.program.opaque is None
        if not (is_alike and self.program.reload(lifting)):
            native = self._objective.native
            self.program = Program(lifting, groups, opaque, self.device, self._options, native)
        self._expansion = expansion
        return True

    def _has_remainder(self, structure: Structure) -> bool:
        return (
            structure.remainder is not None if self.reach == "none" else not is_liftable(structure)
        )

    def _seed(self, function: ConstraintFunction) -> tuple[Node, Share]:
        assert function.graph is not None
        node, rows = function.graph.roots[0], self.rows_of(function)
        is_whole = len(function.entries) == node.size
        positions = Run(0, int(node.size > 1), node.size) if is_whole else function.entries
        return node, Share(positions, 1.0, np.arange(rows.start, rows.stop))

    def _give_up(self, node: Node, reason: str, origins: Origins) -> None:
        graph = origins.graph_of(node)
        for function in self.functions:
            if function.graph is graph:
                site = graph.record.sites[graph.call_of(node)]
                self._unsplit[function] = Obstacle(
                    f"`{origins.op_of(node)}` {reason}", site, _REMEDY
                )
                return
        self._unsplit_loss = self._loss_structure()

    def _opaque_parts(self, structure: Structure | None) -> OpaqueParts | None:
        tracker = self._objective.tracker
        loss = None if structure and not self._has_remainder(structure) else tracker.loss.whole
        if structure is None and tracker.loss.structure is not None:
            every = torch.arange(sum(self.variables.sizes), device=self.variables.device)
            loss = WholeElement(tracker.closure.evaluate, every)
        functions = [f for f in self.functions if len(f.entries) and not self.is_split(f)]
        if loss is None and not functions:
            return None
        spans = (self.rows_of(function) for function in functions)
        rows = np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in spans)])
        if (
            _BYTES_PER_DENSE_ENTRY * len(rows) * sum(self.variables.sizes)
            > self._options.memory_budget
        ):
            largest = max(functions, key=lambda function: len(function.entries))
            raise OverBudgetError(
                f"the dense Jacobian of {largest.label} would not fit in the memory_budget, and "
                f"it could not be split: {largest.obstacle or self._unsplit[largest]}"
            )
        return OpaqueParts(loss, functions, rows, self.variables)
