"""What `print(result)` says."""

from collections import Counter
from typing import Any

from .report import Report

# A `Result`, which lies a layer above this one.
Summary = Any


def result_report(result: Summary) -> Report:
    """Figures go by the names of their fields."""
    counts = {name: f"{getattr(result, name):,}" for name in ("nit", "nfev", "njev", "nhev")}
    figures = {"fun": f"{result.fun:.10g}", "grad_norm": f"{result.grad_norm:.3g}"}
    if result.multipliers:
        figures["violation"] = f"{result.violation:.3g}"
    figures |= counts
    if result.history:
        figures["seconds"] = f"{result.history[-1].seconds:.3g}"
    models = ", ".join(
        name if count == 1 else f"{name} ({count} groups)"
        for name, count in Counter(result.models).items()
    )
    return Report(
        f"Result: {result.status} (success={result.success})",
        [list(figures), list(figures.values())],
        [
            result.message,
            f"Method: {result.method}. Models: {models or 'none'}. "
            f"Preconditioner: {result.preconditioner}.",
        ],
        numeric=range(len(figures)),
    )
