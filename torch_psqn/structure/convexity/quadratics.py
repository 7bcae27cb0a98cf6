"""Quadratics have one Hessian, so its eigenvalues settle their convexity."""

import numpy as np
import torch
from torch import Tensor, fx

from ..graph.positions import Array


def quadratic_curvature(module: fx.GraphModule, used: Array, data: Array) -> tuple[Array, Array]:
    """Which elements are convex and which concave. `used` [k, N] is False at unused slots."""
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(used.shape, dtype=torch.float64, device="cpu", requires_grad=True)
        value = module(x * torch.from_numpy(used), torch.from_numpy(data))
        # The cubic has no curvature at 0, and keeps every derivative in the graph.
        (gradient,) = torch.autograd.grad(value.sum() + (x**3).sum(), x, create_graph=True)
        rows = [torch.autograd.grad(row.sum(), x, retain_graph=True)[0] for row in gradient]
    hessians = torch.stack(rows).permute(2, 0, 1)
    finite = value.isfinite() & gradient.isfinite().all(0)
    convex, concave = (finite & _is_semidefinite(sign * hessians) for sign in (1, -1))
    return convex.numpy(), concave.numpy()


def _is_semidefinite(matrices: Tensor) -> Tensor:
    # With a unit diagonal, the allowance for round-off cannot hide a small negative direction.
    scale = matrices.diagonal(dim1=1, dim2=2).abs().rsqrt()
    scaled = torch.where(matrices == 0, 0, matrices * scale[:, :, None] * scale[:, None])
    size = matrices.shape[1]
    scaled.diagonal(dim1=1, dim2=2).add_(8 * size * np.finfo(float).eps)
    return scaled.isfinite().all((1, 2)) & (torch.linalg.cholesky_ex(scaled).info == 0)
