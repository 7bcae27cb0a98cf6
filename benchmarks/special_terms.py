"""Decompositions, long sums, lookups, likelihoods and wide windows.

    python benchmarks/special_terms.py

Solids are timed against the neo-Hookean one on the same mesh, and the others against torch's
LBFGS, to within 1e-6 of the minimum. Every time includes partitioning and differentiating.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.distributions import NegativeBinomial
from workloads import F64, beam

from torch_psqn import Result, StructureWarning, minimize
from torch_psqn.closure.reuse import shelf
from torch_psqn.elements import differentiation

CAP_SECONDS = 4.0
Loss = Callable[[Tensor], Tensor]


def ogden(strain: Tensor) -> Tensor:
    squares, log_j = torch.linalg.eigvalsh(strain.mT @ strain), strain.det().log()
    return ((squares**0.65).sum(1) - 3) / 1.3 - log_j + 2 * log_j**2


def corotated(strain: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(strain)
    return (strain - left @ right).square().sum((1, 2)) + 2 * (strain.det() - 1) ** 2


def _noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=F64)


def _grid(size: int) -> Tensor:
    axis = torch.linspace(-1, 1, size, dtype=F64)
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)[None]


def _picture(grid: Tensor) -> Tensor:
    x, y = grid[:, None].unbind(-1)
    return 0.5 + 0.2 * (7 * x).sin() * (6 * y).cos() + 0.25 * (4 * (0.4 - x**2 - y**2)).tanh()


def rmse(n: int = 5000) -> tuple[Loss, Tensor]:
    seen = torch.linspace(0, 20, n, dtype=F64).sin() + 0.2 * _noise(n)

    def loss(u: Tensor) -> Tensor:
        return torch.cat([u + 0.1 * u**3 - seen, 300 * u.diff(n=2)]).square().mean().sqrt()

    return loss, torch.zeros_like(seen)


def registration(size: int = 96) -> tuple[Loss, Tensor]:
    grid = _grid(size)
    moving, fixed = _picture(grid), _picture(grid + 0.05 * (3 * grid.flip(-1)).sin())

    def loss(flow: Tensor) -> Tensor:
        warped = F.grid_sample(moving, grid + flow, "bicubic", "border", align_corners=True)
        roughness = flow.diff(dim=1).square().sum() + flow.diff(dim=2).square().sum()
        return (warped - fixed).square().sum() + 50 * roughness

    return loss, torch.zeros_like(grid)


def counts(n: int = 3000) -> tuple[Loss, Tensor]:
    seen = (2 + torch.linspace(0, 30, n, dtype=F64).sin() + 0.5 * _noise(n)).exp().round()

    def loss(p: Tensor) -> Tensor:
        fit = NegativeBinomial(p[0].exp(), logits=p[1:] - p[0]).log_prob(seen).sum()
        return 1e4 * p[1:].diff(n=2).square().sum() - fit

    return loss, torch.zeros(n + 1, dtype=F64)


def ssim(size: int = 64, width: int = 11) -> tuple[Loss, Tensor]:
    clean = _picture(_grid(size))
    noisy = clean + 0.1 * _noise(*clean.shape)
    bell = (-torch.linspace(-2.4, 2.4, width, dtype=F64).square()).softmax(0)

    def mean(image: Tensor) -> Tensor:
        image = F.pad(image, [width // 2] * 4, "reflect")
        return F.conv2d(F.conv2d(image, bell.view(1, 1, 1, -1)), bell.view(1, 1, -1, 1))

    def loss(u: Tensor) -> Tensor:
        a, b = mean(u), mean(clean)
        spread = mean(u**2 + clean**2) - a**2 - b**2
        above = (2 * a * b + 1e-4) * (2 * (mean(u * clean) - a * b) + 9e-4)
        similarity = above / ((a**2 + b**2 + 1e-4) * (spread + 9e-4))
        return (1 - similarity).mean() / 2 + F.mse_loss(u, noisy)

    return loss, noisy


def ours(loss: Loss, start: Tensor, **options: float) -> tuple[float, Result]:
    """The best of three runs, none of which profits from the one before."""
    seconds = []
    for _ in range(3):
        forget_analyses()
        began = time.perf_counter()
        result = minimize(loss, start, **options)
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def forget_analyses() -> None:
    shelf.clear()
    differentiation._remembered.cache_clear()


def lbfgs(loss: Loss, start: Tensor, target: float) -> float:
    x, began = start.clone().requires_grad_(), time.perf_counter()
    options = {"history_size": 10, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS([x], max_iter=10**6, line_search_fn="strong_wolfe", **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        if value <= target or time.perf_counter() - began > CAP_SECONDS:
            raise TimeoutError
        return value

    with suppress(TimeoutError):
        optimizer.step(closure)
    return time.perf_counter() - began


def main() -> None:
    warnings.simplefilter("ignore", StructureWarning)
    plain = beam()
    base = ours(plain.loss, *plain.start)[0]
    for density in (ogden, corotated):
        solid = beam(density=density)
        seconds, result = ours(solid.loss, *solid.start)
        print(
            f"{density.__name__:13}{seconds:6.3f} s, {result.nit:3} iterations, {result.status}; "
            f"{seconds / base:.2f} times the neo-Hookean solid's {base:.3f} s"
        )
    for case in (rmse, registration, counts, ssim):
        loss, start = case()
        best = minimize(loss, start).fun
        target = best + 1e-6 * abs(best)
        seconds, result = ours(loss, start, f_target=target)
        peer = lbfgs(loss, start, target)
        if peer < CAP_SECONDS:
            peer = min(peer, *(lbfgs(loss, start, target) for _ in range(2)))
        print(
            f"{case.__name__:13}{seconds:6.3f} s, {result.nit:3} iterations, {result.status}; "
            f"LBFGS takes {'over ' * (peer > CAP_SECONDS)}{peer / seconds:.1f} times as long"
        )


if __name__ == "__main__":
    main()
