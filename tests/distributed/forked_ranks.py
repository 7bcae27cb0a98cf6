"""Run a function on several ranks, forked from this process, which talk over loopback."""

import multiprocessing
import os
import pickle
import socket
import tempfile
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def on_ranks(size, function, timeout=120):
    """What `function` yields on each rank, as a dict a rank. Call it before any threaded work."""
    with tempfile.TemporaryDirectory() as name:
        folder, context = Path(name), multiprocessing.get_context("fork")
        ranks = [
            context.Process(target=_run, args=(function, folder, rank, size, timeout))
            for rank in range(size)
        ]
        try:
            for process in ranks:
                process.start()
            for process in ranks:
                process.join(900)
        finally:
            for process in ranks:
                process.kill()
        return [dict(_read(folder / f"{rank}.pickle")) for rank in range(size)]


def _run(function, folder, rank, size, timeout):
    warnings.simplefilter("ignore")
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=timeout)
    )
    with (folder / f"{rank}.pickle").open("wb", buffering=0) as file:
        for note in function():
            pickle.dump(note, file)


def _read(path):
    with path.open("rb") as file:
        while file.peek():
            yield pickle.load(file)
