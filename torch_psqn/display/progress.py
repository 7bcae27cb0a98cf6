"""The bar of `progress=True`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(is_shown: bool, total: int) -> Iterator[Callable[[float, float, float], None]]:
    """Yield a function to call after each iteration, with the loss, gradient norm and radius."""
    if not is_shown:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="PSQN") as bar:

        def show(loss: float, grad_norm: float, radius: float) -> None:
            text = f"loss={loss:.8g}, grad_norm={grad_norm:.2e}, radius={radius:.2e}"
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield show
