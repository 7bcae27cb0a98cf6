"""Our sparse factorisation beside rslab, CHOLMOD and MKL's PARDISO, on the workloads' matrices.

    python benchmarks/factorisations.py [--data FOLDER] [WORKLOAD ...]

A time is that of one analysis, five factorisations in float64 and ten solves, as in a short run.
CHOLMOD needs scikit-sparse 0.4, and PARDISO needs pypardiso. A peer that is missing is left out.
"""

import argparse
import importlib
import importlib.util
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import public_files
import scipy.sparse
import torch
from torch import Tensor
from workloads import GENERATED, Workload

from torch_psqn import minimize
from torch_psqn.kernels.sparse import Pattern
from torch_psqn.linear import invertible
from torch_psqn.solver.system import System

GENERATED_NAMES = ("minimal_surface", "beam")
FILE_NAMES = ("manhattan", "garage", "sphere", "cubicle", "ladybug", "bunny")
FACTORS, SOLVES = 5, 10
# Analyses a matrix, and returns how to factor it and how to solve.
Library = Callable[[Pattern, Tensor], tuple[Callable[[], object], Callable[[Tensor], object]]]


def first_matrix(work: Workload) -> tuple[Pattern, Tensor]:
    seen, matrix = [], System.matrix

    def spy(system: System) -> Tensor:
        seen.append((system.model.pattern(), matrix(system)))
        return seen[-1][1].clone()

    with mock.patch.object(System, "matrix", spy):
        minimize(work.loss, work.start, preconditioner="cholesky", max_iter=1)
    pattern, values = seen[-1]
    return pattern, values.index_add(0, pattern.diagonal, values[pattern.diagonal], alpha=1e-6)


def upper_triangle(pattern: Pattern, values: Tensor) -> scipy.sparse.csr_matrix:
    parts = values.numpy(), pattern.indices.numpy(), pattern.indptr.numpy()
    return scipy.sparse.csr_matrix(parts, (pattern.size, pattern.size))


def behind_the_seam(native: bool) -> Library:
    def analyse(pattern: Pattern, values: Tensor):
        factors = invertible(Pattern.from_rows(pattern.indptr, pattern.indices), native, 2**33)
        return lambda: factors.factor(values), factors.solve

    return analyse


def cholmod(pattern: Pattern, values: Tensor):
    lower = upper_triangle(pattern, values).T
    factors = importlib.import_module("sksparse.cholmod").analyze(lower)
    return lambda: factors.cholesky_inplace(lower), lambda r: factors(r.numpy())


def pardiso(pattern: Pattern, values: Tensor):
    upper, nothing = upper_triangle(pattern, values), np.zeros((pattern.size, 1))
    module = importlib.import_module("pypardiso")
    # Each new solver would otherwise search the disk for MKL, on the clock.
    os.environ["PYPARDISO_MKL_RT"] = module.ps.libmkl._name
    solver = module.PyPardisoSolver(mtype=2)

    def run(phase: int, side: np.ndarray = nothing) -> np.ndarray:
        solver.set_phase(phase)
        return solver._call_pardiso(upper, side)  # Its public calls analyse every time.

    run(11)
    return lambda: run(22), lambda r: run(33, r.numpy())


def seconds(library: Library, pattern: Pattern, values: Tensor) -> float:
    upper, ones = upper_triangle(pattern, values), np.ones(pattern.size)
    side = torch.from_numpy(upper @ ones + upper.T @ ones - upper.diagonal())
    start = time.perf_counter()
    factor, solve = library(pattern, values)
    for _ in range(FACTORS):
        factor()
    solutions = [solve(side) for _ in range(SOLVES)]
    elapsed = time.perf_counter() - start
    if not np.allclose(solutions[0], 1, atol=1e-3):
        raise SystemExit("a solution is wrong")
    return elapsed


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help="default: all at hand")
    parser.add_argument("--data", type=Path, help="the folder of the public files")
    arguments = parser.parse_args()
    at_hand = [*GENERATED_NAMES, *(FILE_NAMES if arguments.data else ())]
    if unknown := set(arguments.names) - set(at_hand):
        parser.error(f"no workload {unknown.pop()}: choose from {', '.join(at_hand)}")
    peers = {"rslab": behind_the_seam(native=False)}
    for name, module, library in (
        ("CHOLMOD", "sksparse", cholmod),
        ("PARDISO", "pypardiso", pardiso),
    ):
        if importlib.util.find_spec(module):
            peers[name] = library
        else:
            print(f"Leaving out {name}: it needs {module}")
    warnings.filterwarnings("ignore", "minimize did not converge")
    for library in peers.values():  # For their imports.
        seconds(library, *first_matrix(GENERATED["beam"]()))
    print(f"Threads: {torch.get_num_threads()}. Our seconds, and each peer's time over ours.")
    print(f"{'':16}{'ours':>9}" + "".join(f"{name:>9}" for name in peers))
    for name in arguments.names or at_hand:
        work = GENERATED[name]() if name in GENERATED else public_files.load(name, arguments.data)
        matrix = first_matrix(work)
        ours = seconds(behind_the_seam(native=True), *matrix)
        ratios = "".join(f"{seconds(peer, *matrix) / ours:9.1f}" for peer in peers.values())
        print(f"{name:16}{ours:9.3f}{ratios}", flush=True)


if __name__ == "__main__":
    main()
