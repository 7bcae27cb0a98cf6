"""The comparison of methods in the paper's section 7.1: python benchmarks/paper_profiles.py"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from paper_runs import IMAGES, PEER, RESULTS, WITH_RESETS, run, warm_up
from scipy.stats import gmean
from tqdm import tqdm

from torch_psqn import problems

DENSE = ("pbfgs", WITH_RESETS, "psr1", "pse", "pcs")
METHODS = ("auto", "newton", *DENSE, "plbfgs", "plsr1", "plse", "lbfgs-tr", "lsr1-tr", PEER)
FIGURES = {4: DENSE, 6: ("auto", "newton", "psr1", "pse", "plse", PEER)}

# For each method, its runs in one order of the problems.
Runs = dict[str, list[dict]]


def measure(args: argparse.Namespace) -> list[dict]:
    cases = [
        (name, args.n, method, args.max_iter, args.cap)
        for name, method in product(args.problems, args.methods)
    ]
    with ProcessPoolExecutor(args.workers, get_context("spawn"), warm_up, (args.methods,)) as pool:
        jobs = [pool.submit(run, *case) for case in cases]
        return [job.result() for job in tqdm(jobs, disable=None)]


def costs(runs: list[dict], measure: str) -> np.ndarray:
    """Infinite where unsolved. A start that passes the test counts as one iteration."""
    least = 1 if measure == "nit" else 0
    return np.array([max(run[measure], least) if run["solved"] else np.inf for run in runs])


def summarise(runs: Runs, max_iter: int) -> None:
    """The means are geometric. In them an unsolved problem costs twice `max_iter` iterations."""
    print(f"| method | solved | mean iterations | mean ms | fewer iterations than `{PEER}` |")
    print("|---|" + "--:|" * 4)
    for method, own in runs.items():
        iterations = gmean(np.minimum(costs(own, "nit"), 2 * max_iter))
        cells = [
            str(sum(run["solved"] for run in own)),
            f"{iterations:.1f}",
            f"{1000 * gmean([max(run['seconds'], 1e-3) for run in own]):.0f}",
            _share(own, runs[PEER]) if PEER in runs and method != PEER else "",
        ]
        print(f"| `{method}` |", " | ".join(cells), "|")
    for method in runs.keys() & {"auto", "pse"}:
        left = [f"{run['name']} ({run['status']})" for run in runs[method] if not run["solved"]]
        print(f"\n`{method}` leaves unsolved: {', '.join(left) or 'none'}.")


def _share(own: list[dict], other: list[dict]) -> str:
    ours, theirs = costs(own, "nit"), costs(other, "nit")
    both = np.isfinite(ours + theirs)
    fewer = (ours < theirs)[both].sum()
    return f"{fewer} of {both.sum()}"


def draw(runs: Runs, title: str, path: Path) -> None:
    """Dolan and Moré's profiles: the share of problems solved within a factor of the best cost."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for ax, measure, label in zip(
        axes, ("nit", "seconds"), ("iterations", "CPU time"), strict=True
    ):
        table = np.array([costs(own, measure) for own in runs.values()])
        with np.errstate(invalid="ignore"):
            ratios = table / table.min(0)
        end = 2 * ratios[np.isfinite(ratios)].max(initial=1)
        for place, (method, own) in enumerate(zip(runs, ratios, strict=True)):
            factors = np.r_[1, np.sort(own[np.isfinite(own)]), end]
            shares = (own <= factors[:, None]).mean(1)
            ax.step(factors, shares, ("-", "--")[place % 2], where="post", label=method)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(1, end), ylim=(0, 1.02), xlabel=f"{label}, as a multiple of the best")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("share of problems solved")
    axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", default=problems.NAMES, choices=problems.NAMES, metavar="NAME"
    )
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS, metavar="METHOD")
    parser.add_argument("--n", type=int, default=100)
    parser.add_argument("--max-iter", type=int, default=500)
    parser.add_argument("--cap", type=float, default=40, help="seconds for each run")
    parser.add_argument("--workers", type=int, default=2, help="processes of one thread each")
    parser.add_argument("--results", type=Path, default=RESULTS / "paper_profiles.json")
    parser.add_argument("--images", type=Path, default=IMAGES)
    parser.add_argument("--replot", action="store_true", help="read the results of the last run")
    args = parser.parse_args()
    if not args.replot:
        saved = {"n": args.n, "max_iter": args.max_iter, "runs": measure(args)}
        args.results.parent.mkdir(parents=True, exist_ok=True)
        args.results.write_text(json.dumps(saved))

    saved = json.loads(args.results.read_text())
    runs: Runs = {}
    for found in saved["runs"]:
        runs.setdefault(found["method"], []).append(found)
    count = len({found["name"] for found in saved["runs"]})
    title = f"{count} problems, n = {saved['n']}, at most {saved['max_iter']:,} iterations"
    print(title, end="\n\n")
    summarise(runs, saved["max_iter"])
    args.images.mkdir(parents=True, exist_ok=True)
    for number, methods in FIGURES.items():
        if shown := {method: runs[method] for method in methods if method in runs}:
            draw(shown, title, args.images / f"paper_figure{number}.png")


if __name__ == "__main__":
    main()
