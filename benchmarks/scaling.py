"""How cost grows with size, on the minimal surface. Each figure comes from a process of its own.

    python benchmarks/scaling.py [--unknowns 1000000]

First the memory and the time per evaluation at a tenth of the unknowns and at all of them, with
plain autograd's gradient beside them. Then one solve with the defaults. Needs Linux or macOS.
"""

import argparse
import math
import multiprocessing
import resource
import sys
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import torch
from workloads import Workload, minimal_surface

from torch_psqn import minimize, partition
from torch_psqn.operators.assembly import Assembly

Answer = TypeVar("Answer")


def surface(unknowns: int) -> Workload:
    return minimal_surface(round(math.sqrt(unknowns)) + 2)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def load_lazy_imports() -> None:
    toy = surface(16)
    minimize(toy.loss, toy.start)


def best_milliseconds(call: Callable[[], object]) -> float:
    return 1e3 * min(timeit.repeat(call, number=1, repeat=20))


def evaluation_costs(unknowns: int) -> dict[str, float]:
    load_lazy_imports()
    before = peak_megabytes()
    work = surface(unknowns)
    start = time.perf_counter()
    problem = partition(work.loss, work.start)
    partitioning = time.perf_counter() - start
    loss, x = problem._tracker.loss, work.start[0].flatten()
    assembly, curvatures = Assembly(loss, loss.groups), ["exact"] * len(loss.groups)
    return {
        "unknowns": len(x),
        "elements": sum(elements.group.n_elements for elements in loss.groups),
        "partition, ms": 1e3 * partitioning,
        "value, ms": best_milliseconds(lambda: loss.value(x)),
        "gradient, ms": best_milliseconds(lambda: loss.gradient(x)),
        "Hessian, ms": best_milliseconds(lambda: assembly.assemble(loss.extend(x), curvatures)),
        "B·v, ms": best_milliseconds(lambda: assembly.multiply(x)),
        "added peak memory, MB": peak_megabytes() - before,
        # Last, so that its memory is not counted as ours.
        "autograd gradient, ms": best_milliseconds(
            lambda: torch.autograd.functional.vjp(work.loss, work.start)
        ),
    }


def solve(unknowns: int) -> str:
    load_lazy_imports()
    work = surface(unknowns)
    start = time.perf_counter()
    result = minimize(work.loss, work.start)
    seconds = time.perf_counter() - start
    return (
        f"Solve of {work.start[0].numel():,} unknowns: {result.status} at {result.fun:.10g} after "
        f"{result.nit} iterations ({result.method}, {result.preconditioner})\n"
        f"{seconds:.1f} s; peak memory of the whole process {peak_megabytes() / 1e3:.2f} GB"
    )


def in_new_process(function: Callable[[int], Answer], unknowns: int) -> Answer:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, unknowns).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--unknowns", type=int, default=1_000_000, help="of the larger surface")
    unknowns = parser.parse_args().unknowns
    if unknowns < 100:
        parser.error("--unknowns must be at least 100")
    small, large = (in_new_process(evaluation_costs, n) for n in (unknowns // 10, unknowns))
    print(f"{f'threads: {torch.get_num_threads()}':24}{'small':>12}{'large':>12}{'ratio':>8}")
    for name in small:
        digits = 0 if isinstance(small[name], int) else 2
        ratio = large[name] / small[name] if small[name] else math.nan
        print(f"{name:24}{small[name]:12,.{digits}f}{large[name]:12,.{digits}f}{ratio:8.1f}")
    print(flush=True)
    print(in_new_process(solve, unknowns))


if __name__ == "__main__":
    main()
