"""Draw the times that race.py saved: python benchmarks/race_plot.py"""

import argparse
import json
import math
from pathlib import Path

from matplotlib.figure import Figure
from race import RESULTS, speedup

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "race.png"
# Label, marker and a colour of Okabe and Ito, which colour-blind readers can tell apart.
STYLES = {
    "psqn": ("torch_psqn", "o", "#0072B2"),
    "torch-lbfgs": ("torch.optim.LBFGS", "s", "#D55E00"),
    "scipy-lbfgsb": ("SciPy L-BFGS-B", "D", "#E69F00"),
    "newton-cg": ("pytorch-minimize newton-cg", "^", "#009E73"),
    "trust-ncg": ("pytorch-minimize trust-ncg", "v", "#CC79A7"),
    "ceres": ("Ceres (C++)", "x", "#000000"),
}
# On the logarithmic axis, each solver's misses have a column this factor right of the last.
MISS_SPACING = 1.3


def draw(results: dict[str, dict[str, float]], cap: float, threads: int) -> Figure:
    names = sorted(results, key=lambda name: results[name].get("psqn", math.inf))
    figure = Figure(figsize=(8, 1.5 + 0.27 * len(names)), layout="constrained")
    axes = figure.subplots()
    edge = cap
    for solver, (label, marker, colour) in STYLES.items():
        times = {row: results[n][solver] for row, n in enumerate(names) if solver in results[n]}
        if not times:
            continue
        if math.inf in times.values():
            edge *= MISS_SPACING
        places = [min(value, edge) for value in times.values()]
        size = 70 if solver == "psqn" else 28
        axes.scatter(places, list(times), size, colour, marker=marker, label=label, zorder=3)
    edge *= MISS_SPACING
    axes.axvspan(cap, edge, color="0.92")
    axes.text(math.sqrt(cap * edge), -0.7, f"not within {cap:g} s", ha="center", va="bottom")
    axes.set_xscale("log")
    axes.set_xlim(right=edge)
    ticks = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
    axes.set_xticks([tick for tick in ticks if axes.get_xlim()[0] < tick <= cap])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.set_xlabel(f"seconds to the target, set-up included (CPU threads: {threads})")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(color="0.85", linewidth=0.6)

    beside = axes.secondary_yaxis("right")
    ratios = [speedup(results[name], cap) for name in names]
    labels = [f"{'>' * r[1]}{r[0]:.3g}\N{MULTIPLICATION SIGN}" if r else "" for r in ratios]
    beside.set_yticks(range(len(names)), labels)
    beside.set_ylabel("best Python peer / ours")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    parser.add_argument("--output", type=Path, default=PICTURE)
    arguments = parser.parse_args()
    try:
        saved = json.loads(arguments.results.read_text())
        results = {
            name: {solver: value or math.inf for solver, value in times.items()}
            for name, times in saved["seconds"].items()
        }
    except (OSError, ValueError, KeyError) as error:
        raise SystemExit(f"No results in {arguments.results} ({error}). Run race.py.") from None
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    draw(results, saved["cap"], saved["threads"]).savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
