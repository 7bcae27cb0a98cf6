"""Notice a closure that changes its gradient after autograd, as with `u.grad[fixed] = 0`.

Such a mask changes nothing while the masked entries are zero, as in a body at rest. So zeros are
marked with a tiny number for the length of the call, and a mask shows by wiping out the marks.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from ..structure.record.torch_internals import may_have_hooks


@dataclass
class Edits:
    scale: float = 1.0  # A common factor, as from clipping the norm, which moves no minimum.
    is_reshaped: bool = False
    is_cleared: bool = False


@contextmanager
def watch_gradients(tensors: Sequence[Tensor]) -> Iterator[Edits]:
    """The edits are known once the block has ended."""
    edits = Edits(is_reshaped=_hooks_edit(tensors))
    made: dict[Tensor, Tensor] = {}

    def mark(tensor: Tensor) -> None:
        assert tensor.grad is not None
        if tensor.grad.layout == torch.strided and not tensor.is_complex():
            gradient = tensor.grad.data
            made[tensor] = gradient.masked_fill_(gradient == 0, _mark(gradient)).clone()

    with ExitStack() as hooks:
        for tensor in tensors:
            hooks.enter_context(tensor.register_post_accumulate_grad_hook(mark))
        yield edits
    left = [torch.zeros_like(t) if t.grad is None else t.grad.data for t in made]
    if any(not torch.equal(*pair) for pair in zip(made.values(), left, strict=True)):
        before, after = (torch.cat([g.flatten() for g in side]) for side in (made.values(), left))
        _compare(before, after, edits)
    for gradient in left:
        gradient.masked_fill_(gradient.abs() <= _mark(gradient), 0)


def _compare(before: Tensor, after: Tensor, edits: Edits) -> None:
    old, new = (float(side.nan_to_num(0, 0, 0).abs().max()) for side in (before, after))
    scale = new / old if old > 0 else 1.0
    if scale > 0 and after.allclose(scale * before, rtol=1e-5, atol=0, equal_nan=True):
        edits.scale = scale
    else:
        edits.is_reshaped, edits.is_cleared = True, not after.any()


def _mark(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.75


def _hooks_edit(tensors: Sequence[Tensor]) -> bool:
    """Hooks on a tensor run before any mark is made, so they are tried on a gradient of ones."""
    if not any(map(may_have_hooks, tensors)):
        return False
    with torch.enable_grad():  # Passing the ones themselves would make torch import sympy.
        total = torch.stack([tensor.sum().real.float() for tensor in tensors]).sum()
    passed = torch.autograd.grad(total, tensors)
    return not all(bool((gradient == 1).all()) for gradient in passed)
