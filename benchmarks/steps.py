"""What a repeated `step` costs in closure calls, and whether memory stays flat.

    python benchmarks/steps.py

The problem is a small neo-Hookean beam whose load changes before every step.
"""

import argparse
import gc
import logging
import math
import time
import warnings
from pathlib import Path

import torch
from workloads import beam

from torch_psqn import PSQN, StructureWarning

SPARE_CALLS = 2


class Loop:
    """`style` says what the closure does beside computing the loss."""

    def __init__(self, style, **options):
        self.work, self.style = beam(12, 2), style
        self.u = self.work.start[0].requires_grad_()
        self.optimizer = PSQN([self.u], **options)
        self.load = torch.zeros(3, dtype=torch.float64)
        self.calls = self.steps = 0

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        energy = self.work.loss(self.u)
        if self.style == "logs a part of the loss":
            energy.item()
        loss = energy - (self.u * self.load).sum()
        if self.style != "returns the loss":
            loss.backward()
        if self.style == "logs the loss":
            loss.item()
        return loss

    def step(self):
        """Return the iterations and the closure calls of one load step."""
        self.steps += 1
        self.load[1] = 2e-5 * math.sin(self.steps / 20)
        nit, calls = self.optimizer.result.nit if self.optimizer.result else 0, self.calls
        self.optimizer.step(self.closure)
        return self.optimizer.result.nit - nit, self.calls - calls


class PartitionCounter(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += record.getMessage().startswith("partitioned")


def count_calls():
    """Print a table of twenty load steps, and return whether all kept to the limit."""
    counter, log = PartitionCounter(), logging.getLogger("torch_psqn")
    log.addHandler(counter)
    log.setLevel(logging.INFO)
    print("| The closure | Partitions | Iterations | Closure calls |\n|---|---|---|---|")
    worst = 0
    for style in ("returns the loss", "calls backward", "logs the loss", "logs a part of the loss"):
        counter.count, loop = 0, Loop(style, max_iter=100)
        loop.step()
        iterations, calls = zip(*(loop.step() for _ in range(20)), strict=True)
        beyond = max(c - i for c, i in zip(calls, iterations, strict=True))
        print(f"| {style} | {counter.count} | {sum(iterations)} | {sum(calls)} |")
        worst = max(worst, beyond)
    log.setLevel(logging.NOTSET)
    return worst <= SPARE_CALLS


def resident_mib():
    """Linux only."""
    gc.collect()
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def watch_memory(steps):
    marks = [steps // 10, steps // 2, steps]
    print(f"\n| Method | {' | '.join(f'MiB after {mark:,}' for mark in marks)} | ms a step |")
    print("|---|---|---|---|---|")
    for method in ("auto", "plse"):
        loop, sizes, began = (
            Loop("calls backward", method=method, max_iter=1),
            [],
            time.perf_counter(),
        )
        for mark in marks:
            while loop.steps < mark:
                loop.step()
            sizes.append(f"{resident_mib():.1f}")
        each = 1000 * (time.perf_counter() - began) / steps
        print(f"| {method} | {' | '.join(sizes)} | {each:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=2000, help="steps of the memory test")
    steps = parser.parse_args().steps
    warnings.simplefilter("error", StructureWarning)
    is_within_limit = count_calls()
    watch_memory(steps)
    if not is_within_limit:
        raise SystemExit(f"a step took more than {SPARE_CALLS} closure calls beyond its iterations")


if __name__ == "__main__":
    main()
