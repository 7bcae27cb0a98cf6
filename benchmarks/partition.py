"""Time and peak memory of `partition`: python benchmarks/partition.py [case ...]

Each case runs in a process of its own, so that the peak is its own. The peak includes torch itself
and the case's data. The time includes the check of the partition against the loss.
"""

import multiprocessing
import resource
import sys
import time

import torch
from workloads import GENERATED, Workload, beam

from torch_psqn import partition


def python_loop(n_terms: int = 5000) -> Workload:
    def loss(x: torch.Tensor) -> torch.Tensor:
        return sum(100 * (x[k + 1] - x[k] ** 2) ** 2 + (1 - x[k]) ** 2 for k in range(n_terms))

    return Workload(loss, (torch.linspace(-1, 1, n_terms + 1, dtype=torch.float64),), 0.0)


CASES = {
    **GENERATED,
    "million_tetrahedra": lambda: beam(267, 25),
    "python_loop": python_loop,
}


def measure(name: str) -> None:
    work = CASES[name]()
    wall, cpu = time.perf_counter(), time.process_time()
    problem = partition(work.loss, work.start)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    stats = problem.stats
    print(
        f"{name:20}{stats.n_variables:11,}{stats.n_elements:11,}{stats.n_groups:8}"
        f"{wall:9.2f}{cpu:9.2f}{peak:9.2f}",
        flush=True,
    )


def main() -> None:
    names = sys.argv[1:] or list(CASES)
    if unknown := set(names) - set(CASES):
        sys.exit(f"unknown cases {sorted(unknown)}; choose from {list(CASES)}")
    print(f"{'case':20}  variables   elements  groups   wall s    CPU s  peak GB", flush=True)
    for name in names:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{name} failed")


if __name__ == "__main__":
    main()
