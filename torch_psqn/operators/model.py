"""The model Hessian of a whole loss: a sum of assembled and matrix-free parts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from ..elements.interface import Curvature
from ..elements.split_loss import SplitLoss
from ..kernels.sparse import Pattern
from .assembly import Assembly, ElementHessians
from .dense import DenseOperator
from .learnt import LearntPart, learnt_group, learnt_loss, learnt_whole
from .limited_memory import LimitedMemoryOperator
from .projection import Projection
from .quasi_newton import QuasiNewtonOperator
from .selection import (
    EXACT,
    NAMED,
    UNSTRUCTURED,
    ModelOptions,
    OverBudgetError,
    has_cheap_hessian,
    plan_for,
)

# Wider dense elements overlap too little for a sparse matrix to beat their batched product.
_WIDEST_ASSEMBLED = 64
_WIDEST_ASSEMBLED_ALONE = 500
# Assembling dense elements costs about as much as this many of their own products.
_PRODUCTS_BEFORE_ASSEMBLY = 12


class Model:
    def __init__(
        self,
        loss: SplitLoss,
        options: ModelOptions,
        x: Tensor,
        gradient: Tensor,
        count_product: Callable[[], None],
    ) -> None:
        self.loss, self._options = loss, options
        self._count_product = count_product
        self._plan = plan = plan_for(loss, options)
        self._prefers_exact = self.starts_exact = any(c.kind == "convexified" for c in plan.groups)
        self._projection: Projection | None = None
        self._learnt = self._learnt_parts(x, _starting_scale(x, gradient, options))
        self._derived = [
            pair for pair in zip(loss.groups, plan.groups, strict=False) if not pair[1].rule
        ]
        self._exact_whole = loss.whole if plan.whole and not plan.whole.rule else None
        self._batches = [batch for part in self._learnt for batch in part.batches]
        self._operators: list[QuasiNewtonOperator] = []
        dense = []
        for index, operator in self._batches:
            widest = _WIDEST_ASSEMBLED if len(index) > 1 else _WIDEST_ASSEMBLED_ALONE
            if isinstance(operator, DenseOperator) and index.shape[1] <= widest:
                dense.append((index, operator))
            else:
                self._operators.append(operator)
        self._dense = [operator for _, operator in dense]
        self._has_matrix = bool(self._derived or dense)
        self._dense_batches = dense
        self._twin: Model | None = None
        self._whole_has_hessian = True
        self.is_learnt = bool(self._learnt)
        self.restart(x, gradient)

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.loss, [elements for elements, _ in self._derived], self._dense_batches)

    def _learnt_parts(self, x: Tensor, scale: float) -> list[LearntPart]:
        loss, options, plan = self.loss, self._options, self._plan
        if plan.unstructured is not None:
            return [learnt_loss(loss, plan.unstructured, options, scale)]
        parts = [
            learnt_group(elements, loss, choice, options, x, scale)
            for elements, choice in zip(loss.groups, plan.groups, strict=True)
            if choice.rule
        ]
        if plan.whole is not None and plan.whole.rule:
            parts.append(learnt_whole(loss, plan.whole, options, scale))
        return parts

    def restart(self, x: Tensor, gradient: Tensor) -> None:
        """Stand at a point that no step led to, and keep what was learnt."""
        self._move(x, gradient, None)

    def advance(self, x: Tensor, gradient: Tensor) -> None:
        self._move(x, gradient, self.loss.extend_direction(x - self._x) if self._learnt else None)

    def _move(self, x: Tensor, gradient: Tensor, step: Tensor | None) -> None:
        self._x, self._is_current = x, False
        self._linearise()
        self._unassembled_products = 0 if self._derived else _PRODUCTS_BEFORE_ASSEMBLY
        for part in self._learnt:
            part.move_to(x, gradient, step)
        if self._twin is not None:
            self._twin.restart(x, gradient)

    @property
    def can_be_exact(self) -> bool:
        """Whether `prefer_exact` makes this the Hessian, with a matrix."""
        is_exact = all(c == EXACT or c.may_become_exact for _, c in self._derived)
        return is_exact and not self.is_learnt and self.loss.whole is None

    @property
    def exact_twin(self) -> "Model | None":
        """A model that can be exact and stands where this one does, unless that is too costly."""
        if self.can_be_exact:
            return self
        if self._twin is None and all(map(has_cheap_hessian, self.loss.groups)):
            options = replace(self._options, method="newton")
            with suppress(OverBudgetError):
                self._twin = Model(self.loss, options, self._x, self._x, self._count_product)
        return self._twin

    def exact_product(self, v: Tensor) -> Tensor | None:
        """The Hessian times `v`, unless that is too costly or beyond autograd."""
        twin, whole = self.exact_twin, self.loss.whole
        if twin is None or not self._whole_has_hessian:
            return None
        rest = torch.zeros_like(v) if whole is None else whole.at(self._x).hessian_product(v)
        if rest is None:
            self._whole_has_hessian = False
            return None
        twin.prefer_exact(True)
        return twin._product_of_parts(v) + rest

    @property
    def stand_ins(self) -> tuple[bool, ...] | None:
        """Which groups use Gauss-Newton matrices. None unless cheap formulas give all matrices."""
        loss = self.loss
        are_cheap = all(e.is_symbolic and has_cheap_hessian(e) for e in loss.groups)
        if self.is_learnt or loss.whole or loss.has_long_sums or not are_cheap:
            return None
        return tuple(choice.kind == "gauss-newton" for _, choice in self._derived)

    @property
    def can_switch(self) -> bool:
        return any(choice.may_become_exact for _, choice in self._derived)

    def prefer_exact(self, exact: bool) -> None:
        """Use exact Hessians in place of their convex stand-ins, where those were our choice."""
        if exact != self._prefers_exact:
            self._prefers_exact, self._is_current = exact, False

    def _curvatures(self) -> list[Curvature]:
        return [
            "exact" if c.may_become_exact and self._prefers_exact else cast(Curvature, c.kind)
            for _, c in self._derived
        ]

    def _assembled(self) -> Assembly:
        if not self._is_current:
            self._assembly.assemble(self.loss.extend(self._x), self._curvatures())
            self._is_current = True
        return self._assembly

    def product(self, v: Tensor) -> Tensor:
        result = self._product_of_parts(v)
        if self._exact_whole is not None:
            result += self._exact_whole.hessian_product(self._x, v)
        return result

    def _product_of_parts(self, v: Tensor) -> Tensor:
        self._count_product()
        loss, operators, uses_matrix = self.loss, self._operators, self._has_matrix
        if self._unassembled_products > 0:
            self._unassembled_products -= 1
            operators, uses_matrix = [*operators, *self._dense], False
        if not operators and loss.size == loss.n_variables:
            result = self._assembled().multiply(v)
        else:
            self._linearise()
            extended = loss.extend_direction(v)
            out = torch.zeros_like(extended)
            if uses_matrix:
                out[:-1] = self._assembled().multiply(extended[:-1])
            for operator in operators:
                operator.add_product(extended, out)
            result = loss.restrict(out)
        return result

    def count_product(self) -> None:
        self._count_product()

    def diagonal(self) -> Tensor:
        values = self._values()
        projection = self._projected()
        if projection is None:
            diagonal = values.index_select(0, self._assembly.pattern.diagonal)
        else:
            diagonal = projection.diagonal(values)
        whole = self._exact_whole
        return diagonal if whole is None else diagonal + whole.row_norms(self._x)

    @property
    def matrix_work(self) -> float | None:
        """Multiplications that `matrix` needs beyond assembly; None if there is no matrix."""
        if not self._has_matrix:
            return None
        projection = self._projected()
        return 0 if projection is None else projection.work

    @property
    def omits_sums(self) -> bool:
        projection = self._projected()
        return projection is not None and projection.omits_sums

    @property
    def has_exact_matrix(self) -> bool:
        is_assembled = self._has_matrix and not self._operators and self._exact_whole is None
        return is_assembled and not self.omits_sums

    def pattern(self) -> Pattern:
        projection = self._projected()
        return self._assembly.pattern if projection is None else projection.pattern

    def matrix(self) -> Tensor:
        """Values on `pattern`. A part that is not assembled gives its diagonal alone."""
        projection, whole = self._projected(), self._exact_whole
        values = self._values() if projection is None else projection.values(self._values())
        if whole is None:
            return values
        return values.index_add(0, self.pattern().diagonal, whole.row_norms(self._x))

    def cells(self) -> list[ElementHessians]:
        z = self.loss.extend(self._x)
        return [ElementHessians(elements, z) for elements, _ in self._derived]

    @property
    def is_invertible(self) -> bool:
        return self._plan.unstructured is not None

    def inverse(self, r: Tensor) -> Tensor | None:
        """B⁻¹r for a single limited-memory element, or None unless it is positive definite."""
        operator = self._operators[0]
        assert isinstance(operator, LimitedMemoryOperator)
        return operator.solve(r)

    def _values(self) -> Tensor:
        assembly, self._unassembled_products = self._assembled(), 0
        if not self._operators:
            return assembly.values
        diagonal = assembly.values.new_zeros(self.loss.size + 1)
        for operator in self._operators:
            operator.add_diagonal(diagonal)
        return assembly.values.index_add(0, assembly.pattern.diagonal, diagonal[:-1])

    def _linearise(self) -> None:
        """The slopes of nonlinear sums are those at the point that the loss extended last."""
        if self.loss.has_nonlinear_sums:
            self.loss.extend(self._x)

    def _projected(self) -> Projection | None:
        loss, old = self.loss, self._projection
        self._linearise()
        if loss.has_long_sums and (old is None or old.internal is not loss.internal):
            self._projection = Projection(loss, self._assembly.pattern)
            if old is not None and "pattern" in vars(old):  # New values leave it as it was.
                self._projection.pattern = old.pattern
        return self._projection

    @property
    def kinds(self) -> list[str]:
        """The kind of each quasi-Newton operator, in the order of `state_dict`."""
        return [type(operator).__name__ for _, operator in self._batches]

    @property
    def names(self) -> tuple[str, ...]:
        """The model of each group, and last that of the part that did not split."""
        plan, curvatures = self._plan, iter(self._curvatures())
        choices = [*plan.groups, *(choice for choice in plan[1:] if isinstance(choice, tuple))]
        names = [f"{c.kind} {c.rule}" if c.rule else next(curvatures, "exact") for c in choices]
        for place, elements in enumerate(self.loss.groups[: len(plan.groups)]):
            if elements.group.n_slots == 1 and self.loss.size == self.loss.n_variables:
                names[place] += " (diagonal)"
        return tuple(names)

    @property
    def method(self) -> str:
        """The named method that does the same; for a mix, that of the group with most entries."""
        plan = self._plan
        if self._options.method != "auto":
            return self._options.method
        if plan.unstructured is not None:
            return next(name for name, c in UNSTRUCTURED.items() if c == plan.unstructured)
        sizes = [elements.index.numel() for elements in self.loss.groups]
        choice = plan.groups[sizes.index(max(sizes))] if sizes else plan.whole or NAMED["newton"]
        if choice.may_become_exact:
            is_newton = self._prefers_exact or choice.kind == "convexified"
            return "newton" if is_newton else "gauss-newton"
        return next(name for name, named in NAMED.items() if named == choice)

    def state_dict(self) -> dict[str, Any]:
        return {
            "prefers_exact": self._prefers_exact,
            "unassembled_products": self._unassembled_products,
            "operators": [operator.state_dict() for _, operator in self._batches],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for (_, operator), saved in zip(self._batches, state["operators"], strict=True):
            operator.load_state_dict(saved)
        self._prefers_exact, self._is_current = state["prefers_exact"], False
        self._unassembled_products = state["unassembled_products"]


def _starting_scale(x: Tensor, gradient: Tensor, options: ModelOptions) -> float:
    """A curvature in the loss's own units: the first step moves a variable by about its size."""
    scale = float(gradient.abs().max() / x.abs().max().clamp_min(1))
    return scale if options.initial != "identity" and 0 < scale < torch.inf else 1.0
