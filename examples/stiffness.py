"""Find a hidden stiff disc in a rubber sheet from how the sheet deforms.

Adam learns a stiffness for each cell. Each of its steps solves for the equilibrium under two
loads, and the gradient flows back through that solve.
"""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor

from torch_psqn import minimize

CELLS, NOISE, ROUGHNESS = 20, 2e-4, 3.0


def sheet() -> tuple[Tensor, Tensor]:
    """Return the nodes [n, 2] and the triangles [2, CELLS, CELLS, 3] of the unit square."""
    side = torch.linspace(0, 1, CELLS + 1, dtype=torch.float64)
    at = torch.arange((CELLS + 1) ** 2).view(CELLS + 1, CELLS + 1)
    a, b, c, d = at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]
    halves = [torch.stack(corners, -1) for corners in ((a, b, c), (a, c, d))]
    return torch.cartesian_prod(side, side), torch.stack(halves)


REST, TRIANGLES = sheet()
# The left edge is clamped. The right one is pulled, and in a second experiment also sheared.
IS_FREE, IS_PULLED = REST[:, 0] > 0, REST[:, 0] == 1
LOADS = torch.tensor([[0.5, 0.0], [0.3, 0.15]], dtype=torch.float64) / (CELLS + 1)


def edges(nodes: Tensor) -> Tensor:
    return (nodes[..., TRIANGLES[..., 1:], :] - nodes[..., TRIANGLES[..., :1], :]).mT


def equilibrium(log_stiffness: Tensor, guess: Tensor) -> Tensor:
    """The displacements [loads, nodes, 2] of a neo-Hookean sheet, for a stiffness in each cell."""
    weights, inverse = log_stiffness.exp() * edges(REST).det() / 2, edges(REST).inverse()

    def energy(free: Tensor) -> Tensor:
        x = REST.repeat(len(LOADS), 1, 1)
        x[:, IS_FREE] += free
        F = edges(x) @ inverse
        log_j = F.det().log()
        density = (F.square().sum((-2, -1)) - 2) / 2 - log_j + log_j**2
        return (weights * density).sum() - (LOADS[:, None] * (x - REST)[:, IS_PULLED]).sum()

    return minimize(energy, guess, differentiable=True).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--picture", type=Path, help="where to draw the two fields")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    centres = REST[TRIANGLES].mean((0, 3))
    is_inside = (centres - centres.new_tensor([0.45, 0.6])).norm(dim=-1) < 0.22
    truth = (1 + 2 * is_inside.double()).log()
    shape = torch.zeros_like(REST[IS_FREE]).repeat(len(LOADS), 1, 1)
    with torch.no_grad():
        measured = equilibrium(truth, shape) + NOISE * torch.randn_like(shape)

    field = torch.zeros_like(truth, requires_grad=True)
    adam = torch.optim.Adam([field], lr=0.05, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, arguments.steps)
    start = time.perf_counter()
    for step in range(arguments.steps):
        shape = equilibrium(field, shape.detach())
        error = ((shape - measured) / NOISE).view(len(LOADS), CELLS, CELLS + 1, 2)
        # Differences between neighbours see a stiffness where it is, and so converge sooner.
        misfit = sum(error.diff(dim=axis).square().mean() for axis in (1, 2)) / 4
        variation = sum(field.diff(dim=axis).abs().mean() for axis in (0, 1))
        adam.zero_grad()
        (misfit + ROUGHNESS * variation).backward()
        adam.step()
        schedule.step()
        if step % 25 == 0:
            print(f"step {step:3}: misfit {misfit.item():7.2f} times that of the noise", flush=True)

    found = field.detach().exp()
    print(
        f"Stiffness inside the disc {found[is_inside].mean():.2f} (truly 3), outside "
        f"{found[~is_inside].mean():.2f} (truly 1). Took {time.perf_counter() - start:.1f} s."
    )
    if arguments.picture:
        draw({"True stiffness": truth.exp(), "Recovered": found}, arguments.picture)


def draw(fields: dict[str, Tensor], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 2), fields.items(), strict=True):
        image = axes.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), vmin=0.8, vmax=3.2)
        axes.set_title(title)
    figure.colorbar(image)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
