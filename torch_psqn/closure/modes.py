"""Keep the caller's autograd, autocast and TF32 modes away from the solver."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from ..devices import full_precision

Function = Callable[..., Any]


@contextmanager
def solver_modes() -> Iterator[Callable[[Function], Function]]:
    """Yield a wrapper that gives a function of the caller's its own grad mode back."""
    had_grad = torch.is_grad_enabled()

    def as_caller(function: Function) -> Function:
        def call(*args: Any) -> Any:
            with torch.set_grad_enabled(had_grad):
                return function(*args)

        return call

    with ExitStack() as modes:
        modes.enter_context(torch.inference_mode(False))
        modes.enter_context(torch.no_grad())
        modes.enter_context(full_precision())
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                modes.enter_context(torch.autocast(device, enabled=False))
        yield as_caller
