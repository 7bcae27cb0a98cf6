"""A preconditioner on the CPU for a matrix on a device."""

from torch import Tensor

from .preconditioner import Preconditioner


class OnHost:
    """Each `solve` waits for the device."""

    def __init__(self, hosted: Preconditioner, slowness: float) -> None:
        self._hosted = hosted
        self.name = hosted.name
        self.cost, self.solve_cost = slowness * hosted.cost, slowness * hosted.solve_cost

    def factor(self, values: Tensor) -> bool:
        return self._hosted.factor(values.cpu())

    def solve(self, r: Tensor) -> Tensor:
        return self._hosted.solve(r.cpu()).to(r.device)
