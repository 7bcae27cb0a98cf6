"""The ranks of a process group, kept in step even when one of them raises.

A call of `step` or `minimize` opens with a gather, in which the ranks compare what they were given.
Every later exchange begins with a roll call: a short reduction of one shape, with a flag for a
fault. So a rank that raises, in whatever place, can join the others and tell them.
"""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from ..closure.warning import warn
from .interrupts import Interrupts
from .wire import Wire, is_killed_by_timeout

# A roll call holds the flag, its topic and minus its topic, and then this many numbers.
_HEAD, _NUMBERS = 3, 16
_REMEDIES = {
    "parameter shapes": "Give every rank all the parameters, and freeze the same ones.",
    "parameters": "Start every rank from the same values: fix the seed, or broadcast them.",
    "bounds": "Give every rank the same bounds.",
    "use of global_indices": "Number the same parameters on every rank.",
}


def team_of(process_group: Any, global_indices: Any = None) -> "Team | None":
    if process_group is None:
        if global_indices is not None:
            raise ValueError("global_indices need a process_group. Pass both, or neither.")
        return None
    if not (dist.is_available() and isinstance(process_group, dist.ProcessGroup)):
        raise TypeError(
            f"process_group must be a torch.distributed group that this process is in, not "
            f"{process_group!r}. Call init_process_group, then pass torch.distributed.group.WORLD."
        )
    if is_killed_by_timeout(process_group):
        warn(
            "If a rank dies or hangs, NCCL will end the others with no exception to catch. Set "
            "TORCH_NCCL_BLOCKING_WAIT=1 before init_process_group to get one.",
            RuntimeWarning,
        )
    return Team(process_group, global_indices=global_indices)


class Team:
    """A context manager for one call. An exception inside it is raised on every rank.

    All ranks run `on_fault` together once they know of a fault, and `on_parting` as they leave.
    """

    def __init__(
        self, group: "dist.ProcessGroup | None", is_world: bool = False, global_indices: Any = None
    ) -> None:
        self._group, self.global_indices = group, global_indices
        self._is_world = is_world or (group is not None and group is dist.group.WORLD)
        # Those that `global_indices` lists, if some of them may be frozen.
        self.parameters: list[Tensor] | None = None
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
        return Team, (None, self._is_world, self.global_indices)

    def __deepcopy__(self, _: object) -> "Team":
        return Team(self._group, self._is_world, self.global_indices)

    def __enter__(self) -> None:
        self.rank, self.size = self.group.rank(), self.group.size()
        self._wire = Wire(self.group, torch.device("cpu"))
        self._phase: Literal["opening", "solving", "parting", "over"] = "opening"
        self.on_fault: Callable[[], None] = lambda: None
        self.on_parting: Callable[[], None] = lambda: None
        self._interrupts, self._is_in_step = Interrupts(), False

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        try:
            if error is not None:
                self.tell(error)
            else:
                self._close()
        finally:
            self._interrupts.release()
            if self.has_failed:
                self.on_parting()

    def meet(self, given: dict[str, Any], progress: Any, device: torch.device) -> list[Any]:
        """Check that all ranks were `given` the same. Return the `progress` of each."""
        self._wire = Wire(self.group, device)
        with self._interrupts.deferred():
            self._phase = "over"  # Whatever is wrong in here, every rank sees it.
            reports = self._run(self._wire.gather, (given, progress))
            _raise_for_faults(reports)
            _check_alike([other for other, _ in reports])
            self._phase = "solving"
        return [progress for _, progress in reports]

    def sum(self, topic: str, *numbers: float) -> list[float]:
        """The totals of a few numbers or flags. Ranks that differ in `topic` are out of step."""
        with self._interrupts.deferred():
            return self._call_roll(topic, numbers, torch.add)

    def max(self, topic: str, *numbers: float) -> list[float]:
        with self._interrupts.deferred():
            return self._call_roll(topic, numbers, torch.maximum)

    def any(self, topic: str, flag: bool) -> bool:
        return bool(self.sum(topic, flag)[0])

    @contextmanager
    def in_step(self, topic: str) -> Iterator[None]:
        """One roll call for several exchanges. A rank that raises in here is lost to the others."""
        with self._interrupts.deferred():
            self._call_roll(topic, (), torch.add)
            self._is_in_step = True
            try:
                yield
            except BaseException:
                self._hang_up()
                raise
            finally:
                self._is_in_step = False

    def sum_vector(self, topic: str, vector: Tensor) -> Tensor:
        return self._exchange(topic, self._wire.reduce, vector, torch.add)

    def swap(
        self, topic: str, sent: Mapping[int, Tensor], lengths: Mapping[int, int], like: Tensor
    ) -> dict[int, Tensor]:
        return self._exchange(topic, self._wire.swap, sent, lengths, like)

    def gather(self, topic: str, report: Any) -> list[Any]:
        return self._exchange(topic, self._wire.gather, report)

    def deal(self, topic: str, parcels: Mapping[int, Any]) -> dict[int, Any]:
        return self._exchange(topic, self._wire.deal, parcels)

    def tell(self, error: BaseException) -> None:
        """Let the other ranks know of this one's exception, unless they do already."""
        text = f"{type(error).__name__}: {error}"
        try:
            with self._interrupts.deferred():
                if self._phase == "opening":
                    self._phase = "over"
                    self._run(self._wire.gather, text)
                elif self._phase == "solving":
                    self._reduce([1], torch.add)
                    self._part(text)
        except RuntimeError as failure:
            error.add_note(f"The other ranks could not be told: {failure}")

    def _exchange(self, topic: str, operation: Callable[..., Any], *arguments: Any) -> Any:
        if self._is_in_step:
            return self._run(operation, *arguments)
        with self._interrupts.deferred():
            self._call_roll(topic, (), torch.add)
            return self._run(operation, *arguments)

    def _call_roll(self, topic: str, numbers: Sequence[float], combine: Any) -> list[float]:
        if self._phase == "over":
            raise RuntimeError("the ranks of the process_group have parted")
        tag = zlib.crc32(topic.encode())
        fault, highest, lowest, *totals = self._reduce([0, tag, -tag, *numbers], combine)
        if fault:
            _raise_for_faults(self._part(None))
        if highest != -lowest:
            self._part(None)
            raise RuntimeError(
                "the ranks no longer take the same steps. Run them with the same releases of torch "
                "and torch_psqn."
            )
        return totals[: len(numbers)]

    def _reduce(self, numbers: list[float], combine: Any) -> list[float]:
        padded = numbers + [0] * (_HEAD + _NUMBERS - len(numbers))
        message = torch.tensor(padded, dtype=torch.float64, device="cpu")
        return self._run(self._wire.reduce, message, partial(_merged, combine)).tolist()

    def _part(self, text: str | None) -> list[Any]:
        """Exchange the texts of the exceptions, and end at one point."""
        is_first, self._phase, self.has_failed = self._phase == "solving", "parting", True
        try:
            reports = self._run(self._wire.gather, text)
            if is_first:
                with suppress(RuntimeError):  # The exception that is on its way says more.
                    self.on_fault()
            return reports
        finally:
            self._phase = "over"

    def _close(self) -> None:
        """A last roll call, so that a late fault still finds the others waiting."""
        try:
            with self._interrupts.deferred():
                self._call_roll("end", (), torch.add)
                self._phase = "over"
        except BaseException as error:
            self.tell(error)
            raise

    def _run(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """An exchange that breaks off leaves messages under way, so the group is of no more use."""
        try:
            return operation(*arguments)
        except BaseException as error:
            self._hang_up()
            if not isinstance(error, RuntimeError):
                raise
            raise RuntimeError(
                "a rank of the process_group has died or does not answer. The parameters hold an "
                f"accepted point: save them, and start the job again. The cause: {error}"
            ) from error

    def _hang_up(self) -> None:
        self._phase, self.has_failed = "over", True
        self._wire.hang_up()


def _merged(combine: Any, first: Tensor, second: Tensor) -> Tensor:
    merged = combine(first, second)
    merged[:_HEAD] = torch.maximum(first, second)[:_HEAD]
    return merged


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
