"""Thousands of independent peak fits in one loss, against a loop over SciPy's least_squares."""

import argparse
import time

import numpy as np
import scipy.optimize
import torch

import torch_psqn
from torch_psqn.closure.reuse import shelf


def peak(p, t, exp):
    return p[..., :1] * exp(-0.5 * ((t - p[..., 1:2]) / p[..., 2:3]) ** 2) + p[..., 3:]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    count, random = parser.parse_args().count, np.random.default_rng(0)
    truth = random.normal(size=(count, 4)) * [0.7, 0.5, 0.25, 0.3]
    truth[:, ::2] = np.exp(truth[:, ::2]) * [1, 0.6]
    t, start = np.linspace(-3, 3, 40), np.array([1.0, 0, 1, 0])
    y = peak(truth, t, np.exp) + 0.02 * random.normal(size=(count, len(t)))
    times, data = torch.from_numpy(t), torch.from_numpy(y)

    seconds, x0 = [], np.tile(start, (count, 1))
    for _ in range(3):
        shelf.clear()  # Or a repeat would not trace.
        began = time.perf_counter()
        result = torch_psqn.minimize(
            lambda p: (peak(p, times, torch.exp) - data).square().sum(), x0
        )
        seconds.append(time.perf_counter() - began)
    ours = np.median(seconds)
    print(f"torch_psqn: {result.status} at {result.fun:.2f} in {ours:.3f} s")

    began = time.perf_counter()
    fits = (
        scipy.optimize.least_squares(lambda p, row: peak(p, t, np.exp) - row, start, args=(row,))
        for row in y
    )
    total, peer = 2 * sum(fit.cost for fit in fits), time.perf_counter() - began
    print(f"SciPy: {total:.2f} in {peer:.1f} s, which is {peer / ours:.0f} times as long")
