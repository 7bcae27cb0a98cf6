"""A soap film on a wire. METIS cuts its mesh, and each rank holds the nodes of one part.

pip install pymetis
torchrun --nproc-per-node 2 examples/sharded_mesh.py
"""

import argparse

import torch
import torch.distributed as dist

from torch_psqn import PSQN


def cut_mesh(side, n_parts):
    """The triangles of a grid of side x side nodes, in parts with short borders."""
    import pymetis  # Only the rank that cuts needs it.

    corner = torch.arange(side * side).view(side, side)[:-1, :-1].reshape(-1, 1, 1)
    triangles = (corner + torch.tensor([[0, 1, side], [side + 1, side, 1]])).view(-1, 3)
    cut = pymetis.part_mesh(n_parts, triangles.tolist(), gtype=pymetis.GType.DUAL, ncommon=2)
    part = torch.tensor(cut.element_part)
    return [triangles[part == k] for k in range(n_parts)]


def film(triangles, side):
    """The numbers and heights of these triangles' free nodes, and the area as their function."""
    nodes, triangles = triangles.unique(return_inverse=True)
    grid = torch.stack([nodes // side, nodes % side])
    is_free = ((grid > 0) & (grid < side - 1)).all(0)
    angles, spacing = 2 * torch.pi * grid.double() / (side - 1), 1 / (side - 1)
    wire = 0.15 * (angles[0].sin() + angles[1].cos())

    def area(free):
        height = wire.clone()
        height[is_free] = free
        corners = height[triangles]
        slopes = (corners[:, 1:] - corners[:, :1]) / spacing
        return spacing**2 / 2 * (1 + slopes.square().sum(1)).sqrt().sum()

    return nodes[is_free], wire[is_free], area


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=65, help="nodes along each edge")
    side = parser.parse_args().side

    dist.init_process_group("gloo")
    rank, n_ranks = dist.get_rank(), dist.get_world_size()
    # A mesh too large for rank 0 would be cut beforehand, into a file for each rank.
    part = [None]
    dist.scatter_object_list(part, cut_mesh(side, n_ranks) if rank == 0 else None)
    numbers, heights, area = film(part[0], side)
    optimizer = PSQN(
        [heights.requires_grad_()],
        max_iter=100,
        process_group=dist.group.WORLD,
        global_indices=numbers,
    )

    def closure():
        optimizer.zero_grad()
        loss = area(heights)
        loss.backward()
        return loss

    optimizer.step(closure)
    share = (
        f"rank {rank} of {n_ranks} holds {len(heights)} of {(side - 2) ** 2} heights, and "
        f"{area(heights):.9f} of the area {optimizer.result.fun:.9f}"
    )
    print(f"{share}\n{optimizer.result}\n" if rank == 0 else f"{share}\n", end="")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
