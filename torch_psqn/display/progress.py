"""The bar of `progress=True`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Fits 80 columns. It gives no time left, as a run seldom uses all its iterations.
_FORMAT = "{n_fmt}/{total_fmt} |{bar}| {elapsed}{postfix}"
# Takes the loss, the gradient norm, the radius and, with constraints, the violation.
Show = Callable[[float, float, float, float | None], None]


@contextmanager
def progress_bar(is_shown: bool, total: int) -> Iterator[Show]:
    """Yield a function to call after each iteration."""
    if not is_shown:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, bar_format=_FORMAT, miniters=1) as bar:

        def show(loss: float, grad_norm: float, radius: float, violation: float | None) -> None:
            last = f"radius={radius:.1e}" if violation is None else f"violation={violation:.1e}"
            text = f"loss={loss:.7g}, grad_norm={grad_norm:.1e}, {last}"
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield show
        # Stopping early is the aim, but tqdm would show it as a failure.
        bar.total = bar.n
        bar.leave = bar.n > 0
