"""Products, traffic, memory and speed, for meshes shared among processes on loopback.

    python benchmarks/distributed.py products traffic memory speed

The film is the minimal surface of examples/sharded_mesh.py, and the cube a neo-Hookean solid that
sags. Both are cut into boxes, so that no rank builds the whole mesh. Linux only.
"""

import argparse
import itertools
import math
import multiprocessing
import os
import runpy
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from torch_psqn import minimize
from torch_psqn.distributed.wire import Wire

EXAMPLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "sharded_mesh.py"))


def box_of_cells(cells, dimensions, rank, n_ranks):
    """The lowest nodes of this rank's cells. The ranks, a power of two, halve the axes in turn."""
    parts = [1] * dimensions
    for halving in range(n_ranks.bit_length() - 1):
        parts[halving % dimensions] *= 2
    place = torch.unravel_index(torch.tensor(rank), parts)
    ranges = [torch.arange(cells).tensor_split(n)[k] for n, k in zip(parts, place, strict=True)]
    return torch.cartesian_prod(*ranges) @ (cells + 1) ** torch.arange(dimensions).flip(0)


def film(cells, rank, n_ranks):
    side, corner = cells + 1, box_of_cells(cells, 2, rank, n_ranks).view(-1, 1, 1)
    triangles = (corner + torch.tensor([[0, 1, side], [side + 1, side, 1]])).view(-1, 3)
    return EXAMPLE["film"](triangles, side)


def cube(cells, rank, n_ranks):
    strides = (cells + 1) ** torch.tensor([2, 1, 0])
    paths = [[0, *strides[list(order)].cumsum(0)] for order in itertools.permutations(range(3))]
    tets = (box_of_cells(cells, 3, rank, n_ranks).view(-1, 1, 1) + torch.tensor(paths)).view(-1, 4)
    nodes, tets = tets.unique(return_inverse=True)
    rest = (nodes[:, None] // strides % (cells + 1)).double() / cells
    is_free, volume = rest[:, 0] > 0, 1 / (6 * cells**3)
    inverse = (rest[tets[:, 1:]] - rest[tets[:, :1]]).mT.inverse()
    mass = tets.flatten().bincount()[is_free].double() * volume / 4

    def energy(u):
        x = rest.clone()
        x[is_free] += u
        stretch = (x[tets[:, 1:]] - x[tets[:, :1]]).mT @ inverse
        log_j = stretch.det().log()
        density = 0.5 * (stretch.square().sum((1, 2)) - 3) - log_j + 2 * log_j**2
        return volume * density.sum() + 0.3 * mass @ u[:, 2]

    return nodes[is_free], torch.zeros_like(rest[is_free]), energy


def with_all_variables(mesh, cells, rank, n_ranks):
    """The same share, as a function of the whole mesh's variables."""
    everything, start, _ = mesh(cells, 0, 1)
    numbers, _, loss = mesh(cells, rank, n_ranks)
    places = torch.searchsorted(everything, numbers)
    return None, start, lambda x: loss(x[places])


def status_mib(name):
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


def measure(mesh, cells, rank, n_ranks, is_whole, watches):
    """Solve, and return the figures of this rank."""

    def solve(cells):
        parts = cells, rank, n_ranks
        numbers, start, loss = with_all_variables(mesh, *parts) if is_whole else mesh(*parts)
        shared = {"process_group": dist.group.WORLD, "global_indices": numbers}
        if n_ranks > 1:
            dist.barrier()
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
        began, cpu = time.perf_counter(), time.thread_time()
        result = minimize(loss, start, **(shared if n_ranks > 1 else {}))
        assert result.success, result.message
        return result, time.perf_counter() - began, time.thread_time() - cpu

    solve(24 if mesh is film else 5)  # Loads the libraries, which are not the problem's memory.
    before, rounds = status_mib("VmRSS"), []
    transfer, written = Wire._transfer, bytes_written()

    def counting(*arguments):
        rounds.append(None)
        transfer(*arguments)

    with mock.patch.object(Wire, "_transfer", counting if watches else transfer):
        result, seconds, cpu = solve(cells)
    return {
        "nit": result.nit,
        "products": result.nhev / result.nit,
        "rounds": len(rounds) / result.nit,
        "sent": (bytes_written() - written) / result.nit / 2**20,
        "peak": status_mib("VmHWM") - before,
        "seconds": seconds,
        "cpu": cpu,
        "fun": result.fun,
        "preconditioner": result.preconditioner,
    }


def bytes_written():
    """By this process, as the kernel counts them. While it solves, they all go to sockets."""
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def on_ranks(mesh, cells, n_ranks, is_whole=False, watches=False):
    """Each figure, as a list by rank."""

    def work(rank, folder, pipe):
        warnings.simplefilter("ignore", RuntimeWarning)
        store = dist.FileStore(f"{folder}/store", n_ranks)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=n_ranks)
        pipe.send(measure(mesh, cells, rank, n_ranks, is_whole, watches))
        dist.destroy_process_group()

    context, found = multiprocessing.get_context("fork"), []
    with tempfile.TemporaryDirectory() as folder:
        for rank in range(n_ranks):
            ours, theirs = context.Pipe()
            process = context.Process(target=work, args=(rank, folder, theirs), daemon=True)
            process.start()
            theirs.close()
            found.append((process, ours))
        figures = [pipe.recv() for _, pipe in found]
        for process, _ in found:
            process.join()
    return {name: [own[name] for own in figures] for name in figures[0]}


def table(*columns):
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def call_name(is_whole):
    return "whole `x0`" if is_whole else "`global_indices`"


def products(arguments):
    table("Mesh", "Cells a rank", "Preconditioner", *(f"{n} ranks" for n in arguments.ranks))
    shares = [(film, n**2, 2) for n in arguments.film] + [(cube, n**3, 3) for n in arguments.cube]
    for mesh, share, dimensions in shares:
        runs = [on_ranks(mesh, round((share * n) ** (1 / dimensions)), n) for n in arguments.ranks]
        names = ", ".join(dict.fromkeys(run["preconditioner"][0] for run in runs))
        row(mesh.__name__, f"{share:,}", names, *(f"{run['products'][0]:.1f}" for run in runs))


def traffic(_):
    table("Variables", "Ranks", "Call", "MiB from the busiest rank", "MiB from all", "Rounds")
    for side, n_ranks, is_whole in (
        *((side, 2, False) for side in (150, 300, 600)),
        (300, 2, True),
        (300, 4, True),
    ):
        found = on_ranks(film, side - 1, n_ranks, is_whole, watches=True)
        sent = f"{max(found['sent']):.2f}", f"{sum(found['sent']):.2f}"
        rounds = f"{max(found['rounds']):.0f}"
        row(f"{(side - 2) ** 2:,}", n_ranks, call_name(is_whole), *sent, rounds)


def memory(arguments):
    table("Variables", "Ranks", "Call", "Peak MiB", "Of one process")
    alone, size = on_ranks(film, arguments.side + 1, 1)["peak"][0], f"{arguments.side**2:,}"
    row(size, 1, "", f"{alone:.0f}", "")
    for is_whole in (False, True):
        peak = max(on_ranks(film, arguments.side + 1, 4, is_whole)["peak"])
        row(size, 4, call_name(is_whole), f"{peak:.0f}", f"{peak / alone:.0%}")


def speed(arguments):
    """The last column is for a busy machine. It leaves out the time that a rank waits."""
    table("Mesh", "Variables", "Call", "One process", "Two ranks", "Speed-up", "By CPU time")
    cells = arguments.cells
    for mesh, n, size in (
        (film, arguments.side + 1, arguments.side**2),
        (cube, cells, 3 * cells * (cells + 1) ** 2),
    ):
        calls = (1, False), (2, False), (2, True)
        runs = [[on_ranks(mesh, n, *call) for call in calls] for _ in range(arguments.repeats)]
        assert all(math.isclose(run["fun"][0], runs[0][0]["fun"][0]) for run in runs[0])
        seconds, cpu = (
            [
                statistics.median(max(run[name]) for run in alike)
                for alike in zip(*runs, strict=True)
            ]
            for name in ("seconds", "cpu")
        )
        for k in (1, 2):
            times = f"{seconds[0]:.1f} s", f"{seconds[k]:.1f} s"
            ratios = f"{seconds[0] / seconds[k]:.2f}", f"{cpu[0] / cpu[k]:.2f}"
            row(mesh.__name__, f"{size:,}", call_name(calls[k][1]), *times, *ratios)


def main():
    tables = {make.__name__: make for make in (products, traffic, memory, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=tables)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 8], help="for products")
    parser.add_argument("--film", type=int, nargs="*", default=[200], help="side of a share")
    parser.add_argument("--cube", type=int, nargs="*", default=[14], help="side of a share")
    parser.add_argument("--side", type=int, default=1000, help="of the film, for memory and speed")
    parser.add_argument("--cells", type=int, default=40, help="along the cube, for speed")
    parser.add_argument("--repeats", type=int, default=1, help="for speed")
    arguments = parser.parse_args()
    if os.environ.get("OMP_NUM_THREADS") != "1":  # Libraries read it as they load.
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "OMP_NUM_THREADS": "1"})
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    for name in arguments.tables:
        tables[name](arguments)


if __name__ == "__main__":
    main()
