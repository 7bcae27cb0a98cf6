"""Vectors that are spread over the ranks, in a checkpoint. Each rank saves its own entries."""

from typing import Any

import torch
from torch import Tensor

from .halo import Halo
from .spread import Spread


class OtherOwnersError(Exception):
    """The saved entries are not those that this rank owns now."""


def saved_part(vector: Spread) -> dict[str, Any]:
    return {"own_entries": vector.own, "owners": vector.halo.digest}


def restored(data: Any, halo: Halo, device: torch.device, *, is_whole: bool) -> Any:
    """Nested data with its vectors spread again. The first release saved them whole."""
    if isinstance(data, dict) and "own_entries" in data:
        if data["owners"] != halo.digest:
            raise OtherOwnersError
        return Spread(data["own_entries"].to(device), halo)
    if isinstance(data, dict):
        return {key: restored(part, halo, device, is_whole=is_whole) for key, part in data.items()}
    if isinstance(data, list | tuple):
        return type(data)(restored(part, halo, device, is_whole=is_whole) for part in data)
    if is_whole and isinstance(data, Tensor) and data.shape == (halo.size,):
        return Spread(halo.own(data.to(device)), halo)
    return data
