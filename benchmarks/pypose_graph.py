"""A pose graph with `pypose.Parameter`: PSQN against each of PyPose's own solvers on the CPU.

    python benchmarks/pypose_graph.py [--poses 300]

All minimise the same squared errors, from the same odometry, to within 1e-6 of the lowest loss.
PyPose's sparse solver needs CUDA and the `bae` package, so it does not take part.
"""

import argparse
import math
import time

import pypose as pp
import torch
from pypose.optim.solver import PINV, Cholesky
from pypose.optim.strategy import TrustRegion

from torch_psqn import PSQN

F64 = torch.float64


class PoseGraph(torch.nn.Module):
    """A helix, with loop closures from each lap to the next."""

    def __init__(self, n_poses, lap=30):
        super().__init__()
        torch.manual_seed(0)
        k = torch.arange(n_poses)
        turn = k.to(F64) * 2 * math.pi / lap
        zero = torch.zeros_like(turn)
        place = [5 * turn.cos(), 5 * turn.sin(), 0.1 * turn]
        truth = pp.SE3(torch.stack([*place, zero, zero, (turn / 2).sin(), (turn / 2).cos()], 1))
        self.i, self.j = torch.cat([k[:-1], k[:-lap]]), torch.cat([k[1:], k[lap:]])
        noise = pp.randn_SE3(len(self.i), sigma=(0.03, 0.01), dtype=F64)
        self.measured = truth[self.i].Inv() @ truth[self.j] @ noise
        for pose in range(1, n_poses):
            truth[pose] = truth[pose - 1] @ self.measured[pose - 1]
        self.poses = pp.Parameter(truth)

    def forward(self):
        relative = self.poses[self.i].Inv() @ self.poses[self.j]
        return (self.measured.Inv() @ relative).Log().tensor()

    def loss(self):
        return self().square().sum()


def run_psqn(graph):
    optimizer = PSQN(graph.parameters(), max_iter=1000)

    def closure():
        optimizer.zero_grad()
        loss = graph.loss()
        loss.backward()
        return loss

    began = time.perf_counter()
    optimizer.step(closure)
    assert optimizer.result.success
    return time.perf_counter() - began, optimizer.result.nit


def run_pypose(make, graph, target, cap):
    optimizer, steps, began = make(graph), 0, time.perf_counter()
    while graph.loss() > target:
        if time.perf_counter() - began > cap:
            return math.inf, steps
        optimizer.step(())
        steps += 1
    return time.perf_counter() - began, steps


PEERS = {
    "LM, Cholesky": lambda graph: pp.optim.LM(graph, solver=Cholesky()),
    # The settings of PyPose's own example of a pose graph.
    "LM, trust region": lambda graph: pp.optim.LM(
        graph, solver=Cholesky(), strategy=TrustRegion(radius=1e4), min=1e-6
    ),
    "Gauss-Newton": lambda graph: pp.optim.GN(graph, solver=PINV()),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", type=int, default=300)
    parser.add_argument("--cap", type=float, default=30, help="seconds for each of PyPose's")
    options = parser.parse_args()
    graph = PoseGraph(options.poses)
    ours, iterations = run_psqn(graph)
    best = graph.loss().item()
    print(f"{options.poses} poses, loss {best:.9g}\n")
    print("| Solver | Seconds | Iterations | Over PSQN |\n|---|---|---|---|")
    print(f"| PSQN, tracing included | {ours:.2f} | {iterations} | 1 |")
    for name, make in PEERS.items():
        seconds, steps = run_pypose(make, PoseGraph(options.poses), best * (1 + 1e-6), options.cap)
        above = "> " if math.isinf(seconds) else ""
        seconds = options.cap if above else seconds
        print(f"| {name} | {above}{seconds:.2f} | {steps} | {above}{seconds / ours:.1f} |")


if __name__ == "__main__":
    main()
