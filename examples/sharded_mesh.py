"""A soap film on a wire, with the triangles of its mesh shared among the ranks.

torchrun --nproc-per-node 2 examples/sharded_mesh.py
"""

import argparse

import torch
import torch.distributed as dist

from torch_psqn import PSQN


def strip_of_triangles(side, rank, n_ranks):
    """This rank's rows of a grid of side x side nodes. No rank builds the whole mesh."""
    rows = torch.arange(side - 1).tensor_split(n_ranks)[rank]
    corner = (side * rows[:, None] + torch.arange(side - 1)).view(-1, 1, 1)
    return (corner + torch.tensor([[0, 1, side], [side + 1, side, 1]])).view(-1, 3)


def film(side, rank, n_ranks):
    """The heights of all inner nodes, and the area of this rank's strip as their function."""
    axis = torch.linspace(0, 2 * torch.pi, side, dtype=torch.float64)
    wire = 0.15 * (axis.sin()[:, None] + axis.cos())
    triangles, spacing = strip_of_triangles(side, rank, n_ranks), 1 / (side - 1)

    def area(inner):
        height = wire.clone()
        height[1:-1, 1:-1] = inner
        corners = height.view(-1)[triangles]
        slopes = (corners[:, 1:] - corners[:, :1]) / spacing
        return spacing**2 / 2 * (1 + slopes.square().sum(1)).sqrt().sum()

    return wire[1:-1, 1:-1].clone(), area


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=65, help="nodes along each edge")
    side = parser.parse_args().side

    dist.init_process_group("gloo")
    rank, n_ranks = dist.get_rank(), dist.get_world_size()
    inner, area = film(side, rank, n_ranks)
    optimizer = PSQN([inner.requires_grad_()], max_iter=100, process_group=dist.group.WORLD)

    def closure():
        optimizer.zero_grad()
        loss = area(inner)
        loss.backward()
        return loss

    optimizer.step(closure)
    share = (
        f"rank {rank} of {n_ranks} holds {area(inner):.9f} of the area {optimizer.result.fun:.9f}"
    )
    print(f"{share}\n{optimizer.result}\n" if rank == 0 else f"{share}\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
