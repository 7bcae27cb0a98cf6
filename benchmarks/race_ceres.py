"""Ceres as a peer on bundle adjustment: build the driver in ceres/, and run it."""

import math
import subprocess
from pathlib import Path

import torch

SOURCE = Path(__file__).resolve().parent / "ceres"
BUILD = SOURCE.parents[1] / "build" / "ceres"
SCENES = {"ladybug": "bal/problem-49-7776-pre.txt"}


def build() -> str | None:
    """Bring the driver up to date. Return why that failed, or None."""
    try:
        for arguments in (["-S", SOURCE, "-B", BUILD], ["--build", BUILD]):
            subprocess.run(["cmake", *arguments], check=True, capture_output=True, text=True)
    except FileNotFoundError:
        return "it needs cmake"
    except subprocess.CalledProcessError as error:
        detail = " ".join(error.stderr.split())[:200]
        return f"its driver did not build (on Debian, install libceres-dev): {detail}"
    return None


def seconds(scene: Path, target: float, cap: float) -> float:
    """Time to the target on as many threads as torch has, or infinity. Reading does not count."""
    command = [BUILD / "bundle_adjustment", scene, target, torch.get_num_threads(), cap]
    run = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if run.returncode:
        print(f"  ceres failed: {run.stderr.strip()}")
        return math.inf
    elapsed, cost = map(float, run.stdout.split())
    return elapsed if cost <= target else math.inf
