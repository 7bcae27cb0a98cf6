"""Constrained programs beside IPOPT, and how the cost grows with their size.

    python benchmarks/race_ipopt.py [--data FOLDER] [PROGRAM ...]
    python benchmarks/race_ipopt.py --scaling

Our time is that of a first call: it includes tracing, differentiating and ordering. IPOPT's is its
solve alone, without CasADi's building. Without CasADi, only our side runs.
"""

import argparse
import importlib.util
import math
import multiprocessing
import resource
import statistics
import time
from functools import partial
from pathlib import Path

from constrained_programs import Program, chain, programs, rocket

from torch_psqn import minimize
from torch_psqn.closure.reuse import shelf
from torch_psqn.elements import differentiation

REPEATS = 5


def afresh(program: Program):
    shelf.clear()
    for member in vars(differentiation).values():
        getattr(member, "cache_clear", lambda: None)()
    return minimize(
        program.loss, program.start, constraints=program.constraints, bounds=program.bounds
    )


def ours(program: Program):
    result = afresh(program)
    return result.x, result.nit, result.success


def timed(program: Program, solve, clock) -> tuple[float, int]:
    """The time is infinite unless it ends feasible, at the known optimum."""
    began = clock()
    x, iterations, success = solve()
    seconds = clock() - began
    is_low = float(program.loss(*x)) <= program.optimum + 2e-5 * abs(program.optimum)
    return seconds if success and is_low and program.violation(x) <= 1e-6 else math.inf, iterations


def race(chosen: dict, clock) -> None:
    has_peer, ratios = importlib.util.find_spec("casadi") is not None, []
    print("| Program | Our iterations | Seconds | IPOPT's iterations | Seconds | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, make in chosen.items():
        program = make()
        solvers = [partial(ours, program)]
        if has_peer:
            solvers.append(importlib.import_module("ipopt_peer").build(program))
        rounds = [[timed(program, solve, clock) for solve in solvers] for _ in range(REPEATS)]
        medians = [statistics.median_low(runs) for runs in zip(*rounds, strict=True)]
        cells = [f"{iterations} | {seconds:.3f}" for seconds, iterations in medians]
        if has_peer:
            ratios.append(medians[0][0] / medians[1][0])
        print("|", name, "|", " | ".join(cells), f"| {ratios[-1]:.2f} |" if ratios else "| | | |")
    if ratios:
        print(f"Geometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.2f}")


def cost_of_rocket(steps: int, clock) -> tuple[str, int, float, float]:
    """In a process of its own: the status, iterations, seconds for each, and MB of growth."""
    afresh(chain(50))
    program, before = rocket(steps), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = clock()
    result = afresh(program)
    share = 1 - result.history[0].seconds / result.history[-1].seconds
    seconds = share * (clock() - began) / result.nit
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return result.status, result.nit, seconds, grown / 1024


def scaling(clock) -> None:
    costs = []
    for steps in (2000, 20_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            status, iterations, seconds, memory = pool.apply(cost_of_rocket, (steps, clock))
        costs.append((seconds, memory))
        print(f"{steps} steps: {status}, {iterations} x {1e3 * seconds:.1f} ms, {memory:.0f} MB")
    times, memory = (large / small for small, large in zip(*costs, strict=True))
    print(f"Ten times the steps: {times:.1f} times the time, {memory:.1f} times the memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PROGRAM")
    parser.add_argument("--data", type=Path, help="the folder that holds opf/")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    known = programs(options.data)
    clock = time.process_time if options.cpu_time else time.perf_counter
    if unknown := set(options.names) - set(known):
        parser.error(f"no program {min(unknown)!r} among {', '.join(known)}. Grids need --data.")
    if options.data is not None and not (options.data / "opf").is_dir():
        parser.error(f"{options.data} has no folder opf. docs/constraints.md lists the files.")
    if options.scaling:
        return scaling(clock)
    afresh(chain(50))  # torch sets itself up at its first use.
    race({name: known[name] for name in options.names or known}, clock)


if __name__ == "__main__":
    main()
