"""Losses with no elements against torch's LBFGS: python benchmarks/dense.py [name ...]

Both optimizers get the same options. The time includes our attempt at a partition.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_psqn import PSQN, StructureWarning

Fit = tuple[nn.Module, Callable[[], Tensor]]
ITERATIONS_PER_STEP = 20


def regression(width: int) -> Fit:
    inputs = torch.randn(4 * width, 16)
    targets = inputs[:, :3].sum(1, keepdim=True).sin()
    layers = nn.Linear(16, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    network = nn.Sequential(*layers, nn.Linear(width, 1))
    return network, lambda: nn.functional.mse_loss(network(inputs), targets)


def poisson(width: int) -> Fit:
    """A physics-informed network for -u" = π² sin(πx) with u(±1) = 0, in float64."""
    x = torch.linspace(-1, 1, 128, dtype=torch.float64)[:, None].requires_grad_()
    hidden = [layer for n in (1, width, width) for layer in (nn.Linear(n, width), nn.Tanh())]
    network = nn.Sequential(*hidden, nn.Linear(width, 1)).double()
    source = math.pi**2 * (math.pi * x.detach()).sin()

    def loss() -> Tensor:
        u = network(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (curvature + source).square().mean() + u[[0, -1]].square().mean()

    return network, loss


# The fit, and the pairs that are asked for.
CASES = {
    "narrow": (partial(regression, 64), 5),
    "wide": (partial(regression, 256), 5),
    "pinn": (partial(poisson, 32), 5),
    "pinn-100": (partial(poisson, 32), 100),
}


def train(kind: type, name: str, steps: int, clock: Callable[[], float]) -> tuple[float, ...]:
    """Return the seconds, the evaluations and the final loss."""
    torch.manual_seed(0)
    build, pairs = CASES[name]
    network, loss_of = build()
    optimizer = kind(
        network.parameters(),
        max_iter=ITERATIONS_PER_STEP,
        max_eval=10 * ITERATIONS_PER_STEP,
        history_size=pairs,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    evaluations = 0

    def closure() -> Tensor:
        nonlocal evaluations
        evaluations += 1
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    began = clock()
    for _ in range(steps):
        optimizer.step(closure)
    return clock() - began, evaluations, loss_of().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", default=list(CASES))
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter
    warnings.simplefilter("ignore", StructureWarning)
    kinds = PSQN, torch.optim.LBFGS
    print(f"{args.steps * ITERATIONS_PER_STEP} iterations; each cell is PSQN / LBFGS\n")
    print("| case | pairs | seconds | evaluations | loss | time over LBFGS's |\n|---|" + "--:|" * 5)
    for name in args.names:
        for kind in kinds:  # Keeps imports out of the timings.
            train(kind, name, 1, clock)
        runs = [[train(k, name, args.steps, clock) for k in kinds] for _ in range(args.repeats)]
        ours, peer = map(min, zip(*runs, strict=True))
        forms = "{:.2f} / {:.2f}", "{} / {}", "{:.1e} / {:.1e}"
        cells = [form.format(*pair) for form, *pair in zip(forms, ours, peer, strict=True)]
        print(f"| {name} | {CASES[name][1]} |", " | ".join(cells), f"| {ours[0] / peer[0]:.2f} |")


if __name__ == "__main__":
    main()
