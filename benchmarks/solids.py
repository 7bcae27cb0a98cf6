"""A neo-Hookean cube that sags: `auto` beside Jacobi, and how both its costs grow.

    python benchmarks/solids.py --cells 30 --preconditioners auto jacobi
    python benchmarks/solids.py --cells 69    # a million unknowns, in about 5 GB

Each solve runs to convergence with the other options at their defaults, in a process of its own.
Its time includes tracing, and its peak includes torch and the mesh.
"""

import argparse
import multiprocessing
import resource
import time

from workloads import cube

from torch_psqn import minimize


def solve(cells: int, preconditioner: str) -> None:
    toy, work = cube(2), cube(cells)
    minimize(toy.loss, toy.start)  # For the imports.
    start = time.perf_counter()
    result = minimize(work.loss, work.start, preconditioner=preconditioner)
    elapsed = time.perf_counter() - start
    products = sum(entry.cg_iterations for entry in result.history) / result.nit
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{work.start[0].numel():10,}{result.preconditioner:>16}{result.status:>11}{elapsed:9.2f}"
        f"{result.nit:12}{products:15.1f}{peak:9.2f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cells", type=int, nargs="+", default=[30], help="along each edge")
    parser.add_argument("--preconditioners", nargs="+", default=["auto"])
    arguments = parser.parse_args()
    if min(arguments.cells) < 1:
        parser.error("--cells must be positive")
    print("  unknowns  preconditioner     status  seconds  iterations  products each  peak GB")
    for cells in arguments.cells:
        for preconditioner in arguments.preconditioners:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(solve, (cells, preconditioner))


if __name__ == "__main__":
    main()
