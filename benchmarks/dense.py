"""A loss with no elements, a small network, against torch's LBFGS: python benchmarks/dense.py"""

import time
import warnings

import torch
from torch import Tensor, nn

from torch_psqn import PSQN, StructureWarning

STEPS, ITERATIONS_PER_STEP, PAIRS = 20, 20, 5


def train(kind: type[torch.optim.Optimizer], width: int) -> tuple[float, float]:
    """Return the seconds and the final loss."""
    torch.manual_seed(0)
    inputs = torch.randn(4 * width, 16)
    targets = inputs[:, :3].sum(1, keepdim=True).sin()
    layers = nn.Linear(16, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    network = nn.Sequential(*layers, nn.Linear(width, 1))
    options = {"max_iter": ITERATIONS_PER_STEP, "history_size": PAIRS, "tolerance_change": 0}
    optimizer = kind(network.parameters(), line_search_fn="strong_wolfe", **options)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(network(inputs), targets)
        loss.backward()
        return loss

    began = time.perf_counter()
    for _ in range(STEPS):
        optimizer.step(closure)
    return time.perf_counter() - began, closure().item()


if __name__ == "__main__":
    warnings.simplefilter("ignore", StructureWarning)
    print(f"{STEPS * ITERATIONS_PER_STEP} iterations, {PAIRS} pairs, float32")
    for width in (64, 256):
        (ours, our_loss), (peer, peer_loss) = train(PSQN, width), train(torch.optim.LBFGS, width)
        print(
            f"width {width}: PSQN {ours:.2f} s (loss {our_loss:.1e}), "
            f"LBFGS {peer:.2f} s (loss {peer_loss:.1e}); our time over LBFGS's {ours / peer:.1f}"
        )
