"""One large element that only autograd understands: a remainder, or the closure itself."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..structure.record.torch_internals import passes_custom_backward

_PROBES = 3


def by_autograd(loss: Callable[[Tensor], Tensor]) -> Callable[[Tensor], "Evaluated"]:
    def evaluate(x: Tensor) -> Evaluated:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            return Evaluated(loss(leaf), [leaf], lambda parts: parts[0])

    return evaluate


class Evaluated:
    """A loss with its autograd graph. `join` makes one flat vector of tensors like `inputs`."""

    def __init__(
        self,
        loss: Tensor,
        inputs: list[Tensor],
        join: Callable[[list[Tensor]], Tensor],
        gradient: Tensor | None = None,
    ) -> None:
        """With `gradient` given, the graph is taken to be spent."""
        self.loss = loss
        self._inputs, self._join = inputs, join
        self.has_own_gradient = gradient is not None
        self._gradient, self._has_graph = gradient, gradient is None
        self._differentiable: Tensor | None = None

    def gradient(self) -> Tensor:
        if self._gradient is None:
            self._gradient = self._pull_back(self.loss, torch.ones_like(self.loss), False)
        return self._gradient

    def hessian_product(self, v: Tensor) -> Tensor | None:
        """None if autograd cannot differentiate twice."""
        # Such a backward may be hidden from autograd, which then drops its curvature in silence.
        if self._has_graph and self._differentiable is None:
            self._has_graph = not passes_custom_backward(self.loss)
        if not self._has_graph:
            return None
        try:
            if self._differentiable is None:
                self._differentiable = self._pull_back(self.loss, torch.ones_like(self.loss), True)
            return self._pull_back(self._differentiable, v, False)
        except RuntimeError:
            self._has_graph = False
            return None

    @torch.enable_grad()
    def _pull_back(self, output: Tensor, weights: Tensor, create_graph: bool) -> Tensor:
        if not output.requires_grad:
            return self._join([torch.zeros_like(part) for part in self._inputs])
        parts = torch.autograd.grad(
            (output * weights).sum(), self._inputs, None, True, create_graph, materialize_grads=True
        )
        return self._join(list(parts))


class WholeElement:
    def __init__(self, evaluate: Callable[[Tensor], Evaluated], variables: Tensor) -> None:
        self.evaluate = evaluate
        self.variables = variables
        self.forget()

    def forget(self) -> None:
        """Drop what was computed with the old constants."""
        self._last: tuple[Tensor, Evaluated] | None = None
        self._row_norms: tuple[Tensor, Tensor] | None = None

    def remember(self, x: Tensor, evaluated: Evaluated) -> None:
        self._last = x, evaluated

    def at(self, x: Tensor) -> Evaluated:
        if self._last is None or self._last[0] is not x:
            self._last = None  # Frees the old graph first.
            self._last = x, self.evaluate(x)
        return self._last[1]

    def row_norms(self, x: Tensor) -> Tensor:
        """A positive stand-in for the Hessian's diagonal, from products with vectors of signs."""
        if self._row_norms is None or self._row_norms[0] is not x:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))
            products = [self.hessian_product(x, probe) for probe in torch.from_numpy(signs).to(x)]
            self._row_norms = x, torch.stack(products).abs().mean(0).nan_to_num(0, 0)
        return self._row_norms[1]

    def hessian_product(self, x: Tensor, v: Tensor) -> Tensor:
        product = self.at(x).hessian_product(v)
        if product is not None:
            return product
        # The step that balances truncation and round-off in a central difference.
        reach = torch.finfo(x.dtype).eps ** (1 / 3) * x.abs().max().clamp_min(1)
        step = reach / v.abs().max().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        ahead, behind = (self.evaluate(x + sign * step * v).gradient() for sign in (1, -1))
        return (ahead - behind) / (2 * step)
