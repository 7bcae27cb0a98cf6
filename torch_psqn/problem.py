"""`partition`: the structure of a loss, to look at and compute with."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, fx

from .closure.calling import Closure
from .closure.manifolds import manifold_of, plain
from .closure.modes import solver_modes
from .closure.start import Start
from .closure.tracking import Tracker
from .closure.trees import branch_of
from .display.partition_report import partition_report
from .display.pattern import plot_pattern
from .display.report import Report
from .elements.autograd import AutogradElements
from .elements.interface import Elements
from .elements.split_loss import SplitLoss
from .operators.assembly import Assembly
from .operators.projection import extension_of, full_matrix
from .options import DEFAULT_MEMORY_BUDGET, checked
from .sensitivity.covariance import covariance
from .structure.split.stats import Stats, stats_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Entries of element matrices, beyond which `hvp` does not assemble the Hessian.
_MOST_ASSEMBLED = 10**8


def partition(loss: Callable[..., Tensor], x0: Any, *, backend: str = "auto") -> "Problem":
    """Find the elements of `loss`, which is called as `loss(x0)`, or `loss(*x0)` for a tuple.

    The loss's constants are read now: partition it again after changing them.
    """
    start = Start(x0)
    start.variables.straighten()
    tracker = Tracker(Closure(start.bind(loss), start.variables), backend)
    with torch.no_grad():
        tracker.refresh(start.variables.read())
    return Problem(tracker, start.of_flat(loss))


def _has_tensors(given: Any) -> bool:
    branch = branch_of(given)
    return branch is not None and any(
        isinstance(part, Tensor) or _has_tensors(part) for part in branch.parts.values()
    )


class ElementGroup:
    """N elements of k arguments that share one subgraph: a row of `print(problem)`.

    Their values at `x` are `group.module(group.gather(x), group.data)`.
    """

    def __init__(self, elements: Elements, extend: Callable[[Tensor], Tensor]) -> None:
        self._elements, self._extend = elements, extend

    @property
    def module(self) -> fx.GraphModule:
        """The element function, from arguments [k, N] and constants [c, N] to values [N]."""
        return self._elements.group.module

    @property
    def index(self) -> Tensor:
        """[k, N]: the variable behind each argument.

        An entry of `n_variables` or more stands for a long sum of variables, or for a fixed zero.
        """
        return self._elements.index.long()

    @property
    def data(self) -> Tensor:
        """[c, N]: the constants of each element."""
        elements = self._elements
        data = np.stack(elements.group.data())
        return torch.tensor(data, dtype=elements.dtype, device=elements.index.device)

    def gather(self, x: Tensor) -> Tensor:
        """[k, N]: the arguments at the flat vector `x`."""
        return self._extend(x)[self._elements.index]

    def __repr__(self) -> str:
        n_arguments, n_elements = self._elements.index.shape
        return f"ElementGroup(elements={n_elements}, arguments={n_arguments})"


class Problem:
    """A partitioned loss. Its methods take the flat vector of all variables, in argument order."""

    def __init__(self, tracker: Tracker, function: Callable[[Tensor], Tensor]) -> None:
        self._tracker, self._function = tracker, function
        self._assembly: tuple[SplitLoss, Assembly] | None = None
        self._stats: tuple[SplitLoss, Stats] | None = None

    @property
    def stats(self) -> Stats:
        """Counts and sizes of the nonlinear elements as found, before any merging for speed."""
        loss = self._tracker.loss
        if self._stats is None or self._stats[0] is not loss:
            self._stats = loss, stats_of(loss.structure, loss.n_variables)
        return self._stats[1]

    @property
    def groups(self) -> tuple[ElementGroup, ...]:
        """The element subgraphs, after merging, as `print(problem)` numbers them."""
        loss = self._tracker.loss
        return tuple(
            ElementGroup(elements, lambda x: loss.extend(self._vector(x, "x")))
            for elements in loss.groups
        )

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        x = self._vector(x, "x")
        return x.new_tensor(self._at(x).value(x)[0])

    @torch.no_grad()
    def gradient(self, x: Tensor) -> Tensor:
        x = self._vector(x, "x")
        return self._at(x).gradient(x)

    @torch.no_grad()
    def hvp(self, x: Tensor, v: Tensor) -> Tensor:
        """The exact Hessian at `x` times `v`."""
        x, v = self._vector(x, "x"), self._vector(v, "v")
        loss = self._at(x)
        z, direction = loss.extend(x), loss.extend_direction(v)
        if sum(len(e.group.pairs) * e.group.n_elements for e in loss.groups) <= _MOST_ASSEMBLED:
            image = self._assembled(loss, x).multiply(direction[:-1])
        else:
            image = torch.zeros_like(direction)
            for elements in loss.groups:
                portable = AutogradElements(elements.group, loss.dtype, loss.device)
                portable.add_hessian_product(z, direction, image)
        product = loss.restrict(image)
        return product if loss.whole is None else product + loss.whole.hessian_product(x, v)

    @torch.no_grad()
    def hessian(self, x: Tensor) -> Tensor:
        """The exact Hessian at `x`, as a sparse COO tensor."""
        x = self._vector(x, "x")
        loss = self._at(x)
        assembly, extension = self._assembled(loss, x), extension_of(loss)
        matrix = full_matrix(assembly.pattern, assembly.values.numpy(force=True))
        matrix = (extension.T @ matrix @ extension).tocoo()
        hessian = torch.sparse_coo_tensor(
            torch.from_numpy(np.array(matrix.coords, np.int64)),
            torch.from_numpy(matrix.data),
            matrix.shape,
            check_invariants=False,
        ).to(x.device, x.dtype)
        if loss.whole is not None:
            units = (
                torch.zeros_like(x).index_fill_(0, row, 1)
                for row in torch.arange(len(x), device=x.device)
            )
            hessian += torch.stack(
                [loss.whole.hessian_product(x, unit).to_sparse() for unit in units]
            )
        return hessian.coalesce()

    def covariance(
        self,
        x: Tensor,
        blocks: Any = None,
        kind: str = "likelihood",
        *,
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
    ) -> Tensor:
        """The covariance of the fit `x`: [n, n], or [m, k, k] for `blocks` [m, k] of positions.

        With `kind="likelihood"` the loss is a negative log-likelihood, which gives H⁻¹. With
        `"least-squares"` it is a sum of N squares, which gives s²(JᵀJ)⁻¹ with s² = Σr²/(N - n).
        """
        budget = checked("memory_budget", memory_budget)
        with solver_modes():
            x = self._vector(x, "x")
            variables = self._tracker.closure.variables
            return covariance(self._at(x), self._function, variables, x, blocks, kind, budget)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the Hessian's pattern by group, on `ax` or on a new figure. Needs matplotlib."""
        return plot_pattern(self._tracker.loss, ax)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        return partition_report(self._tracker.loss, self.stats, self._tracker.obstacles)

    def _vector(self, given: Any, name: str) -> Tensor:
        variables = self._tracker.closure.variables
        if (not isinstance(given, Tensor) and _has_tensors(given)) or manifold_of(given):
            given = self._flattened(given, name)
        vector = torch.as_tensor(given, dtype=variables.dtype, device=variables.device)
        if vector.numel() != sum(variables.sizes):
            raise ValueError(
                f"{name} must be the flat vector of all {sum(variables.sizes)} variables, but it "
                f"has shape {tuple(vector.shape)}"
            )
        return vector.detach().flatten().clone()

    def _flattened(self, given: Any, name: str) -> Tensor:
        """From the shape of `x0`. The keys of a dict may come in any order."""
        own, other = self._tracker.closure.variables, Start(given).variables
        by_label = dict(zip(other.labels, other.tensors, strict=True))
        if by_label.keys() != set(own.labels):
            if own.placed or not isinstance(given, tuple | list):
                raise ValueError(
                    f"{name} must be flat or shaped like x0, which holds {', '.join(own.labels)}, "
                    f"but it holds {', '.join(other.labels)}"
                )
            return other.read()
        flat = own.join([by_label[label].detach() for label in own.labels])
        if own.placed and len(flat) == sum(own.sizes):
            points = dict(zip(other.labels, other.given, strict=True))
            pairs = zip(own.labels, own.points(flat), strict=True)
            if not all(torch.allclose(plain(points[at]), plain(point)) for at, point in pairs):
                raise ValueError(
                    f"on a manifold, {name} must be the x0 that was partitioned, as the variables "
                    "are steps from there. Call partition(loss, x) with this point."
                )
        return flat

    def _at(self, x: Tensor) -> SplitLoss:
        tracker = self._tracker
        if tracker.is_local or tracker.has_detached_parts or tracker.has_assumptions:
            self._tracker.refresh(x)
        return self._tracker.loss

    def _assembled(self, loss: SplitLoss, x: Tensor) -> Assembly:
        if self._assembly is None or self._assembly[0] is not loss:
            self._assembly = loss, Assembly(loss, loss.groups)
        self._assembly[1].assemble(loss.extend(x), ["exact"] * len(loss.groups))
        return self._assembly[1]
