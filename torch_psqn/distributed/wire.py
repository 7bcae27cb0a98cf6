"""Messages between the ranks of a process group. It knows nothing of faults."""

import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

# Keeps our messages apart from any that the program has under way. NCCL has no tags.
_TAG = 0x5051


class Wire:
    """Gloo sends from the host alone, and NCCL from the `device` alone."""

    def __init__(self, group: "dist.ProcessGroup", device: torch.device) -> None:
        self._group, self.rank, self.size = group, group.rank(), group.size()
        self._is_gloo = "gloo" in dist.get_backend_config(group)
        self._device = torch.device("cpu") if self._is_gloo else device

    def swap(self, sent: Mapping[int, Tensor], lengths: Mapping[int, int], like: Tensor) -> Any:
        """Send a vector to some ranks. Return those of the given lengths from others, by rank."""
        out = {peer: part.to(self._device).contiguous() for peer, part in sent.items() if len(part)}
        found = {peer: like.new_empty(n, device=self._device) for peer, n in lengths.items()}
        self._transfer(out, {peer: part for peer, part in found.items() if len(part)})
        return {peer: part.to(like.device) for peer, part in found.items()}

    def _transfer(self, out: dict[int, Tensor], into: dict[int, Tensor]) -> None:
        group, works = self._group, []
        if self._is_gloo:  # A batch would take half as long again.
            works += [group.recv([part], peer, _TAG) for peer, part in into.items()]
            works += [group.send([part], peer, _TAG) for peer, part in out.items()]
        elif out or into:  # NCCL runs single messages in turn, and two ranks would wait for ever.
            batch = [
                dist.P2POp(op, part, group=group, group_peer=peer)
                for op, parts in ((dist.irecv, into), (dist.isend, out))
                for peer, part in parts.items()
            ]
            works += dist.batch_isend_irecv(batch)
        for work in works:
            work.wait()

    def reduce(self, own: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Recursive doubling: log₂(ranks) rounds, where gloo's ring takes two for each rank.

        Partners combine the same two vectors, so all ranks get the same bits.
        """
        rank, core = self.rank, 1 << (self.size.bit_length() - 1)
        if rank >= core:
            self.swap({rank - core: own}, {}, own)
            return self.swap({}, {rank - core: len(own)}, own)[rank - core]
        extra = [rank + core] if rank + core < self.size else []
        for peer in extra:
            own = combine(own, self.swap({}, {peer: len(own)}, own)[peer])
        for bit in range(core.bit_length() - 1):
            peer = rank ^ (1 << bit)
            other = self.swap({peer: own}, {peer: len(own)}, own)[peer]
            own = combine(own, other) if rank < peer else combine(other, own)
        self.swap(dict.fromkeys(extra, own), {}, own)
        return own

    def gather(self, report: Any) -> list[Any]:
        reports = [None] * self.size
        dist.all_gather_object(reports, report, group=self._group)
        return reports

    def deal(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Send objects to ranks that do not expect them. Return those that came, by rank."""
        packed = {
            peer: torch.frombuffer(bytearray(pickle.dumps(parcel)), dtype=torch.uint8)
            for peer, parcel in parcels.items()
            if peer != self.rank
        }
        lengths = [len(packed.get(peer, ())) for peer in range(self.size)]
        announced = torch.empty(self.size, dtype=torch.int64, device=self._device)
        dist.all_to_all_single(announced, announced.new_tensor(lengths), group=self._group)
        coming = {peer: n for peer, n in enumerate(announced.tolist()) if n}
        arrived = self.swap(packed, coming, torch.empty(0, dtype=torch.uint8, device="cpu"))
        found = {peer: pickle.loads(part.numpy().data) for peer, part in arrived.items()}
        if self.rank in parcels:
            found[self.rank] = parcels[self.rank]
        return dict(sorted(found.items()))

    def hang_up(self) -> None:
        """Free the ranks that wait for this one: gloo hangs up when a wait expires."""
        for peer in set(range(self.size)) - {self.rank} if self._is_gloo else ():
            with suppress(RuntimeError):
                waiting = self._group.recv([torch.empty(1, device="cpu")], peer, _TAG + 1)
                waiting.wait(timedelta(milliseconds=1))


def is_killed_by_timeout(group: "dist.ProcessGroup") -> bool:
    """Whether NCCL's watchdog would end this process. The names are ProcessGroupNCCL.hpp's."""
    backends = dist.get_backend_config(group)
    blocking = os.getenv("TORCH_NCCL_BLOCKING_WAIT", os.getenv("NCCL_BLOCKING_WAIT", "0"))
    is_blocking = blocking.lower() in ("1", "y", "yes", "t", "true")
    return "nccl" in backends and "gloo" not in backends and not is_blocking
