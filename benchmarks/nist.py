"""Digits that the defaults get right on NIST's nonlinear regressions, from both starts.

    python benchmarks/nist.py FOLDER

FOLDER holds the 27 .dat files of the NIST Statistical Reference Datasets.
"""

import argparse
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import scipy.optimize
import torch
from torch import Tensor, atan, cos, exp, sin

import torch_psqn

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


def compare(path: Path) -> list[tuple[float, float]]:
    residuals, starts, certified = read(path)
    scores = []
    for number, start in enumerate(starts, 1):
        ours = torch_psqn.minimize(lambda b: (residuals(b) ** 2).sum(), start)
        peer = scipy.optimize.least_squares(lambda b: residuals(torch.tensor(b)).numpy(), start)
        scores.append((digits(ours.x, certified), digits(torch.tensor(peer.x), certified)))
        print(
            f"{path.stem:9} start {number}: {scores[-1][0]:5.1f} digits, {ours.nit:4} iterations, "
            f"{ours.status:10} SciPy {scores[-1][1]:5.1f} digits"
        )
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = [parser.parse_args().folder / f"{name}.dat" for name in MODELS]
    if missing := [path.name for path in paths if not path.is_file()]:
        parser.error(f"the folder lacks {', '.join(missing)}")
    warnings.simplefilter("ignore", RuntimeWarning)
    runs = [score for path in paths for score in compare(path)]
    ours, peer = (sum(score >= 4 for score in scores) for scores in zip(*runs, strict=True))
    print(f"4 digits or more in {len(runs)} runs: torch_psqn {ours}, SciPy's least_squares {peer}")
