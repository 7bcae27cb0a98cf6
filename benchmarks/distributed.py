"""Memory per rank and bytes per iteration, for a mesh shared among processes on loopback.

    python benchmarks/distributed.py --side 500 --ranks 1 2 4

The mesh is that of examples/sharded_mesh.py. A further row gives one rank no triangles: what that
rank needs is the replicated part, which more ranks cannot shrink. Linux only.
"""

import argparse
import os
import runpy
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.multiprocessing as mp

from torch_psqn import minimize

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "sharded_mesh.py"


def status_mib(name):
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


def measure(rank, n_ranks, n_shares, arguments, folder):
    """Print one row. The first `n_shares` ranks hold triangles."""
    warnings.simplefilter("ignore", RuntimeWarning)
    torch.set_num_threads(1)
    store = dist.FileStore(f"{folder}/store", n_ranks)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=n_ranks)
    film, sizes, held, all_reduce = runpy.run_path(EXAMPLE)["film"], [], [], dist.all_reduce

    def counting(tensor, **options):
        sizes.append(tensor.nbytes)
        all_reduce(tensor, **options)

    def solve(side):
        sizes.clear()
        held.clear()
        # The last of `side` strips is empty.
        start, area = film(side, *((rank, n_shares) if rank < n_shares else (side - 1, side)))
        with mock.patch.object(dist, "all_reduce", counting):
            return minimize(
                area,
                start,
                arguments.method,
                max_iter=arguments.iterations,
                callback=lambda _: held.append(status_mib("VmRSS")),
                process_group=dist.group.WORLD,
            )

    solve(12)  # Loads the libraries, which are not the problem's memory.
    before = status_mib("VmRSS")
    result = solve(arguments.side)
    memory = torch.tensor([status_mib("VmHWM") - before, max(held) - before])
    if n_shares == n_ranks:
        dist.all_reduce(memory, dist.ReduceOp.MAX)
    if rank == n_ranks - 1:
        name = n_ranks if n_shares == n_ranks else "a rank with no share"
        print(
            f"| {name} | {memory[0]:.0f} | {memory[1]:.0f} | {result.nit} "
            f"| {result.nhev / result.nit:.1f} | {len(sizes) / result.nit:.1f} "
            f"| {sizes[-1] / 2**20:.2f} | {sum(sizes) / result.nit / 2**20:.0f} |",
            flush=True,
        )
    dist.destroy_process_group()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=500, help="nodes along each edge")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--iterations", type=int, default=100, help="the most iterations")
    arguments = parser.parse_args()
    # With a fixed threshold, glibc returns freed arrays at once, so they do not count as held.
    os.environ.update(GLOO_SOCKET_IFNAME="lo", MALLOC_MMAP_THRESHOLD_="65536")
    side = arguments.side
    print(f"{(side - 2) ** 2:,} variables, {2 * (side - 1) ** 2:,} triangles, {arguments.method}\n")
    print(
        "| Ranks | Peak MiB | MiB between iterations | Iterations | B·v per iteration "
        "| All-reduces per iteration | MiB each | MiB per iteration |\n" + "|---" * 8 + "|",
        flush=True,
    )
    for n_ranks, n_shares in [*((n, n) for n in arguments.ranks), (2, 1)]:
        with tempfile.TemporaryDirectory() as folder:
            mp.spawn(measure, (n_ranks, n_shares, arguments, folder), nprocs=n_ranks)


if __name__ == "__main__":
    main()
