"""Digits and time of the defaults on NIST's nonlinear regressions, from both starts.

    python benchmarks/nist.py FOLDER

FOLDER holds the 27 .dat files of the NIST Statistical Reference Datasets.
"""

import argparse
import math
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import scipy.optimize
import torch
from torch import Tensor, atan, cos, exp, sin

import torch_psqn
from torch_psqn.closure.reuse import shelf
from torch_psqn.elements.differentiation import _remembered as derivatives

Model = Callable[[Tensor, Tensor], Tensor]


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return sum(peaks, b[0] * exp(-b[1] * x))


def _lanczos(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    above = sum(b[k] * x**k for k in range(1, degree + 1))
    return (b[0] + above) / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _enso(b: Tensor, x: Tensor) -> Tensor:
    angle, cycles = 2 * math.pi * x, ((12, 1), (b[3], 4), (b[6], 7))
    return sum((b[k] * cos(angle / p) + b[k + 1] * sin(angle / p) for p, k in cycles), b[0])


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
}


def read(path: Path) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """Return the residual function, the two starts and the certified parameters."""
    head, _, table = path.read_text().rpartition("Data:")
    parameters = _numbers(re.findall(r"^\s*b\d+ =(.*)$", head, re.MULTILINE))
    y, *x = _numbers(table.splitlines()[1:])
    inputs, model = torch.stack(x).squeeze(0), MODELS[path.stem]
    observed = y.log() if path.stem == "Nelson" else y
    return lambda b: model(b, inputs) - observed, parameters[:2], parameters[2]


def _numbers(lines: list[str]) -> Tensor:
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64).T.contiguous()


def digits(found: Tensor, certified: Tensor) -> float:
    return -math.log10(max(float((found / certified - 1).abs().max()), 1e-11))


class Score(NamedTuple):
    digits: float
    rescaled_digits: float  # With each parameter in units of 10⁻¹² to 10¹².
    peer_digits: float
    first: float  # Our time over SciPy's,
    repeat: float  # and that of a second fit.


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return solve(), time.perf_counter() - began


def score(residuals: Callable[[Tensor], Tensor], start: Tensor, certified: Tensor) -> Score:
    def fit(weight: float) -> torch_psqn.Result:
        return torch_psqn.minimize(lambda b: (weight * residuals(b) ** 2).sum(), start)

    shelf.clear()
    derivatives.cache_clear()
    (ours, first), (_, repeat) = _timed(lambda: fit(2.0)), _timed(lambda: fit(3.0))
    peer, seconds = _timed(
        lambda: scipy.optimize.least_squares(lambda b: residuals(torch.tensor(b)).numpy(), start)
    )
    units = 10 ** (24 * torch.rand_like(start) - 12)
    scaled = torch_psqn.minimize(lambda b: (residuals(b * units) ** 2).sum(), start / units)
    found = ours.x, scaled.x * units, torch.tensor(peer.x)
    return Score(*(digits(x, certified) for x in found), first / seconds, repeat / seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = [parser.parse_args().folder / f"{name}.dat" for name in MODELS]
    if missing := [path.name for path in paths if not path.is_file()]:
        parser.error(f"the folder lacks {', '.join(missing)}")
    warnings.simplefilter("ignore", RuntimeWarning)
    torch.manual_seed(0)
    scores = []
    print(f"{'':11}", *(f"{name:>15}" for name in Score._fields))
    for path in paths:
        residuals, starts, certified = read(path)
        for number, start in enumerate(starts, 1):
            scores.append(score(residuals, start, certified))
            print(f"{path.stem:9} {number}", *(f"{value:15.2f}" for value in scores[-1]))
    *found, first, repeat = zip(*scores, strict=True)
    ours, rescaled, peer = (sum(value >= 4 for value in column) for column in found)
    print(f"4 digits or more in {len(scores)} runs: {ours}, rescaled {rescaled}, SciPy {peer}")
    print(f"Median time over SciPy's: {median(first):.2f}, and {median(repeat):.2f} for a repeat")
