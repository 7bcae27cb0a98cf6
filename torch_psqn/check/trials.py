"""Generated problems, solved on each device and timed against the CPU."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import widest_float
from ..functional import minimize
from ..result import Result

Loss = Callable[[Tensor], Tensor]
Spaced = Callable[[float, float, int], Tensor]  # torch.linspace, on the device and dtype.
_WARM_UP_SIZE = 400
_ROW = "{:<9}{:<10}{:<9}{:<11}{:>6}{:>10}  {:<19}{:>9}{:>11}"


def _string(size: int, spaced: Spaced) -> tuple[Loss, Tensor]:
    """So ill-conditioned that it needs a factorisation."""

    def loss(u: Tensor) -> Tensor:
        return (1 + (pad(u, (1, 1)).diff() * len(u)) ** 2).sqrt().mean() + u.mean()

    return loss, spaced(0, 0, size)


def _grid(dimensions: int, size: int, spaced: Spaced) -> tuple[Loss, Tensor]:
    """Diffusion with a reaction, held at 0 on the boundary."""
    side = round(size ** (1 / dimensions))
    source = 50 * spaced(0, 7, side).sin()

    def loss(u: Tensor) -> Tensor:
        padded = pad(u, (1, 1) * dimensions)
        bending = sum(padded.diff(dim=axis).square().sum() for axis in range(dimensions))
        return side**2 / 2 * bending + (u.cosh() - source * u).sum()

    return loss, source.new_zeros((side,) * dimensions)


def _fits(size: int, spaced: Spaced) -> tuple[Loss, Tensor]:
    """Independent decay curves of three parameters each."""
    t, rates = spaced(0, 4, 16), spaced(0.5, 2, size // 3)[:, None]
    seen = 2 * (-rates * t).exp() + 0.5 + 0.01 * (1000 * rates * t).sin()

    def loss(p: Tensor) -> Tensor:
        return (p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:] - seen).square().sum()

    return loss, t.new_ones(size // 3, 3)


_PROBLEMS: dict[str, Callable[[int, Spaced], tuple[Loss, Tensor]]] = {
    "string": _string,
    "sheet": partial(_grid, 2),
    "solid": partial(_grid, 3),
    "fits": _fits,
}


def run_trials(devices: list[torch.device], size: int) -> bool:
    """Print a table. `devices` starts with the CPU. Return whether all agree with it."""
    has_float64 = all(widest_float(device) == torch.float64 for device in devices)
    dtype = torch.float64 if has_float64 else torch.float32
    print(f"\nAbout {size:,} unknowns. Seconds are of one whole `minimize`, after a small one.")
    headings = "problem device dtype status steps products preconditioner seconds speed-up"
    print(_ROW.format(*headings.split()))
    has_passed = True
    for name, problem in _PROBLEMS.items():
        on_cpu: tuple[Result, float] | None = None
        for device in devices:
            spaced = partial(torch.linspace, dtype=dtype, device=device)
            try:
                minimize(*problem(min(size, _WARM_UP_SIZE), spaced))
                result, seconds = _timed(*problem(size, spaced))
            except Exception as error:  # The other rows are still worth having.
                print(f"{name:<9}{device!s:<10}FAILED: {type(error).__name__}: {error}")
                has_passed = False
                continue
            on_cpu = (result, seconds) if device.type == "cpu" else on_cpu
            counts = result.status, result.nit, result.nhev, result.preconditioner
            times = f"{seconds:.3f}", f"{on_cpu[1] / seconds:.2f}" if on_cpu else ""
            precision = str(dtype).removeprefix("torch.")
            print(_ROW.format(name, str(device), precision, *counts, *times), flush=True)
            has_passed &= on_cpu is not None and _is_right(result, on_cpu[0], dtype)
    return has_passed


def _timed(loss: Loss, start: Tensor) -> tuple[Result, float]:
    start.sum().item()  # A read waits for all that is queued on the device.
    began = time.perf_counter()
    result = minimize(loss, start)
    result.x.sum().item()
    return result, time.perf_counter() - began


def _is_right(result: Result, on_cpu: Result, dtype: torch.dtype) -> bool:
    if not result.success:
        print(f"  FAILED: {result.message}")
    elif not math.isclose(result.fun, on_cpu.fun, rel_tol=torch.finfo(dtype).eps ** 0.5):
        print(f"  FAILED: the loss is {result.fun:.12g}, and {on_cpu.fun:.12g} on the CPU")
    else:
        return True
    return False
