"""Compare the preconditioners on stiffness matrices of generated meshes.

    python benchmarks/preconditioners.py --sheet 100 300 --solid 12 24

A sheet is Laplace's equation on m x m nodes; a solid is a lattice of springs on m x m x m nodes.
Times cover set-up, one `factor` and CG to 1e-8, and are also given as ratios to Jacobi's.
"""

import argparse
import itertools
import time

import torch
from torch import Tensor

from torch_psqn.kernels.sparse import Pattern, SymmetricMatrix, symmetric_pattern
from torch_psqn.linear import BlockJacobi, Jacobi, Multigrid, Preconditioner, factorisation
from torch_psqn.operators import backend_choice

DTYPE = torch.float64
TOLERANCE = 1e-8


def stiffness(side: int, dimension: int, native: bool) -> tuple[Pattern, Tensor]:
    """Return the pattern and values for the edges of a simplicial grid that is held at one face."""
    width = 1 if dimension == 2 else 3
    size = side**dimension * width
    node = torch.arange(-(side ** (dimension - 1)), side**dimension)
    node = node.view(side + 1, *[side] * (dimension - 1))
    pairs = torch.triu_indices(2 * width, 2 * width)
    blocks, entries = [], []
    for step in itertools.product((0, 1), repeat=dimension):
        if not any(step):
            continue
        tails = node[tuple(slice(None, -1 if moved else None) for moved in step)]
        heads = node[tuple(slice(moved, None) for moved in step)]
        ends = torch.stack([tails.flatten(), heads.flatten()])[:, None]
        index = torch.where(ends < 0, size, width * ends + torch.arange(width)[:, None])
        along = torch.tensor(step if width > 1 else [1], dtype=DTYPE)
        stretch = torch.cat([-along, along]) / along.norm()
        blocks.append((index.flatten(0, 1).int(), pairs.T.int()))
        entries.append(stretch[pairs[0]] * stretch[pairs[1]])
    pattern, slots = symmetric_pattern(size, blocks, native)
    values = torch.zeros(pattern.nnz + 1, dtype=DTYPE)
    for block, entry in zip(slots, entries, strict=True):
        values.index_add_(0, block.flatten(), entry.repeat_interleave(block.shape[1]))
    return pattern, values[:-1]


def count_cg_iterations(
    matrix: SymmetricMatrix, preconditioner: Preconditioner, rhs: Tensor
) -> int:
    residual, direction, previous = rhs.clone(), torch.zeros_like(rhs), 1.0
    goal = TOLERANCE * rhs.norm()
    for iteration in range(1, len(rhs) + 1):
        preconditioned = preconditioner.solve(residual)
        current = float(residual @ preconditioned)
        direction = preconditioned.add_(direction, alpha=current / previous)
        product = matrix.multiply(direction)
        residual.sub_(product, alpha=current / float(direction @ product))
        previous = current
        if residual.norm() <= goal:
            return iteration
    raise RuntimeError(f"CG did not converge with {preconditioner.name}")


def compare(pattern: Pattern, values: Tensor, native: bool, memory_budget: int) -> None:
    builders = {
        "Jacobi": lambda: Jacobi(pattern, DTYPE),
        "block Jacobi": lambda: BlockJacobi(pattern, DTYPE, native),
        "factorisation": lambda: factorisation(pattern, DTYPE, native, memory_budget),
        "multigrid": lambda: Multigrid(pattern, DTYPE, native),
    }
    matrix = SymmetricMatrix(pattern, DTYPE, native)
    matrix.set(values)
    rhs = torch.randn(pattern.size, dtype=DTYPE, generator=torch.Generator().manual_seed(0))
    print(f"{'':15}{'set-up s':>10}{'factor s':>10}{'CG s':>10}{'CG steps':>10}{'ratio':>8}")
    baseline = None
    for name, build in builders.items():
        start = time.perf_counter()
        preconditioner = build()
        built = time.perf_counter()
        if preconditioner is None or not preconditioner.factor(values):
            print(f"{name:15}  does not fit, or failed")
            continue
        factored = time.perf_counter()
        steps = count_cg_iterations(matrix, preconditioner, rhs)
        end = time.perf_counter()
        baseline = baseline or end - start
        times = f"{built - start:10.3f}{factored - built:10.3f}{end - factored:10.3f}"
        print(f"{name:15}{times}{steps:10}{(end - start) / baseline:8.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sheet", type=int, nargs="*", default=[200], help="nodes along a side")
    parser.add_argument("--solid", type=int, nargs="*", default=[16], help="nodes along a side")
    parser.add_argument("--backend", choices=backend_choice.BACKENDS, default="auto")
    parser.add_argument("--memory", type=float, default=3.0, help="GB for the factorisation")
    arguments = parser.parse_args()
    native = backend_choice.resolve(arguments.backend, torch.device("cpu"))
    for name, dimension in (("sheet", 2), ("solid", 3)):
        for side in getattr(arguments, name):
            pattern, values = stiffness(side, dimension, native)
            print(f"\n{name} of side {side}: {pattern.size:,} unknowns")
            compare(pattern, values, native, int(arguments.memory * 1e9))


if __name__ == "__main__":
    main()
