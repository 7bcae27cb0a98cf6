"""Seconds from the user's loss to the target, for torch_psqn and for what users would pick instead.

    python benchmarks/race.py [--data FOLDER] [WORKLOAD ...]

torch_psqn runs with its defaults, and its time includes tracing and set-up. Each solver first
solves a toy problem, so that its imports are not timed. The ratio is the best peer's time over
ours. A peer that misses the target counts as the cap, so a ratio marked ">" is a lower bound.
Ceres needs its residuals written in C++, so it is no such peer and has a line of its own.
"""

import argparse
import importlib.util
import json
import math
import signal
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import public_files
import race_ceres
import torch
from race_solvers import PYTORCH_MINIMIZE, SOLVERS, psqn_in_a_loop
from workloads import GENERATED, Workload

from torch_psqn.closure.reuse import shelf

RESULTS = Path(__file__).resolve().parent / "results" / "race.json"
Times = dict[str, float]


class _OutOfTime(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


def seconds(solver: str, work: Workload, cap: float) -> float:
    """Time to the target; infinity where the solver gave up, failed or met the cap."""

    def time_out(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, time_out)
    shelf.clear()  # Or a repeat would not trace.
    start = time.perf_counter()
    try:
        signal.setitimer(signal.ITIMER_REAL, cap)
        if SOLVERS[solver](work):
            return time.perf_counter() - start
    except _OutOfTime:
        pass
    except (RuntimeError, ValueError) as error:
        print(f"  {solver} failed: {str(error)[:100]}")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return math.inf


def median_of(run: Callable[[], float], repeats: int) -> float:
    """A solver that misses the target at its first try gets no other."""
    first = run()
    if math.isinf(first):
        return first
    return statistics.median([first, *(run() for _ in range(repeats - 1))])


def available(solvers: list[str], names: list[str]) -> list[str]:
    """Leave out the optional peers that are not installed, and say so."""
    obstacles: dict[str, str | None] = {}
    if not importlib.util.find_spec("torchmin"):
        obstacles = dict.fromkeys(PYTORCH_MINIMIZE, "it needs pytorch-minimize")
    if "ceres" in solvers and race_ceres.FILES.keys() & names:
        obstacles["ceres"] = race_ceres.build()
    for solver in solvers:
        if obstacles.get(solver):
            print(f"Leaving out {solver}: {obstacles[solver]}")
    return [solver for solver in solvers if not obstacles.get(solver)]


def warm_up(solvers: list[str]) -> None:
    toy = Workload(lambda x: x.cosh().sum(), (torch.ones(2, dtype=torch.float64),), 2.001)
    times = [f"{solver} {seconds(solver, toy, 60):.2f}" for solver in solvers]
    print(f"Threads: {torch.get_num_threads()}. First calls, not counted: {', '.join(times)} s\n")


def speedup(times: Times, cap: float) -> tuple[float, bool] | None:
    """The best peer's time over ours, and whether that is only a lower bound."""
    peers = [value for solver, value in times.items() if solver not in ("psqn", "ceres")]
    if "psqn" not in times or not peers:
        return None
    return min(cap, *peers) / times["psqn"], math.isinf(min(peers))


def shown(ratio: float, is_bound: bool) -> str:
    return f"{'>' * is_bound}{ratio:.1f}"


def print_row(name: str, times: Times, cap: float) -> None:
    cells = ["-" if math.isinf(t) else f"{t:.2f}" for s, t in times.items() if s != "ceres"]
    if ratio := speedup(times, cap):
        cells.append(shown(*ratio))
    print_cells(name, cells)


def print_cells(name: str, cells: list[str]) -> None:
    print(f"{name:16}" + "".join(f"{cell:>14}" for cell in cells), flush=True)


def print_summary(results: dict[str, Times], cap: float) -> None:
    print(f"\n-: target not reached; the cap is {cap:g} s")
    if found := [ratio for times in results.values() if (ratio := speedup(times, cap))]:
        ratios, are_bounds = zip(*found, strict=True)
        mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
        print(f"geometric mean {shown(mean, any(are_bounds))}, worst {shown(*min(found))}")
    for name, times in results.items():
        if "ceres" in times:
            ratio = times.get("psqn", math.nan) / times["ceres"]
            print(f"{name}: Ceres takes {times['ceres']:.2f} s; our time over Ceres' {ratio:.2f}")


def save(results: dict[str, Times], cap: float, path: Path) -> None:
    """JSON has no infinity, so a miss is null."""
    rows = {
        name: {solver: None if math.isinf(value) else value for solver, value in times.items()}
        for name, times in results.items()
    }
    saved = {"cap": cap, "threads": torch.get_num_threads(), "seconds": rows}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(saved, indent=1) + "\n")


def parse_arguments() -> argparse.Namespace:
    known = [*SOLVERS, "ceres"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help="default: all at hand")
    parser.add_argument("--data", type=Path, help="the folder of the public files")
    parser.add_argument(
        "--solvers", type=lambda text: text.split(","), default=known, help=",".join(known)
    )
    parser.add_argument("--loop", action="store_true", help="time PSQN.step, not minimize")
    parser.add_argument("--cap", type=float, default=30, help="seconds for one solve")
    parser.add_argument("--repeats", type=int, default=1, help="take the median of so many runs")
    parser.add_argument("--output", type=Path, default=RESULTS, help="where to save the times")
    arguments = parser.parse_args()
    at_hand = [*GENERATED, *(public_files.NAMES if arguments.data else ())]
    arguments.names = arguments.names or at_hand
    for name in arguments.names:
        if name not in at_hand:
            on_files = ", ".join(public_files.NAMES)
            parser.error(f"no workload {name}: {', '.join(GENERATED)}; with --data, {on_files}")
    for solver in arguments.solvers:
        if solver not in known:
            parser.error(f"no solver {solver}: choose from {', '.join(known)}")
    if not arguments.cap > 0:
        parser.error("--cap must be positive")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    cap, data = arguments.cap, arguments.data
    if arguments.loop:
        SOLVERS["psqn"] = psqn_in_a_loop
    # Loading them all first finds a bad file now, not minutes into the race.
    workloads = {
        name: GENERATED[name]() if name in GENERATED else public_files.load(name, data)
        for name in arguments.names
    }
    solvers = available(arguments.solvers, arguments.names)
    in_python = [solver for solver in solvers if solver in SOLVERS]
    warm_up(in_python)
    print_cells("seconds", [*in_python, "ratio"])
    results = {}
    for name, work in workloads.items():
        runs = {solver: partial(seconds, solver, work, cap) for solver in in_python}
        if "ceres" in solvers and name in race_ceres.FILES:
            file = data / race_ceres.FILES[name]
            runs["ceres"] = partial(race_ceres.seconds, file, work.target, cap)
        results[name] = {solver: median_of(run, arguments.repeats) for solver, run in runs.items()}
        print_row(name, results[name], cap)
        save(results, cap, arguments.output)
    print_summary(results, cap)


if __name__ == "__main__":
    main()
