"""A clamped neo-Hookean beam droops under its own weight.

The energy is plain PyTorch, and the loop is the one that torch.optim.LBFGS takes.
"""

import itertools
import time

import torch
from torch import Tensor

from torch_psqn import PSQN, partition

LENGTH, CELLS_ALONG, CELLS_ACROSS = 8.0, 48, 6
MU, LAMBDA, WEIGHT = 1.0, 4.0, 0.003


def beam_mesh() -> tuple[Tensor, Tensor]:
    """Return the nodes [n, 3] and tetrahedra [e, 4] of a grid, with six tetrahedra to a cube."""
    along = torch.linspace(0, LENGTH, CELLS_ALONG + 1, dtype=torch.float64)
    across = torch.linspace(0, 1, CELLS_ACROSS + 1, dtype=torch.float64)
    nodes = torch.cartesian_prod(along, across, across)
    number = torch.arange(len(nodes)).view(len(along), len(across), len(across))
    # A tetrahedron is a walk from a cube's first corner to its last, one axis at a time.
    walks = torch.tensor([(0, *steps) for steps in itertools.permutations(number.stride())])
    return nodes, (number[:-1, :-1, :-1].reshape(-1, 1, 1) + walks.cumsum(1)).view(-1, 4)


def edges(nodes: Tensor, tets: Tensor) -> Tensor:
    return (nodes[tets[:, 1:]] - nodes[tets[:, :1]]).mT


def main() -> None:
    rest, tets = beam_mesh()
    free = rest[:, 0] > 0
    volume, inverse = edges(rest, tets).det().abs() / 6, edges(rest, tets).inverse()

    def energy(displacement: Tensor) -> Tensor:
        x = rest.clone()
        x[free] += displacement
        F = edges(x, tets) @ inverse
        log_j = F.det().log()
        elastic = MU / 2 * (F.square().sum((1, 2)) - 3) - MU * log_j + LAMBDA / 2 * log_j**2
        drop = (rest - x)[tets, 2].mean(1)
        return volume @ (elastic - WEIGHT * drop)

    displacement = torch.zeros_like(rest[free], requires_grad=True)
    print(f"A beam of {len(tets):,} tetrahedra. The structure found in its energy:\n")
    print(partition(energy, displacement), end="\n\n", flush=True)

    optimizer = PSQN([displacement], max_iter=200, progress=True)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = energy(displacement)
        loss.backward()
        return loss

    start = time.perf_counter()
    optimizer.step(closure)
    seconds = time.perf_counter() - start

    result = optimizer.result
    assert result is not None
    print(f"\n{result}\n")
    if not result.success:
        raise SystemExit(result.message)
    tip = displacement.detach()[rest[free, 0] == LENGTH].mean(0)
    print(f"The tip of the beam, {LENGTH:g} long, drops by {-tip[2]:.4f}. Took {seconds:.2f} s.")


if __name__ == "__main__":
    main()
