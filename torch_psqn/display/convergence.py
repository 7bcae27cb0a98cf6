"""The picture of `result.plot()`."""

from typing import TYPE_CHECKING

import numpy as np

from .axes import axes_or_new
from .report import counted
from .result_report import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 50


def plot_convergence(result: Summary, ax: "Axes | None") -> "Axes":
    ax = axes_or_new(ax)
    nit, fun, grad_norm, radius, accepted = (
        np.array([getattr(entry, name) for entry in result.history], float)
        for name in ("nit", "fun", "grad_norm", "radius", "accepted")
    )
    # The loss itself may be negative, or level out far above zero.
    lowest = fun[np.isfinite(fun)].min(initial=np.inf)
    with np.errstate(invalid="ignore"):
        curves = {
            "loss above its lowest": fun - lowest,
            "gradient norm": grad_norm,
            "radius": radius,
        }
    if result.multipliers:  # An infeasible point may well be lower than the solution.
        del curves["loss above its lowest"]
        curves["loss away from its last"] = np.abs(fun - fun[-1])
        curves["violation"] = np.array([entry.violation for entry in result.history])
    ax.set_yscale("log")
    for label, values in curves.items():
        shown = np.where(np.isfinite(values) & (values > 0), values, np.nan)
        style = ":" if label == "radius" else ".-" if len(nit) <= _MOST_MARKERS else "-"
        ax.plot(nit, shown, style, label=label)
    if not accepted.all():
        ax.plot(nit[accepted == 0], radius[accepted == 0], "kx", ms=4, label="rejected step")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlabel("iteration")
    ax.set_title(
        f"{result.method}: {result.status} after {counted(result.nit, 'iteration')}, "
        f"loss {result.fun:.6g}"
    )
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
