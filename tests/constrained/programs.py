"""Small constrained programs, and a judge that trusts only autograd."""

from functools import partial

import torch
from torch import inf

from torch_psqn import Constraint, minimize

F64 = torch.float64
tensor = partial(torch.tensor, dtype=F64)


def randn(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


def hock_schittkowski_71(dtype=F64):
    """Its optimum is 17.0140173."""
    return dict(
        loss=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0=torch.tensor([1, 5, 5, 1], dtype=dtype),
        constraints=[
            Constraint(lambda x: x.prod(), 25, None),
            Constraint(lambda x: x.square().sum(), 40, 40),
        ],
        bounds=(1.0, 5.0),
    )


def chain(links=30, rigid=False, dtype=F64):
    """A chain of length 2 between two hooks, partly on a floor."""
    along = torch.linspace(0, 1, links + 1, dtype=dtype)[1:-1]
    hooks = torch.tensor([[0, 0], [1, 0.3]], dtype=dtype)

    def stretch(joints):
        points = torch.cat([hooks[:1], joints, hooks[1:]])
        return (points.diff(dim=0) * links / 2).square().sum(1) - 1

    return dict(
        loss=lambda joints: joints[:, 1].mean(),
        x0=torch.stack([along, 0.3 * along - 2 * along * (1 - along)], 1),
        constraints=[Constraint(stretch, 0 if rigid else None, 0)],
        bounds=(torch.tensor([-inf, -0.5]), None),
    )


def solved(loss, x0, constraints, bounds=None, tolerance=1e-6, **options):
    """The result, once it is feasible and meets the first-order conditions."""
    result = minimize(loss, x0, constraints=constraints, bounds=bounds, **options)
    assert result.success, result.message
    x = result.x.clone().requires_grad_()
    lagrangian = value = loss(x)
    scale = max(float(torch.autograd.grad(value, x, retain_graph=True)[0].abs().max()), 1e-3)
    for (fun, low, high), multipliers in zip(constraints, result.multipliers, strict=True):
        rows = fun(x)
        assert (multipliers.shape, multipliers.dtype) == (rows.shape, rows.dtype)
        lagrangian = lagrangian + (multipliers * rows).sum()
        above = rows.detach() - (inf if high is None else high)
        below = (-inf if low is None else low) - rows.detach()
        assert float(torch.maximum(above, below).max()) <= result.violation + 1e-15
        # A multiplier pushes only from a side that the row touches.
        slack = torch.where(multipliers > 0, above, below).clamp(-1, 0)
        assert float((multipliers * slack).abs().max()) <= tolerance * max(scale, 1)
    slope = torch.autograd.grad(lagrangian, x)[0] / scale
    low, high = (
        d if s is None else s for s, d in zip(bounds or (None, None), (-inf, inf), strict=True)
    )
    assert float(slope.clamp(result.x - high, result.x - low).abs().max()) <= 10 * tolerance
    return result
