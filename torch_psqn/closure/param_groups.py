"""Read an optimizer's parameter groups as one problem."""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ..options import Options, checked, suggestion
from ..solver.bounds import Box
from ..structure.record.torch_internals import storage_address
from .limits import box_of, limits_of
from .variables import Variables, check_dtype

Groups = list[dict[str, Any]]
# Renewing a history costs the square of its length, and LBFGS users ask for 100 pairs.
_LONGEST_MAPPED_HISTORY = 20
UNGROUPED = ("constraints", "callback", "process_group", "global_indices")


def admit(groups: Groups, defaults: dict[str, Any]) -> None:
    """Check the newest group, by itself and against the others."""
    group = groups[-1]
    for name in group.keys() - defaults.keys() - {"params", "param_names"}:
        if name in UNGROUPED:
            raise TypeError(f"{name} cannot differ by parameter group. Give it to PSQN itself.")
        # Users and schedulers keep notes in groups, so only near misses count as mistakes.
        if not name.endswith("_lr") and (hint := suggestion(name, defaults)):
            raise TypeError(f"a parameter group has the unknown option {name!r}.{hint}")
    for parameter in group["params"]:
        check_dtype(parameter, "a parameter")
    checked("lr", group["lr"])
    limits_of(group["bounds"], group["params"])
    options_of(groups)
    if parameters := [parameter for group in groups for parameter in group["params"]]:
        Variables(parameters)


def options_of(groups: Groups) -> Options:
    first, *others = map(_options_of_group, groups)
    for other in others:
        for name, value in asdict(other).items():
            if value != getattr(first, name):
                raise ValueError(
                    f"the parameter groups conflict in the option {name}: {getattr(first, name)!r} "
                    f"and {value!r}. All groups are solved together, and only `bounds` may differ "
                    "between them. Give the option to PSQN itself."
                )
    return first


def _options_of_group(group: dict[str, Any]) -> Options:
    if group["line_search_fn"] not in (None, "strong_wolfe"):
        raise ValueError(
            f"line_search_fn must be None or 'strong_wolfe', not {group['line_search_fn']!r}. "
            "PSQN needs neither: leave it out."
        )
    if group["maximize"]:
        raise ValueError("PSQN only minimises. Leave out `maximize`, and negate the loss instead.")
    memory = group["memory"]
    if memory is None:
        memory = checked("history_size", group["history_size"]) or 5
        if group["method"] == "auto":
            memory = min(memory, _LONGEST_MAPPED_HISTORY)
    options = Options.of({**group, "memory": memory})
    # The start of a step takes one evaluation, and LBFGS moves even then.
    return replace(options, max_eval=2) if options.max_eval == 1 else options


def trainable(groups: Groups) -> list[Tensor]:
    """Each parameter once, without the frozen and the empty ones."""
    found = {id(p): p for group in groups for p in group["params"] if p.requires_grad and p.numel()}
    if not found:
        raise ValueError(
            "no parameter requires grad, so there is nothing to optimise. Call .requires_grad_() "
            "on those that may change."
        )
    for parameter in found.values():
        check_dtype(parameter, "a parameter")
    _refuse_overlap(list(found.values()))
    return list(found.values())


def _refuse_overlap(parameters: list[Tensor]) -> None:
    """Two variables in one place of memory cannot move apart. Views side by side are fine."""
    by_storage: dict[int, list[Tensor]] = {}
    for parameter in parameters:
        by_storage.setdefault(storage_address(parameter), []).append(parameter)
    for views in by_storage.values():
        first = views[0]
        if len(views) == 1 and first.is_contiguous():
            continue
        size = first.untyped_storage().nbytes() // min(view.element_size() for view in views)
        used = torch.zeros(size, dtype=torch.bool, device="cpu")
        for view in views:
            used.as_strided(view.shape, view.stride(), view.storage_offset()).fill_(True)
        if int(used.count_nonzero()) < sum(view.numel() for view in views):
            raise ValueError(
                "entries of the parameters overlap in memory. To share a parameter, use the same "
                "tensor in both places; otherwise .clone() it."
            )


def box_of_groups(groups: Groups, variables: Variables) -> Box | None:
    limits: dict[int, tuple[Tensor, Tensor]] = {}
    for group in groups:
        pairs = limits_of(group["bounds"], group["params"]) or []
        limits.update(zip(map(id, group["params"]), pairs, strict=False))
    return box_of([limits.get(id(tensor)) for tensor in variables.given], variables)
