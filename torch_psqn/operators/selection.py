"""Which model each part of a loss gets, from the method, the structure and a memory budget."""

from dataclasses import dataclass
from typing import NamedTuple

from ..elements.interface import Elements
from ..elements.split_loss import SplitLoss
from .dense import DenseOperator
from .footprint import sizes_of
from .limited_memory import LimitedMemoryOperator


class Choice(NamedTuple):
    kind: str  # exact, gauss-newton, convexified, dense or limited-memory
    rule: str = ""  # Of a quasi-Newton kind.
    may_become_exact: bool = False


EXACT = Choice("exact")
NAMED = {
    "newton": EXACT,
    "gauss-newton": Choice("gauss-newton"),
    **{f"p{rule}": Choice("dense", rule) for rule in ("bfgs", "sr1", "se", "cs")},
    **{f"pl{rule}": Choice("limited-memory", rule) for rule in ("bfgs", "sr1", "se")},
}
UNSTRUCTURED = {f"l{rule}-tr": Choice("limited-memory", rule) for rule in ("bfgs", "sr1")}
METHODS = ("auto", *NAMED, *UNSTRUCTURED)
INITIAL_MATRICES = ("scaled", "identity", "exact")

# Rows of a formula times its variables: about the length of its Hessian's program.
_LONGEST_HESSIAN = 60_000
# A mesh repays a longer one, a few seconds' work: learnt matrices take hundreds of iterations, and
# far more where their terms nearly cancel those of another group.
_LONGEST_MESH_HESSIAN, _MESH_ELEMENTS, _WIDEST_MESH = 1_500_000, 8, 128
_WIDEST_GAUSS_NEWTON = 128
_WIDEST_DENSE = 64
# Limited-memory elements that share each variable so many times cost more than they know.
_MOST_OVERLAP = 32
_WIDEST_DENSE_WHOLE = 200


@dataclass(frozen=True)
class ModelOptions:
    method: str
    memory: int
    initial: str
    memory_budget: int


class Plan(NamedTuple):
    """A choice for each group and for what did not split; or one for the loss as one element."""

    groups: list[Choice]
    whole: Choice | None
    unstructured: Choice | None = None


class OverBudgetError(MemoryError, ValueError):
    """A named method would need more memory than it may take."""


def plan_for(loss: SplitLoss, options: ModelOptions) -> Plan:
    method = options.method
    if method == "auto":
        return _automatic(loss, options)
    if method in UNSTRUCTURED:
        plan = Plan([], None, UNSTRUCTURED[method])
    elif method == "gauss-newton":
        if not any(elements.group.products for elements in loss.groups):
            raise ValueError(
                "method='gauss-newton' found no least-squares terms in the loss. Write it as a sum "
                "of squared residuals, or use method='auto'."
            )
        groups = [NAMED[method] if e.group.products else EXACT for e in loss.groups]
        plan = Plan(groups, EXACT if loss.whole else None)
    else:
        # Inside a nonlinear sum, a term's weight changes at each step, which spoils what it learnt.
        learns = NAMED[method].rule
        groups = [_best(e) if learns and loss.is_inner(e) else NAMED[method] for e in loss.groups]
        plan = Plan(groups, NAMED[method] if loss.whole else None)
    needed = _plan_bytes(loss, plan, options)
    if needed > options.memory_budget:
        raise OverBudgetError(
            f"method={method!r} needs about {needed / 2**30:.3g} GiB ({needed:,} bytes) of memory "
            f"for its matrices, over the memory_budget of {options.memory_budget / 2**30:.3g} GiB. "
            "Use method='auto' or a limited-memory method, or raise memory_budget."
        )
    return plan


def _automatic(loss: SplitLoss, options: ModelOptions) -> Plan:
    """Take the best model of each group, and step down the costliest until all of them fit."""
    whole = None
    if loss.whole is not None:
        is_small = len(loss.whole.variables) <= _WIDEST_DENSE_WHOLE
        # Terms of one variable, such as weight decay, add no structure to a dense model.
        if not is_small and all(elements.group.n_slots == 1 for elements in loss.groups):
            return Plan([], None, UNSTRUCTURED["lbfgs-tr"])
        whole = NAMED["pbfgs"] if not loss.groups else EXACT
    plan = Plan([_best(elements) for elements in loss.groups], whole)
    pairs = zip(loss.groups, plan.groups, strict=True)
    wide = sum(elements.index.numel() for elements, choice in pairs if choice == NAMED["plse"])
    if wide > _MOST_OVERLAP * loss.n_variables:
        return Plan([], None, UNSTRUCTURED["lbfgs-tr"])
    while _plan_bytes(loss, plan, options) > options.memory_budget:
        cheaper = NAMED["plse"]
        savings = [
            _group_bytes(loss, elements, choice, options)
            - _group_bytes(loss, elements, cheaper, options)
            for elements, choice in zip(loss.groups, plan.groups, strict=True)
        ]
        if max(savings, default=0) <= 0:
            return Plan([], None, UNSTRUCTURED["lbfgs-tr"])
        plan.groups[savings.index(max(savings))] = cheaper
    return plan


def has_cheap_hessian(elements: Elements) -> bool:
    group = elements.group
    is_mesh = group.n_elements >= _MESH_ELEMENTS and group.n_slots <= _WIDEST_MESH
    longest = _LONGEST_MESH_HESSIAN if is_mesh else _LONGEST_HESSIAN
    return len(group.formula.rows) * group.n_slots <= longest


def _best(elements: Elements) -> Choice:
    group, exact_is_cheap = elements.group, has_cheap_hessian(elements)
    if not group.is_symbolic:
        # Such as an SVD: there is no convex stand-in, and a residual's Jacobian may be NaN at rest.
        if exact_is_cheap:
            return EXACT
    elif group.products and group.n_slots <= _WIDEST_GAUSS_NEWTON:
        return Choice("gauss-newton", may_become_exact=exact_is_cheap)
    elif exact_is_cheap:
        return Choice("convexified", may_become_exact=True)
    return NAMED["pse" if group.n_slots <= _WIDEST_DENSE else "plse"]


def _plan_bytes(loss: SplitLoss, plan: Plan, options: ModelOptions) -> int:
    if plan.unstructured is not None:
        return _element_bytes(loss, plan.unstructured, loss.n_variables, options)
    parts = zip(loss.groups, plan.groups, strict=True)
    needed = sum(_group_bytes(loss, elements, choice, options) for elements, choice in parts)
    if loss.whole is not None and plan.whole is not None and plan.whole.rule:
        needed += _element_bytes(loss, plan.whole, len(loss.whole.variables), options)
    return needed


def _group_bytes(loss: SplitLoss, elements: Elements, choice: Choice, options: ModelOptions) -> int:
    if not choice.rule:  # An int32 slot per entry; the entries that they share take about as much.
        return 8 * len(elements.group.pairs) * elements.group.n_elements
    sizes = sizes_of(elements, loss, internal=options.method == "auto")
    typical = round(float((sizes.astype(float) ** 2).mean()) ** 0.5)
    return len(sizes) * _element_bytes(loss, choice, typical, options)


def _element_bytes(loss: SplitLoss, choice: Choice, size: int, options: ModelOptions) -> int:
    if choice.kind == "dense":
        return DenseOperator.bytes_needed(1, size, loss.dtype)
    return LimitedMemoryOperator.bytes_needed(1, size, loss.dtype, options.memory)
