"""What gradients through a solve, repeated solves and covariances cost.

    python benchmarks/sensitivity.py FOLDER [backward] [repeats] [deviations] [covariances]

FOLDER holds the public files that docs/benchmarks.md lists. The peer for covariances is GTSAM
(`pip install gtsam`). Each time is the least of --rounds runs.
"""

import argparse
import inspect
import math
import re
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import nist
import numpy as np
import public_files
import scipy.optimize
import torch
from torch import Tensor
from workloads import Workload

from torch_psqn import minimize, partition
from torch_psqn.closure import reuse, tracking
from torch_psqn.closure.calling import Closure
from torch_psqn.kernels.sparse import Pattern
from torch_psqn.operators.assembly import Assembly

# What is learnt: a stiffness for each tetrahedron, and a weight for each edge.
LEARNT = {"bunny": "volume", "manhattan": "tau"}
clock = time.perf_counter


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = clock()
    returned = call()
    return clock() - start, returned


def fastest(call: Callable[[], Any], rounds: int) -> tuple[float, Any]:
    return min((timed(call) for _ in range(rounds)), key=lambda run: run[0])


@contextmanager
def seconds_in(*functions: tuple[Any, str]) -> Iterator[list[float]]:
    """A list of one number: the time spent so far inside any of the (owner, name) functions."""
    total, depth = [0.0], [0]

    def watched(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            depth[0] += 1
            seconds, returned = timed(lambda: function(*args, **kwargs))
            depth[0] -= 1
            total[0] += 0 if depth[0] else seconds
            return returned

        return call

    with ExitStack() as patches:
        for owner, name in functions:
            patches.enter_context(mock.patch.object(owner, name, watched(getattr(owner, name))))
        yield total


def learning(name: str, folder: Path) -> tuple[Workload, Tensor]:
    work = public_files.load(name, folder)
    return work, inspect.getclosurevars(work.loss).nonlocals[LEARNT[name]].requires_grad_()


def backward(folder: Path, rounds: int) -> None:
    print("Seconds. `prepare` is what differentiable=True adds to the call of minimize.")
    for name in LEARNT:
        work, weights = learning(name, folder)
        runs = [_one_gradient(work, weights) for _ in range(rounds + 1)]
        solve, prepare, pull_back = map(min, zip(*runs[1:], strict=True))
        print(
            f"  {name:10} solve {solve:.3f}, prepare {prepare:.3f}, backward {pull_back:.3f}: "
            f"backward / solve {pull_back / solve:.2f}, both / solve "
            f"{(prepare + pull_back) / solve:.2f}",
            flush=True,
        )


def _one_gradient(work: Workload, weights: Tensor) -> tuple[float, float, float]:
    with seconds_in((inspect.getmodule(minimize), "differentiable_solution")) as preparing:
        both, result = timed(lambda: minimize(work.loss, work.start, differentiable=True))
    points = result.x[0][:, :2]
    spread = (points - points.mean(0)).square().mean()  # It does not depend on a gauge.
    return both - preparing[0], preparing[0], timed(lambda: torch.autograd.grad(spread, weights))[0]


def repeats(folder: Path, rounds: int) -> None:
    print("Shares of a solve: finding the structure, and running the loss to record and check it.")
    finding = (reuse.Loan, "split"), (Assembly, "__init__"), (Pattern, "remember")
    running = (Closure, "record"), (tracking.Tracker, "_agrees")
    for name in LEARNT:
        work, weights = learning(name, folder)
        reuse.shelf.clear()
        runs = []
        for _ in range(rounds + 1):
            weights.detach().mul_(1 + 0.01 * torch.rand_like(weights))
            with seconds_in(*finding) as found, seconds_in(*running) as ran:
                seconds, _ = timed(lambda w=work: minimize(w.loss, w.start))
            runs.append((seconds, found[0] / seconds, ran[0] / seconds))
        shares = "{:.3f} s, {:.1%} finding, {:.1%} running".format
        print(f"  {name:10} first {shares(*runs[0])}; again {shares(*min(runs[1:]))}", flush=True)
    ratios = [_repeated_fit(folder / "nist" / f"{name}.dat", rounds) for name in nist.MODELS]
    print(f"  NIST, our time over SciPy's least_squares: median {statistics.median(ratios):.2f}")


def _repeated_fit(path: Path, rounds: int) -> float:
    residuals, starts, _ = nist.read(path)
    ours, peer, fit = [], [], scipy.optimize.least_squares
    for _ in range(rounds + 1):
        noise = 1e-6 * torch.randn_like(residuals(starts[1]))

        def shifted(b: Tensor, noise: Tensor = noise) -> Tensor:
            return residuals(b) - noise

        ours.append(timed(lambda: minimize(lambda b: shifted(b).square().sum(), starts[1]))[0])
        peer.append(timed(lambda: fit(lambda b: shifted(torch.from_numpy(b)), starts[1]))[0])
    return min(ours[1:]) / min(peer[1:])


def deviations(folder: Path, _: int) -> None:
    scores = sorted((_digits(folder / "nist" / f"{name}.dat"), name) for name in nist.MODELS)
    worst = ", ".join(f"{name} {digits:.1f}" for digits, name in scores[:3])
    print(
        f"Digits of NIST's {len(scores)} sets of certified standard deviations, at worst: {worst}"
    )


def _digits(path: Path) -> float:
    residuals, starts, _ = nist.read(path)
    certified = re.findall(r"^\s*b\d+ =.* (\S+)\s*$", path.read_text(), re.MULTILINE)

    def loss(b: Tensor) -> Tensor:
        return residuals(b).square().sum()

    x = minimize(loss, starts[1]).x
    found = partition(loss, x).covariance(x, kind="least-squares").diagonal().sqrt()
    return nist.digits(found, x.new_tensor(list(map(float, certified))))


def covariances(folder: Path, rounds: int) -> None:
    """GTSAM's own cost, so that the two answers can be compared."""
    try:
        import gtsam
    except ImportError:
        raise SystemExit("The covariances need their peer: pip install gtsam") from None
    path, (start,) = folder / "g2o/manhattan.g2o", public_files.load("manhattan", folder).start
    graph, _ = gtsam.readG2o(str(path), False)
    loss = _between_factors([graph.at(number) for number in range(graph.size())])
    graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), gtsam.noiseModel.Unit.Create(3)))
    poses = minimize(loss, minimize(public_files.load("manhattan", folder).loss, start).x).x
    values = gtsam.Values()
    for number, pose in enumerate(poses.tolist()):
        values.insert(number, gtsam.Pose2(*pose))

    def by_peer() -> Tensor:
        marginals = gtsam.Marginals(graph, values)
        return torch.tensor(np.array([marginals.marginalCovariance(k) for k in range(len(poses))]))

    def by_us() -> Tensor:
        blocks = torch.arange(poses.numel()).view(-1, 3)
        return partition(loss, poses).covariance(poses, blocks, "least-squares")

    (ours, found), (peer, expected) = fastest(by_us, rounds), fastest(by_peer, rounds)
    # GTSAM takes the noise as known, and gives each covariance in its pose's own frame.
    frames = _frames(poses[:, 2])
    found = frames.mT @ found @ frames * (3 * graph.size() - poses.numel()) / loss(poses)
    error = ((found - expected).norm(dim=(1, 2)) / expected.norm(dim=(1, 2))).max()
    print(
        f"{len(poses):,} pose covariances of manhattan: {ours:.3f} s with partitioning, GTSAM "
        f"{peer:.3f} s, ratio {ours / peer:.2f}. They differ by at most {error:.1e}."
    )


def _frames(heading: Tensor) -> Tensor:
    c, s, zero = heading.cos(), heading.sin(), torch.zeros_like(heading)
    return torch.stack([c, -s, zero, s, c, zero, zero, zero, zero + 1], 1).view(-1, 3, 3)


def _between_factors(factors: list[Any]) -> Callable[[Tensor], Tensor]:
    i, j = torch.tensor([factor.keys() for factor in factors]).T
    moves = [factor.measured() for factor in factors]
    measured = torch.tensor(np.array([[move.x(), move.y(), move.theta()] for move in moves]))
    whitening = torch.tensor(np.array([factor.noiseModel().R() for factor in factors]))
    undo = _frames(measured[:, 2]).mT

    def loss(poses: Tensor) -> Tensor:
        moved = _frames(poses[i, 2]).mT @ (poses[j] - poses[i])[..., None]
        x, y, turn = (undo @ (moved - measured[..., None]))[..., 0].unbind(1)
        half = (torch.remainder(turn + math.pi, 2 * math.pi) - math.pi) / 2
        cot = 1 - half**2 / 3 - half**4 / 45  # half / tan(half), in the logarithm of SE(2)
        error = torch.stack([cot * x + half * y, cot * y - half * x, 2 * half], 1)
        return (whitening @ error[..., None]).square().sum() + poses[0].square().sum()

    return loss


if __name__ == "__main__":
    parts = {part.__name__: part for part in (backward, repeats, deviations, covariances)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    torch.manual_seed(0)
    for name in arguments.parts or parts:
        parts[name](arguments.folder, arguments.rounds)
