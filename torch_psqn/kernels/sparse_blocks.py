"""Products of matrices that are made of small dense blocks."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from . import backend
from .sparse import CompressedRows

Blocks: TypeAlias = scipy.sparse.bsr_array
MAX_BLOCK_SIDE = 8


def block_product(left: Blocks, right: Blocks, native: bool) -> Blocks:
    """Both are in float64. The rows of the product are not sorted."""
    if not native:
        return left @ right
    block = left.blocksize[0], right.blocksize[1]
    values, indices, indptr = backend.load("sparse").block_product(
        *(_plan(left), _values(left), _plan(right), _values(right)),
        partial(_new_blocks, block),
        torch.get_num_threads(),
    )
    return Blocks((values.numpy(), indices, indptr), (left.shape[0], right.shape[1]))


def plus_transpose(half: Blocks, native: bool) -> Blocks:
    if not native:
        return half + half.T
    allocate = partial(_new_blocks, half.blocksize)
    values, indices, indptr = _plan(half).plus_transpose(_values(half), allocate)
    return Blocks((values.numpy(), indices, indptr), half.shape)


def scaled(matrix: Blocks, scales: Blocks, native: bool) -> Blocks:
    """SᵀAS for a block-diagonal S. It may overwrite A."""
    if not native:
        return scales.T @ matrix @ scales
    matrix.data = np.ascontiguousarray(matrix.data)
    _plan(matrix).scale(_values(matrix), _values(scales), torch.get_num_threads())
    return matrix


def seed_aggregates(starts: Any, neighbours: Any, native: bool) -> Any:
    """In order, each node whose neighbours are all free forms one with them. The rest get -1."""
    count = len(starts) - 1
    if native:
        links = backend.load("sparse").BlockRows(_int32(starts), _int32(neighbours), count, 1, 1)
        return links.seed_aggregates()
    owners, bounds, listed, number = [-1] * count, starts.tolist(), memoryview(neighbours), 0
    for node in np.flatnonzero(np.diff(starts)).tolist():
        around = listed[bounds[node] : bounds[node + 1]]
        if owners[node] < 0 and all(owners[other] < 0 for other in around):
            for member in (node, *around):
                owners[member] = number
            number += 1
    return np.array(owners, np.int32)


class BlockMatrix:
    """A constant matrix in float32, on any device."""

    def __init__(self, matrix: Blocks, device: torch.device, native: bool) -> None:
        values = np.ascontiguousarray(matrix.data, np.float32)
        self._height, self._rows = matrix.shape[0], None
        if native and device.type == "cpu" and matrix.blocksize != (1, 1):
            self._plan, self._values = _plan(matrix), torch.from_numpy(values)
            return
        rows = Blocks((values, matrix.indices, matrix.indptr), matrix.shape).tocsr()
        rows.sort_indices()
        parts = _int32(rows.indptr), _int32(rows.indices), torch.from_numpy(rows.data)
        indptr, indices, entries = (part.to(device) for part in parts)
        self._rows = CompressedRows(indptr, indices, entries, matrix.shape[1], native)

    def multiply(self, vector: Tensor) -> Tensor:
        if self._rows is not None:
            return self._rows.multiply(vector)
        product = vector.new_empty(self._height)
        self._plan.multiply(self._values, vector, product, torch.get_num_threads())
        return product


class GaussSeidel:
    """Sweeps in float32 on the CPU, for a symmetric matrix with identities on its diagonal."""

    def __init__(self, matrix: Blocks) -> None:
        self._plan = backend.load("sparse").GaussSeidel(_plan(matrix), _values(matrix))

    def multiply(self, x: Tensor) -> Tensor:
        product = torch.empty_like(x)
        self._plan.multiply(x, product)
        return product

    def start(self, r: Tensor) -> tuple[Tensor, Tensor]:
        x, residual = torch.empty_like(r), r.clone()
        self._plan.backward(x, residual)
        return x, residual

    def finish(self, r: Tensor, x: Tensor) -> Tensor:
        self._plan.forward(x, r)
        return x


def _new_blocks(shape: tuple[int, int], count: int) -> Tensor:
    return torch.from_numpy(np.empty((count, *shape)))  # NumPy asks for huge pages.


def _plan(matrix: Blocks) -> Any:
    height, width = matrix.blocksize
    lists = _int32(matrix.indptr), _int32(matrix.indices)
    return backend.load("sparse").BlockRows(*lists, matrix.shape[1] // width, height, width)


def _values(matrix: Blocks) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(matrix.data))


def _int32(places: Any) -> Tensor:
    return torch.from_numpy(places.astype(np.int32, copy=False))
