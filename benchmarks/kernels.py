"""The native kernels against plain PyTorch, on the tetrahedra of a neo-Hookean solid.

    python benchmarks/kernels.py [--data FOLDER]

The solid is the bunny, or without the public files a beam of about as many tetrahedra. Times are
the best of several calls, and every answer is checked against the peer's. Our Hessians include
their assembly into a sparse matrix; those of vmap do not.
"""

import argparse
import inspect
import timeit
from collections.abc import Callable
from pathlib import Path

import public_files
import torch
from torch import Tensor
from torch.func import grad, jacfwd, jacrev, vmap
from workloads import Workload, beam

from torch_psqn import partition
from torch_psqn.operators.assembly import Assembly
from torch_psqn.operators.dense import DenseOperator

Call = Callable[[], object]


def element_energy(corners: Tensor, inverse: Tensor, volume: Tensor) -> Tensor:
    F = (corners[3:].view(3, 3) - corners[:3]).T @ inverse
    # A triple product differentiates much faster than linalg.det.
    log_j = torch.linalg.cross(F[0], F[1]).dot(F[2]).log()
    return volume * (0.5 * (F.square().sum() - 3) - log_j + 2 * log_j**2)


class SplitByHand:
    """The elements as one would write them in PyTorch. Vectors end in a slot for fixed nodes."""

    def __init__(self, work: Workload) -> None:
        mesh = inspect.getclosurevars(work.loss).nonlocals
        free, size = mesh["free"], work.start[0].numel()
        moves = free[mesh["tets"]].any(1)
        tets = mesh["tets"][moves]
        numbers = torch.full(mesh["rest"].shape, size)
        numbers[free] = torch.arange(size).view(-1, 3)
        self.index, self._rest = numbers[tets].flatten(1), mesh["rest"][tets].flatten(1)
        self._constants = mesh["inverse"][moves], mesh["volume"][moves]

    def gradient(self, z: Tensor) -> Tensor:
        return self._scatter(self._each(grad(element_energy), z), z)

    def hessians(self, z: Tensor, jacobian: Callable[..., Callable[..., Tensor]]) -> Tensor:
        return self._each(jacobian(grad(element_energy)), z)

    def product(self, matrices: Tensor, v: Tensor) -> Tensor:
        return self._scatter(torch.bmm(matrices, self._gather(v)[:, :, None]), v)

    def _each(self, function: Callable[..., Tensor], z: Tensor) -> Tensor:
        return vmap(function)(self._rest + self._gather(z), *self._constants)

    def _gather(self, v: Tensor) -> Tensor:
        return v.index_select(0, self.index.view(-1)).view(self.index.shape)

    def _scatter(self, rows: Tensor, like: Tensor) -> Tensor:
        return torch.zeros_like(like).index_add_(0, self.index.view(-1), rows.flatten())


def best_milliseconds(call: Call, seconds: float) -> float:
    first = timeit.timeit(call, number=1)
    return 1e3 * min(timeit.repeat(call, number=1, repeat=max(3, int(seconds / first))))


def assert_agree(ours: Tensor, theirs: Tensor) -> None:
    theirs = theirs[:-1]
    torch.testing.assert_close(ours[: len(theirs)], theirs, rtol=0, atol=1e-9 * theirs.abs().max())


def compare(work: Workload, seconds: float) -> None:
    peer = SplitByHand(work)
    loss = partition(work.loss, work.start, backend="native")._tracker.loss
    size, generator = loss.n_variables, torch.Generator().manual_seed(0)
    noise = torch.randn(2, size, dtype=loss.dtype, generator=generator)
    # Off the rest shape, where the gradient is zero, but too near it to invert an element.
    z, v = loss.extend(1e-6 * noise[0]), loss.extend_direction(noise[1])
    matrices = peer.hessians(z, jacrev).contiguous()
    assembly, curvatures = Assembly(loss, loss.groups), ["exact"] * len(loss.groups)
    dense = DenseOperator(
        peer.index.int(), size, loss.dtype, rule="sr1", native=True, start=matrices
    )

    def gradient() -> Tensor:
        out = torch.zeros_like(z)
        for elements in loss.groups:
            elements.add_gradient(z, out)
        return out

    def hessians() -> None:
        assembly.assemble(z, curvatures)

    def assembled_product() -> Tensor:
        return assembly.multiply(v[:-1])

    def dense_product() -> Tensor:
        out = torch.zeros_like(v)
        dense.add_product(v, out)
        return out

    hessians()
    assert_agree(gradient(), peer.gradient(z))
    assert_agree(assembled_product(), peer.product(matrices, v))
    assert_agree(dense_product(), peer.product(matrices, v))

    def fastest(*calls: Call) -> float:
        return min(best_milliseconds(call, seconds) for call in calls)

    vmap_gradient = fastest(lambda: peer.gradient(z))
    vmap_hessians = fastest(lambda: peer.hessians(z, jacrev), lambda: peer.hessians(z, jacfwd))
    bmm_product = fastest(lambda: peer.product(matrices, v))
    print(f"{len(peer.index):,} tetrahedra, {size:,} unknowns, threads: {torch.get_num_threads()}")
    print(f"{'':20}{'peer':>16}{'peer ms':>10}{'ours ms':>10}{'ratio':>8}{'target':>8}")
    for name, call, peer_name, theirs, target in (
        ("gradient", gradient, "vmap", vmap_gradient, 6),
        ("Hessians", hessians, "vmap", vmap_hessians, 25),
        ("B·v, assembled", assembled_product, "bmm, index_add_", bmm_product, 10),
        ("B·v, dense elements", dense_product, "bmm, index_add_", bmm_product, "-"),
    ):
        ours = fastest(call)
        print(f"{name:20}{peer_name:>16}{theirs:10.3f}{ours:10.3f}{theirs / ours:8.1f}{target:>8}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of the public files")
    parser.add_argument("--cells", type=int, default=9, help="cells across the generated beam")
    parser.add_argument("--seconds", type=float, default=1.0, help="time spent on each figure")
    arguments = parser.parse_args()
    if arguments.data:
        work = public_files.load("bunny", arguments.data)
    else:
        work = beam(8 * arguments.cells, arguments.cells)
    compare(work, arguments.seconds)


if __name__ == "__main__":
    main()
