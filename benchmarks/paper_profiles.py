"""Figures 3 to 6 of the paper, the performance profiles: python benchmarks/paper_profiles.py"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from paper_runs import IMAGES, RESULTS, TORCH_HISTORIES, run, warm_up
from tqdm import tqdm

from torch_psqn import problems

DENSE = ("pbfgs", "psr1", "pse", "pcs")
LIMITED = ("plbfgs", "plsr1", "plse")
METHODS = ("auto", "newton", *DENSE, *LIMITED, "lbfgs-tr", "lsr1-tr", *TORCH_HISTORIES)
FIGURES = {
    3: ("newton", "lbfgs-tr", "lsr1-tr", *TORCH_HISTORIES),
    4: DENSE,
    5: LIMITED,
    6: ("auto", "newton", "psr1", "pse", "plse", "torch-lbfgs-5"),
}

# For each method, its runs in one order of the problems.
Runs = dict[str, list[dict]]


def measure(names: list[str], methods: list[str], n: int, cap: float, workers: int) -> list[dict]:
    context = get_context("spawn")
    with ProcessPoolExecutor(workers, context, warm_up, (methods,)) as pool:
        jobs = [pool.submit(run, name, n, method, cap) for name, method in product(names, methods)]
        return [job.result() for job in tqdm(jobs, disable=None)]


def costs(runs: list[dict], measure: str) -> np.ndarray:
    """Infinite where unsolved. A start that passes the test counts as one iteration."""
    least = 1 if measure == "nit" else 0
    return np.array([max(run[measure], least) if run["solved"] else np.inf for run in runs])


def summarise(runs: Runs) -> None:
    """Prints a Markdown table, and what the best partitioned method left unsolved."""
    peers = [method for method in TORCH_HISTORIES if method in runs]
    columns = ["method", "solved", "out of time", *(f"fewer iterations than {p}" for p in peers)]
    print("|", " | ".join(columns), "|\n|---|" + "--:|" * (len(columns) - 1))
    solved = {method: sum(run["solved"] for run in own) for method, own in runs.items()}
    for method, own in runs.items():
        late = sum(run["status"] == "max_time" for run in own)
        shares = [_share(own, runs[peer]) if peer != method else "" for peer in peers]
        cells = [f"`{method}`", f"{solved[method]} of {len(own)}", str(late), *shares]
        print("|", " | ".join(cells), "|")
    best = max((m for m in runs if m in DENSE + LIMITED), key=solved.get, default=None)
    for method, role in (best, "The best partitioned quasi-Newton method"), ("auto", "The default"):
        if method in runs:
            left = [f"{run['name']} ({run['status']})" for run in runs[method] if not run["solved"]]
            print(f"\n{role}, `{method}`, leaves unsolved: {', '.join(left) or 'none'}.")


def _share(own: list[dict], other: list[dict]) -> str:
    ours, theirs = costs(own, "nit"), costs(other, "nit")
    both = np.isfinite(ours + theirs)
    fewer = (ours < theirs)[both].sum()
    return f"{fewer} of {both.sum()} ({fewer / max(both.sum(), 1):.0%})"


def draw(runs: Runs, title: str, path: Path) -> None:
    """Dolan and Moré's profiles: the share of problems solved within a factor of the best cost."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for ax, measure, label in zip(axes, ("nit", "seconds"), ("iterations", "time"), strict=True):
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
    parser.add_argument("--n", type=int, default=5000)
    parser.add_argument("--cap", type=float, default=3, help="seconds for each run")
    parser.add_argument("--workers", type=int, default=2, help="processes of one thread each")
    parser.add_argument("--results", type=Path, default=RESULTS / "paper_profiles.json")
    parser.add_argument("--images", type=Path, default=IMAGES)
    parser.add_argument("--replot", action="store_true", help="read the results of the last run")
    args = parser.parse_args()
    if not args.replot:
        found = measure(args.problems, args.methods, args.n, args.cap, args.workers)
        args.results.parent.mkdir(parents=True, exist_ok=True)
        args.results.write_text(json.dumps({"n": args.n, "cap": args.cap, "runs": found}))

    saved = json.loads(args.results.read_text())
    runs: Runs = {}
    for found in saved["runs"]:
        runs.setdefault(found["method"], []).append(found)
    count = len({found["name"] for found in saved["runs"]})
    title = f"{count} problems, n = {saved['n']}, at most {saved['cap']:g} s each"
    print(title, end="\n\n")
    summarise(runs)
    args.images.mkdir(parents=True, exist_ok=True)
    for number, methods in FIGURES.items():
        if shown := {method: runs[method] for method in methods if method in runs}:
            draw(shown, title, args.images / f"paper_figure{number}.png")


if __name__ == "__main__":
    main()
