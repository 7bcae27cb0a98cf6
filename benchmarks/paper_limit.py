"""Figure 7 of the paper, on elements that grow with n: python benchmarks/paper_limit.py"""

import argparse
import json
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
from paper_runs import IMAGES, MAX_EVALUATIONS, RESULTS, run, warm_up
from tqdm import tqdm

METHODS = ("lbfgs-tr", "psr1", "plse")
SIZES = tuple(side**2 for side in (6, 25, 50, 75, 100))
MEASURES = {"nit": "iterations", "seconds": "seconds", "nhev": "products B·v", "mib": "memory, MiB"}


def peak_mib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def run_with_memory(n: int, method: str, cap: float) -> dict:
    """Memory is how far the run raises the peak resident size of a new process."""
    warm_up([method])
    before = peak_mib()
    return run("limit", n, method, MAX_EVALUATIONS, cap) | {"mib": peak_mib() - before}


def measure(sizes: list[int], cap: float) -> list[dict]:
    context = get_context("forkserver")
    context.set_forkserver_preload(["torch_psqn", "torch._dynamo", "matplotlib.pyplot"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        cases = list(product(sizes, METHODS))
        return [
            pool.submit(run_with_memory, *case, cap).result() for case in tqdm(cases, disable=None)
        ]


def summarise(runs: list[dict]) -> None:
    largest = max(found["n"] for found in runs)
    print(f"| n = {largest:,} | status |", " | ".join(MEASURES.values()), "|")
    print("|---|---|" + "--:|" * len(MEASURES))
    for found in runs:
        if found["n"] == largest:
            figures = "{nit:,} | {seconds:.2f} | {nhev:,} | {mib:.0f}".format(**found)
            print(f"| `{found['method']}` | {found['status']} | {figures} |")


def draw(runs: list[dict], path: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.6), sharex=True, layout="constrained")
    for ax, (key, label) in zip(axes.flat, MEASURES.items(), strict=True):
        for method in METHODS:
            points = [(found["n"], found[key]) for found in runs if found["method"] == method]
            ax.plot(*zip(*points, strict=True), ".-", label=method)
        if unsolved := [(found["n"], found[key]) for found in runs if not found["solved"]]:
            ax.plot(*zip(*unsolved, strict=True), "kx", label="not solved")
        ax.set(ylabel=label, yscale="linear" if key == "mib" else "log")
        ax.grid(alpha=0.3)
    for ax in axes[1]:
        ax.set_xlabel("n")
    axes[1, 1].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--cap", type=float, default=60, help="seconds for each run")
    parser.add_argument("--results", type=Path, default=RESULTS / "paper_limit.json")
    parser.add_argument("--images", type=Path, default=IMAGES)
    parser.add_argument("--replot", action="store_true", help="read the results of the last run")
    args = parser.parse_args()
    if not args.replot:
        args.results.parent.mkdir(parents=True, exist_ok=True)
        args.results.write_text(json.dumps(measure(args.sizes, args.cap)))
    runs = json.loads(args.results.read_text())
    summarise(runs)
    args.images.mkdir(parents=True, exist_ok=True)
    draw(runs, args.images / "paper_figure7.png")


if __name__ == "__main__":
    main()
