"""The command line: `python -m torch_psqn check`."""

import argparse
import sys

import torch

from .check.installation import describe, devices, passes_self_checks
from .check.trials import run_trials

_SMALLEST = 100


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m torch_psqn")
    check = parser.add_subparsers(dest="command", required=True).add_parser(
        "check", help="test the installation, and time each device against the CPU"
    )
    check.add_argument(
        "--size", type=int, default=50_000, help="unknowns in each problem (default: %(default)s)"
    )
    check.add_argument(
        "--device", action="append", help="such as cuda:1; may be repeated (default: all)"
    )
    options = parser.parse_args(arguments)
    if options.size < _SMALLEST:
        check.error(f"--size must be at least {_SMALLEST}, not {options.size}")
    chosen = []
    for name in ["cpu", *(options.device or devices())]:
        try:
            probe = torch.zeros(1, device=name)
            probe.item()
        except Exception as error:  # torch raises several kinds for a missing device.
            check.error(f"cannot use the device {name}: {str(error).splitlines()[0]}")
        if probe.device not in chosen:
            chosen.append(probe.device)

    describe()
    verdicts = [*map(passes_self_checks, chosen), run_trials(chosen, options.size)]
    print("\nAll checks passed." if all(verdicts) else "\nSome checks FAILED: see above.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
