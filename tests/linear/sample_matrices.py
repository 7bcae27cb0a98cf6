"""Positive definite matrices on graphs of the kinds that losses have."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_psqn.kernels.sparse import Pattern

needs_kernels = pytest.mark.skipif(
    importlib.util.find_spec("torch_psqn.kernels._sparse") is None,
    reason="the native kernels are not built",
)
both_paths = pytest.mark.parametrize("native", [False, pytest.param(True, marks=needs_kernels)])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
F64, PLENTY = torch.float64, 2**30


def on_graph(edges, widths, damping=0.1):
    """J'J + damping * (its diagonal + I): each edge has two residuals over its nodes' variables."""
    rng = np.random.default_rng(0)
    edges, widths = np.asarray(edges, dtype=int).reshape(-1, 2), np.asarray(widths)
    ends = (np.ones(edges.size), (np.arange(len(edges)).repeat(2), edges.ravel()))
    incidence = scipy.sparse.csr_array(ends, shape=(len(edges), len(widths)))
    jacobian = incidence[np.arange(len(edges)).repeat(2)][:, np.arange(len(widths)).repeat(widths)]
    jacobian.data = rng.normal(size=jacobian.nnz)
    matrix = jacobian.T @ jacobian
    return matrix + scipy.sparse.diags_array(damping * (matrix.diagonal() + 1))


def scene(order="cameras first", point_width=3, camera_width=9, points=300, damping=0.1):
    rng, cameras = np.random.default_rng(1), 12
    seen = [(c, cameras + p) for p in range(points) for c in rng.permutation(cameras)[: 2 + p % 4]]
    nodes = np.arange(cameras + points)
    place = {"cameras first": nodes, "points first": nodes[::-1], "mixed": rng.permutation(nodes)}
    widths = np.empty_like(nodes)
    widths[place[order]] = np.where(nodes < cameras, camera_width, point_width)
    return on_graph(place[order][np.array(seen)], widths, damping)


def lattice_edges(*shape):
    node = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(node, axis, 0) for axis in range(len(shape))]
    return np.concatenate([np.stack([n[:-1].ravel(), n[1:].ravel()], 1) for n in lines])


def lattice(width, *shape):
    return on_graph(lattice_edges(*shape), [width] * np.prod(shape))


def split(matrix, dtype=F64):
    upper = scipy.sparse.csr_array(scipy.sparse.triu(matrix))
    upper.sort_indices()
    indptr, indices = (torch.tensor(a, dtype=torch.int32) for a in (upper.indptr, upper.indices))
    return Pattern.from_rows(indptr, indices), torch.tensor(upper.data, dtype=dtype)


def assert_solves(preconditioner, matrix, dtype=F64):
    """The backward error is at round-off, and a second solve gives the same bits."""
    rhs = torch.linspace(-1, 2, 2 * matrix.shape[0], dtype=dtype)[::2]
    x = preconditioner.solve(rhs)
    assert x.dtype == dtype and torch.equal(x, preconditioner.solve(rhs))
    error = abs(matrix @ x.numpy() - rhs.numpy()).max()
    assert error <= 100 * torch.finfo(dtype).eps * (abs(matrix) @ abs(x.numpy())).max()
