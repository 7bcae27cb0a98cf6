"""matplotlib is optional, so it is imported only when something is drawn."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plot() needs matplotlib. Install it with `pip install matplotlib`, or with "
            '`pip install ".[plot]"` in a checkout of torch_psqn.'
        ) from error
    return plt.subplots(figsize=(7.5, 4.5), layout="compressed")[1]
