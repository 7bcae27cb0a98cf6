"""What each safeguard of the trust-region solver is worth: the paper's problems without it."""

import argparse
import warnings
from contextlib import nullcontext
from statistics import geometric_mean
from unittest.mock import patch

from torch_psqn import minimize, problems

_SOLVER = "torch_psqn.solver"
WITHOUT = {
    "nothing": nullcontext(),
    "bending": patch(f"{_SOLVER}.bending.Bending.bend", return_value=None),
    "longer steps": patch(f"{_SOLVER}.line_search._EXTENSIONS", 0),
    "backtracking": patch(f"{_SOLVER}.line_search._BACKTRACKS", 0),
    "flat variables": patch(f"{_SOLVER}.scaling._FLAT_REACH", float("inf")),
    "convex stand-ins": patch(f"{_SOLVER}.switching.Switching.retreats_from", return_value=False),
    "damping by element": patch(f"{_SOLVER}.element_damping._TIGHT", float("inf")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--max-iter", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [problems.get(name, args.size) for name in problems.NAMES]
    print(f"{'Without':20} solved  iterations, geometric mean")
    for name, switched_off in WITHOUT.items():
        with switched_off:
            results = [minimize(case.loss, case.x0, max_iter=args.max_iter) for case in cases]
        solved, mean = sum(r.success for r in results), geometric_mean(r.nit or 1 for r in results)
        print(f"{name:20} {solved:6} {mean:11.1f}", flush=True)
