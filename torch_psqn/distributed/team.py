"""The ranks of a process group, and the collectives that keep them in step.

A call of `step` or `minimize` opens with a gather, in which the ranks compare what they were given.
All that follows are all-reduces of one shape, with a flag for a fault. So a rank that raises, in
whatever place, can join the collective in which the others wait, and tell them.
"""

import hashlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import timedelta
from enum import IntEnum
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from ..closure.variables import Variables
from ..options import Options
from ..solver.bounds import Box

# A message holds the flag, a tag and its square, two numbers, and a vector.
_FAULT, _NUMBERS, _VECTOR = 0, 3, 5
# The triangle of a matrix of 64 variables. Below this size a message costs its latency alone.
_SHORTEST_VECTOR = 2080
_REMEDIES = {
    "parameter shapes": "Give every rank all the parameters, and freeze the same ones.",
    "parameters": "Start every rank from the same values: fix the seed, or broadcast them.",
    "bounds": "Give every rank the same bounds.",
}


class Topic(IntEnum):
    """What an all-reduce is about."""

    FLAGS = 1
    VALUE = 2
    GRADIENT = 3
    PRODUCT = 4
    MATRIX = 5
    END = 6


def team_of(process_group: Any) -> "Team | None":
    if process_group is None:
        return None
    if not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
        raise TypeError(
            f"process_group must be a torch.distributed group that this process is in, not "
            f"{process_group!r}. Call init_process_group, then pass torch.distributed.group.WORLD."
        )
    return Team(process_group)


class Team:
    """A context manager for one call. An exception inside it is raised on every rank."""

    def __init__(self, group: "dist.ProcessGroup | None", is_world: bool = False) -> None:
        self._group = group
        self._is_world = is_world or (group is not None and group is dist.group.WORLD)
        # Since a fault, the ranks may hold different states.
        self.has_failed = False

    @property
    def group(self) -> "dist.ProcessGroup":
        if self._group is None and self._is_world and dist.is_initialized():
            self._group = dist.group.WORLD
        if self._group is None:
            raise RuntimeError(
                "this optimizer was unpickled without its process_group. Make a new PSQN with the "
                "group, and give it this one's state_dict."
            )
        return self._group

    def __reduce__(self) -> tuple[Any, ...]:
        return Team, (None, self._is_world)

    def __deepcopy__(self, _: object) -> "Team":
        return Team(self._group, self._is_world)

    def __enter__(self) -> None:
        self.rank, self.size = self.group.rank(), self.group.size()
        self._phase: Literal["opening", "solving", "parting", "over"] = "opening"
        self._threads = torch.get_num_threads()
        self._last: tuple[Topic, Tensor] | None = None

    def meet(
        self, variables: Variables, box: Box | None, options: Options, progress: tuple[Any, ...]
    ) -> list[tuple[Any, ...]]:
        """Check that all ranks were given the same problem. Return the `progress` of each."""
        given = {
            "parameter shapes": [(tuple(t.shape), t.dtype) for t in variables.tensors],
            "parameters": _digest([variables.read()]),
            "bounds": box and _digest(box),
            **{
                f"option {name}": value
                for name, value in asdict(options).items()
                if name != "backend"
            },
        }
        self._variables, self.capacity = variables, max(sum(variables.sizes), _SHORTEST_VECTOR)
        with _interrupts_deferred():
            self._phase = "over"  # Whatever is wrong in here, every rank sees it.
            reports = self._gather((given, progress, self._threads))
            _raise_for_faults(reports)
            _check_alike([other for other, _, _ in reports])
            self._phase = "solving"
        # Each rank repeats the solver's arithmetic, whose rounding depends on the threads.
        fewest = min(threads for _, _, threads in reports)
        if fewest != self._threads:
            torch.set_num_threads(fewest)
        return [progress for _, progress, _ in reports]

    def sum(
        self, topic: Topic, vector: Tensor, numbers: Sequence[float] = (), at: Tensor | None = None
    ) -> tuple[Tensor, list[float]]:
        """One all-reduce, of a vector and up to two numbers. `at` must be alike on all ranks."""
        bits = 0 if at is None else int(at.contiguous().view(torch.int32).sum())
        tag = 8 * (bits % 8191) + topic
        message = self._blank()
        message[: _NUMBERS + len(numbers)] = message.new_tensor([0, tag, tag**2, *numbers])
        message[_VECTOR : _VECTOR + len(vector)] = vector
        self._last = topic, message
        self._run(dist.all_reduce, message)
        faults, tags, squares, *sums = message[: _NUMBERS + len(numbers)].tolist()
        if faults:
            _raise_for_faults(self._exchange_faults(None))
        if int(tags) ** 2 != self.size * int(squares):
            raise RuntimeError(
                "the ranks no longer compute the same steps. Run them on like hardware, with the "
                "same releases of torch and torch_psqn."
            )
        return message[_VECTOR : _VECTOR + len(vector)].to(vector, copy=True), sums

    def count(self, *amounts: float) -> list[float]:
        """The totals of a few amounts or flags."""
        vector = torch.tensor(amounts, dtype=torch.float64, device="cpu")
        return self.sum(Topic.FLAGS, vector)[0].tolist()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            if error is not None:
                self._tell(error)
            else:
                self._close()
        finally:
            if self._phase == "parting":
                self._reunite()
            self._last = None
            if torch.get_num_threads() != self._threads:
                torch.set_num_threads(self._threads)

    def _close(self) -> None:
        """A last all-reduce, so that a late fault still finds the others waiting."""
        try:
            self.sum(Topic.END, torch.empty(0))
        except BaseException as error:
            self._tell(error)
            raise

    def _tell(self, error: BaseException) -> None:
        """Let the other ranks know of this one's exception, unless they do already."""
        text = f"{type(error).__name__}: {error}"
        try:
            if self._phase == "opening":
                self._gather(text)
            elif self._phase == "solving":
                # Ctrl-C during a collective is raised just after it, before its flag was read.
                topic, message = self._last or (None, self._blank())
                if not message[_FAULT]:
                    if topic == Topic.END:
                        return
                    message = self._blank()
                    message[_FAULT] = 1
                    self._run(dist.all_reduce, message)
                self._exchange_faults(text)
        except RuntimeError as failure:
            error.add_note(f"The other ranks could not be told: {failure}")

    def _exchange_faults(self, text: str | None) -> list[Any]:
        with _interrupts_deferred():
            self._phase, self.has_failed = "parting", True
            return self._gather(text)

    def _reunite(self) -> None:
        """End at one point. The rank that raised may have missed the last accepted step."""
        x = self._variables.read()
        with suppress(RuntimeError):  # The exception that is on its way says more.
            self._run(dist.broadcast, x, group_src=0)
            self._variables.write(x)

    def _blank(self) -> Tensor:
        size, device = _VECTOR + self.capacity, self._variables.device
        return torch.zeros(size, dtype=torch.float64, device=device)

    def _gather(self, report: Any) -> list[Any]:
        reports = [None] * self.size
        self._run(dist.all_gather_object, reports, report)
        return reports

    def _run(self, collective: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        try:
            collective(*args, group=self.group, **kwargs)
        except RuntimeError as error:
            self._phase, self.has_failed = "over", True
            self._hang_up()
            raise RuntimeError(
                "a rank of the process_group has died or does not answer. The parameters hold the "
                f"last accepted point: save them, and start the job again. The cause: {error}"
            ) from error

    def _hang_up(self) -> None:
        """Free the ranks that wait for this one: gloo hangs up when a wait expires."""
        if "gloo" not in dist.get_backend_config(self.group):
            return
        for peer in set(range(self.size)) - {self.rank}:
            with suppress(RuntimeError):
                waiting = dist.irecv(torch.empty(1, device="cpu"), group=self.group, group_src=peer)
                if waiting is not None:
                    waiting.wait(timedelta(milliseconds=1))


def _raise_for_faults(reports: list[Any]) -> None:
    """A rank that has raised reports the text of its exception."""
    for rank, report in enumerate(reports):
        if isinstance(report, str):
            raise RuntimeError(f"rank {rank} of the process_group raised {report}")


def _check_alike(given: list[dict[str, Any]]) -> None:
    for name, first in given[0].items():
        for rank, other in enumerate(given):
            if other[name] != first:
                shown = "" if name in ("parameters", "bounds") else f": {first} and {other[name]}"
                remedy = _REMEDIES.get(name, "Give every rank the same options.")
                raise ValueError(f"ranks 0 and {rank} differ in their {name}{shown}. {remedy}")


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """A gather of objects is two collectives, and a rank must not leave between them."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught = []
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


def _digest(vectors: Sequence[Tensor]) -> str:
    digest = hashlib.sha256()
    for vector in vectors:
        digest.update((vector + 0.0).numpy(force=True).data)  # Adding makes -0 and 0 alike.
    return digest.hexdigest()
