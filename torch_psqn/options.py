"""The options of `minimize` and `PSQN`, checked."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .operators.backend_choice import BACKENDS
from .operators.selection import INITIAL_MATRICES, METHODS
from .solver.protocols import Tolerances

PRECONDITIONERS = ("auto", "none", "jacobi", "block-jacobi", "cholesky", "multigrid")
DEFAULT_MEMORY_BUDGET = 2 * 2**30
_CHOICES = {
    "method": METHODS,
    "initial": INITIAL_MATRICES,
    "preconditioner": PRECONDITIONERS,
    "backend": BACKENDS,
    "region": ("auto", "single", "element"),
}
_LEAST_INTEGER = {"max_iter": 0, "max_eval": 1, "memory": 1, "history_size": 1, "memory_budget": 1}


@dataclass(frozen=True)
class Options:
    method: str
    max_iter: int
    max_eval: int | None
    max_time: float | None
    gtol: float | None
    gatol: float | None
    f_target: float | None
    memory: int
    initial: str
    preconditioner: str
    backend: str
    memory_budget: int
    progress: bool
    tolerance_grad: float | None = None
    tolerance_change: float | None = None
    region: str = "auto"
    ctol: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Pick the options out of `given`, and check them."""
        names = (field.name for field in fields(cls) if field.name in given)
        return cls(**{name: checked(name, given[name]) for name in names})

    @property
    def design(self) -> tuple[object, ...]:
        """The options that shape the model, which cannot change in the course of a run."""
        model = self.method, self.memory, self.initial, self.memory_budget
        return *model, self.preconditioner, self.backend, self.region

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(*(getattr(self, name) for name in Tolerances._fields))

    @property
    def is_quasi_newton(self) -> bool:
        return self.method not in ("auto", "newton", "gauss-newton")


def suggestion(word: object, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def refuse_unknown(caller: str, unknown: Collection[str], known: Collection[str]) -> None:
    for name in unknown:
        raise TypeError(
            f"{caller} has no option {name!r}.{suggestion(name, known)} "
            f"Its options are: {', '.join(known)}."
        )


def check_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a Result, not {callback!r}")


def checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        return _choice(name, value)
    if name == "progress":
        return bool(value)
    if value is None and name not in ("max_iter", "memory", "memory_budget"):
        return None
    if hasattr(value, "item") and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if name.startswith("tolerance_") and float(value) < 0:  # How LBFGS's tests are turned off.
        return None
    least = -math.inf if name == "f_target" else _LEAST_INTEGER.get(name, 0)
    if not float(value) >= least:
        raise ValueError(f"{name} must be a number of at least {least}, not {value!r}")
    if name not in _LEAST_INTEGER:
        return float(value)
    value = min(float(value), 2.0**62)
    if value != int(value):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def _choice(name: str, value: Any) -> str:
    if name == "preconditioner":
        value = "none" if value is None else str(value).replace("_", "-")
    if not isinstance(value, str) or value not in _CHOICES[name]:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, _CHOICES[name]))}, not {value!r}."
            f"{suggestion(value, _CHOICES[name])}"
        )
    return str(value)
