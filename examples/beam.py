"""A clamped neo-Hookean beam droops under its own weight.

The energy is plain PyTorch, and the loop is the one that torch.optim.LBFGS takes.
Usage: python examples/beam.py [picture.png]
"""

import itertools
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from torch_psqn import PSQN, Result, partition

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


def surface(tets: Tensor) -> Tensor:
    """The triangles [f, 3] that belong to one tetrahedron only."""
    faces = tets[:, list(itertools.combinations(range(4), 3))].flatten(0, 1)
    faces, counts = faces.sort().values.unique(dim=0, return_counts=True)
    return faces[counts == 1]


def draw(rest: Tensor, bent: Tensor, faces: Tensor, result: Result, path: Path) -> None:
    figure = plt.figure(figsize=(11, 4.5), layout="constrained")
    beam = figure.add_subplot(1, 2, 1, projection="3d", computed_zorder=False)
    stretch = (bent[faces].diff(dim=1).norm(dim=2) / rest[faces].diff(dim=1).norm(dim=2)).mean(1)
    colours = plt.get_cmap("coolwarm")((0.5 + (stretch - 1) / (stretch - 1).abs().max()).numpy())
    beam.add_collection3d(Poly3DCollection(rest[faces].numpy(), color="0.93"))
    beam.add_collection3d(
        Poly3DCollection(bent[faces].numpy(), facecolors=colours, edgecolors="0.3", linewidths=0.1)
    )
    low = float(bent[:, 2].min())
    beam.set(xlim=(0, LENGTH), ylim=(0, 1), zlim=(low, 1), title="Stretched (red), squeezed (blue)")
    beam.set_box_aspect((LENGTH, 1, 1 - low), zoom=1.15)
    beam.set_axis_off()
    result.plot(figure.add_subplot(1, 2, 2))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"The picture is in {path}", flush=True)
    if sys.stdout.isatty() and figure.canvas.required_interactive_framework:
        plt.show()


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
    bent = rest.index_put((free,), displacement.detach(), accumulate=True)
    draw(rest, bent, surface(tets), result, Path(sys.argv[1] if sys.argv[1:] else "beam.png"))


if __name__ == "__main__":
    main()
