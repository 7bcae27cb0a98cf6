"""Run a function on several ranks, forked from this process, which talk over loopback."""

import importlib
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
import warnings
from datetime import timedelta
from functools import cache, partial
from pathlib import Path

import torch
import torch.distributed as dist

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
ENVIRONMENT = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}


@cache
def notes_of(module):
    """By name and number of ranks, what each rank returned from the module's scenarios.

    Its `RUNS` lists (number of ranks, scenarios by name). The ranks are forked from a
    new process, as this one may have threads.
    """
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "notes.pickle"
        command = [sys.executable, __file__, module.__file__, file]
        subprocess.run(command, env=ENVIRONMENT, check=True, timeout=1800)
        return pickle.loads(file.read_bytes())


def on_ranks(size, function):
    """What `function` yields on each rank, as a dict a rank. Call it before any threaded work."""
    with tempfile.TemporaryDirectory() as name:
        folder, context = Path(name), multiprocessing.get_context("fork")
        ranks = [
            context.Process(target=_run, args=(function, folder, rank, size))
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


def _run(function, folder, rank, size):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    if sys.platform == "linux":  # Or gloo's thread pushes a rank off its core, then spins for it.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=120)
    )
    with (folder / f"{rank}.pickle").open("wb", buffering=0) as file:
        for note in function():
            pickle.dump(note, file)


def _read(path):
    with path.open("rb") as file:
        while file.peek():
            yield pickle.load(file)


def _in_turn(scenarios):
    for name, scenario in scenarios.items():
        try:
            yield name, scenario()
        except Exception:
            yield name, traceback.format_exc()


if __name__ == "__main__":
    torch.optim.SGD([torch.zeros(1)])  # Loads torch._dynamo once for all ranks.
    notes, module = {}, Path(sys.argv[1])
    sys.path.append(str(module.parent))
    for size, scenarios in importlib.import_module(module.stem).RUNS:
        found = on_ranks(size, partial(_in_turn, scenarios))
        notes |= {(name, size): [own.get(name) for own in found] for name in scenarios}
    Path(sys.argv[2]).write_bytes(pickle.dumps(notes))
