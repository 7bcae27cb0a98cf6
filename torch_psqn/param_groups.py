"""Read an optimizer's parameter groups as one problem."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from .box import box_of, limits_of, plain
from .options import Options, suggestion
from .solver.bounds import Box
from .variables import Variables, check_dtype

Groups = list[dict[str, Any]]
# Renewing a history costs the square of its length, and LBFGS users ask for 100 pairs.
_LONGEST_MAPPED_HISTORY = 20


def admit(groups: Groups, defaults: dict[str, Any]) -> None:
    """Check the newest group, by itself and against the others."""
    group = groups[-1]
    for name in group.keys() - defaults.keys() - {"params", "param_names"}:
        if hint := suggestion(name, defaults):
            raise TypeError(f"a parameter group has the unknown option {name!r}.{hint}")
    for parameter in group["params"]:
        check_dtype(parameter, "a parameter")
    group["bounds"] = plain(group["bounds"])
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
    memory = group["memory"]
    if memory is None:
        memory = 5 if group["history_size"] is None else group["history_size"]
        if group["method"] == "auto":
            memory = min(memory, _LONGEST_MAPPED_HISTORY)
    return Options.of({**group, "memory": memory})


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
    return list(found.values())


def box_of_groups(groups: Groups, variables: Variables) -> Box | None:
    limits = {}
    for group in groups:
        pairs = limits_of(group["bounds"], group["params"]) or []
        limits.update(zip(map(id, group["params"]), pairs, strict=False))
    return box_of([limits.get(id(tensor)) for tensor in variables.tensors], variables)
