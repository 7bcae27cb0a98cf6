"""Swing a pendulum upright with a motor too weak to lift it, then replan after a gust.

The motion is a constraint, the motor's limit a bound, and the fuel a sum of absolute values.
Usage: python examples/swing_up.py [picture.png]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torch_psqn import PSQN, Constraint

STEPS, SECONDS, GRAVITY, MOTOR = 400, 5.0, 9.8, 6.0


def main() -> None:
    state = torch.zeros(STEPS + 1, 2, dtype=torch.float64, requires_grad=True)  # Angle and speed.
    torque = torch.zeros(STEPS + 1, dtype=torch.float64, requires_grad=True)
    first, last = torch.tensor([[0, 0], [math.pi, 0]], dtype=torch.float64)

    def motion() -> Tensor:
        rates = torch.stack([state[:, 1], torque - GRAVITY * state[:, 0].sin()], 1)
        return state.diff(dim=0) - SECONDS / STEPS * (rates[1:] + rates[:-1]) / 2

    def fuel() -> Tensor:
        return (torque.abs() + 0.1 * torque**2).mean()

    optimizer = PSQN(
        [{"params": [state]}, {"params": [torque], "bounds": (-MOTOR, MOTOR)}],
        constraints=[
            Constraint(motion),
            Constraint(lambda: state[0], first, first),
            Constraint(lambda: state[-1], last, last),
        ],
        max_iter=200,
    )
    figure, (plans, convergence) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for gust in (0.0, 0.2):
        first[1] = gust  # The second step starts from the first one's plan and multipliers.
        optimizer.step(fuel)
        print(optimizer.result, end="\n\n")
        times = torch.linspace(0, SECONDS, STEPS + 1)
        plans.plot(times, torque.detach(), label=f"first speed {gust}")
    assert optimizer.result is not None
    assert optimizer.result.success
    plans.set(xlabel="time", ylabel="torque", title="The motor rests where the loss has its kink")
    plans.legend()
    optimizer.result.plot(convergence)
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "swing_up.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"The picture is in {path}")


if __name__ == "__main__":
    main()
