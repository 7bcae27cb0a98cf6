"""Seconds to the same loss beside Ceres, on five pose graphs and a bundle adjustment.

    python benchmarks/race_ceres.py --data FOLDER [WORKLOAD ...]

Our time includes tracing and ordering, and Ceres's includes building its problem. Neither includes
reading the file. Ceres runs once with each of several settings, and is then timed with its usual
ones and with those that were best on that file. It needs cmake and Debian's libceres-dev.
"""

import argparse
import math
import os
import statistics
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

import public_files
import torch
from workloads import Workload

from torch_psqn import minimize
from torch_psqn.closure.reuse import shelf

SOURCE = Path(__file__).resolve().parent / "ceres"
BUILD = SOURCE.parents[1] / "build" / "ceres"
FILES = {
    "intel": "g2o/intel.g2o",
    "manhattan": "g2o/manhattan.g2o",
    "garage": "g2o/parking-garage.g2o",
    "sphere": "g2o/sphere2500.g2o",
    "cubicle": "g2o/cubicle.g2o",
    "ladybug": "bal/problem-49-7776-pre.txt",
}
# CHOLMOD and the BLAS start threads of their own, whatever Ceres is told.
_ONE_THREAD = {"OMP_THREAD_LIMIT": "1", "OPENBLAS_NUM_THREADS": "1"}


class Settings(NamedTuple):
    """As ceres/driver.h reads them."""

    linear_solver: str
    library: str = "SUITE_SPARSE"
    strategy: str = "damped"
    one_thread: bool = False


def usual_settings(file: Path) -> Settings:
    return Settings("SPARSE_NORMAL_CHOLESKY" if file.suffix == ".g2o" else "DENSE_SCHUR")


def build() -> str | None:
    """Bring the drivers up to date. Return why that failed, or None."""
    try:
        for arguments in (["-S", SOURCE, "-B", BUILD], ["--build", BUILD, "--parallel", "2"]):
            subprocess.run(["cmake", *arguments], check=True, capture_output=True, text=True)
    except FileNotFoundError:
        return "it needs cmake"
    except subprocess.CalledProcessError as error:
        detail = " ".join(error.stderr.split())[:200]
        return f"its drivers did not build (on Debian, install libceres-dev): {detail}"
    return None


def seconds(file: Path, target: float, cap: float, settings: Settings | None = None) -> float:
    """Time to the target on as many threads as torch has, or infinity."""
    *names, one_thread = settings or usual_settings(file)
    driver = BUILD / ("pose_graph" if file.suffix == ".g2o" else "bundle_adjustment")
    command = [driver, file, target, 1 if one_thread else torch.get_num_threads(), cap, *names]
    environment = os.environ | (_ONE_THREAD if one_thread else {})
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    if run.returncode:
        print(f"  Ceres failed: {run.stderr.strip()}")
        return math.inf
    elapsed, loss, _ = map(float, run.stdout.split())
    return elapsed if loss <= target else math.inf


def best_settings(file: Path, target: float, cap: float) -> Settings:
    """Change one setting at a time, and keep a change that makes Ceres faster."""
    best = usual_settings(file)
    least = seconds(file, target, cap, best)
    changes = [{"strategy": "undamped"}, {"strategy": "dogleg"}, {"one_thread": True}]
    if file.suffix == ".g2o":
        changes.append({"library": "EIGEN_SPARSE"})
    else:
        changes += [{"linear_solver": "SPARSE_SCHUR"}, {"linear_solver": "ITERATIVE_SCHUR"}]
    for change in changes:
        settings = best._replace(**change)
        if (taken := seconds(file, target, min(cap, 2 * least), settings)) < least:
            best, least = settings, taken
    return best


def our_seconds(work: Workload) -> float:
    shelf.clear()  # Or a repeat would not trace.
    start = time.perf_counter()
    result = minimize(work.loss, work.start, f_target=work.target, gtol=0)
    elapsed = time.perf_counter() - start
    return elapsed if work.loss(*result.x) <= work.target * (1 + 1e-11) else math.inf


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(FILES))
    parser.add_argument("--data", type=Path, required=True, help="the folder of the public files")
    parser.add_argument("--cap", type=float, default=30, help="seconds for one solve by Ceres")
    parser.add_argument("--repeats", type=int, default=3, help="take the median of so many runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(FILES):
        parser.error(f"no workload {unknown.pop()}: choose from {', '.join(FILES)}")
    if not (arguments.cap > 0 and arguments.repeats > 0):
        parser.error("--cap and --repeats must be positive")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    works = {name: public_files.load(name, arguments.data) for name in arguments.names or FILES}
    if (obstacle := build()) is not None:
        raise SystemExit(f"Ceres cannot run: {obstacle}")
    our_seconds(next(iter(works.values())))  # For the imports.
    print(f"Threads: {torch.get_num_threads()}. Medians of {arguments.repeats}, in seconds.")
    columns = "ours", "Ceres usual", "Ceres best", "over usual", "over best"
    print(" " * 15 + "".join(f"{column:>12}" for column in columns))
    ratios = []
    for name, work in works.items():
        task = arguments.data / FILES[name], work.target, arguments.cap
        settings = best_settings(*task)
        runs = [
            (our_seconds(work), seconds(*task), seconds(*task, settings))
            for _ in range(arguments.repeats)
        ]
        ours, usual, best = map(statistics.median, zip(*runs, strict=True))
        ratios.append((ours / usual, ours / min(usual, best)))
        times = "".join(f"{cell:12.3f}" for cell in (ours, usual, best))
        print(f"{name:15}{times}{ratios[-1][0]:12.2f}{ratios[-1][1]:12.2f}  {settings}", flush=True)
    for label, summary in (("geometric mean", _geometric_mean), ("worst", max)):
        print(f"{label:51}" + "".join(f"{summary(it):12.2f}" for it in zip(*ratios, strict=True)))


def _geometric_mean(ratios: tuple[float, ...]) -> float:
    return math.prod(ratios) ** (1 / len(ratios))


if __name__ == "__main__":
    main()
