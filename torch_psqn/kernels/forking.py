"""Keep OpenMP usable in a forked child, such as a worker of multiprocessing or of a DataLoader.

Under GNU OpenMP a child inherits the pool but not its threads, and waits for them for ever. A solve
starts that pool even where the user's own code would not, so the threads are ended before each
fork. Both processes start new ones when they next need them. The runtime in torch 2.6 is too old to
end them, so there a child goes on with one thread.
"""

import ctypes
import functools
import os
import sys

import torch

from . import backend

_PAUSE_SOFT = 1


def guard_forks() -> None:
    if sys.platform != "linux":
        return
    # torch loads its OpenMP for the whole process to see, and the kernels share it.
    pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
    if pause is not None:
        os.register_at_fork(before=functools.partial(pause, _PAUSE_SOFT))
    else:
        os.register_at_fork(after_in_child=_leave_the_pool)


def _leave_the_pool() -> None:
    if backend.load.cache_info().currsize:  # Otherwise nothing has been solved.
        torch.set_num_threads(1)
