"""Elements differentiated by batched autograd: the portable path, and the reference."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, fx
from torch.func import vjp, vmap

from ..devices import widest_float
from ..structure.graph.evaluation import evaluate
from ..structure.graph.positions import Array
from ..structure.graph.program import cut_out
from ..structure.rules.spectral import Spectral
from ..structure.split.group import module_of
from .differentiation import Setting
from .interface import Assembler, Curvature, Elements, Runner, Scatterer, joined

# Intermediate values held at a time, which bounds the memory.
_CHUNK_ENTRIES = 2**24


class AutogradElements(Elements):
    path = "torch"

    def _take(self, data: list[Array]) -> None:
        self._data = torch.from_numpy(np.array(data)).to(self.index.device, self.dtype)

    @property
    def _needs_symbols(self) -> bool:
        """Where autograd would give NaN, torch runs the symbolic derivatives."""
        return self._setting != Setting()

    @cached_property
    def _terms(self) -> fx.GraphModule:
        return module_of(self.group.formula, self.group.formula.outputs, summed=False)

    def _keep_only(self, numbers: Tensor) -> None:
        self._data = self._data.index_select(1, numbers)

    def value(self, z: Tensor) -> Tensor:
        sums = z.new_zeros(2, dtype=widest_float(z.device))
        for _, variables, data in self._chunks(z, 1):
            try:
                terms = torch.stack(self._terms(variables, data)).to(sums.dtype)
            # An SVD that does not converge, say: to the solver, a bad trial.
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                return sums + torch.nan
            sums += torch.stack([terms.sum(), terms.abs().sum()])
        return sums

    def values(self, z: Tensor) -> Tensor:
        return torch.cat([self.group.module(u, data) for _, u, data in self._chunks(z, 1)])

    def add_gradient(self, z: Tensor, out: Tensor) -> None:
        if self._needs_symbols:
            out.index_add_(0, self.index.flatten(), self.gradients(z).T.flatten())
            return
        for part, variables, data in self._chunks(z, 1):
            gradient = self._gradient(variables, data)
            out.index_add_(0, self.index[:, part].flatten(), gradient.flatten())

    def gradients(self, z: Tensor) -> Tensor:
        if self._needs_symbols:
            return self.runner(self.derivatives.gradient)(z)
        return torch.cat([self._gradient(u, data).T for _, u, data in self._chunks(z, 1)])

    def add_hessian_product(self, z: Tensor, v: Tensor, out: Tensor) -> None:
        """With no matrix, for elements whose matrices would not fit in memory."""
        for part, variables, data in self._chunks(z, 2):
            index = self.index[:, part]
            gradient = partial(_gradients, self._twice_differentiable, data=data)
            (product,) = vjp(gradient, variables)[1](v[index])
            out.index_add_(0, index.flatten(), product.flatten())

    def assembler(self, curvature: Curvature, slots: Tensor, size: int) -> Assembler:
        # Autograd cannot leave out some ops' curvature.
        if curvature == "convexified" or self._needs_symbols:
            return self.scatterer(self.derivatives.halved(curvature, self.group.pairs), slots, size)
        matrices = self._hessians if curvature == "exact" else self._gauss_newton
        entries = partial(self._at_pairs, matrices)

        def assemble(z: Tensor, out: Tensor) -> None:
            for part, variables, data in self._chunks(z, len(self.index)):
                out.index_add_(0, slots[:, part].flatten(), entries(variables, data).flatten())

        return assemble

    def _at_pairs(
        self, matrices: Callable[[Tensor, Tensor], Tensor], variables: Tensor, data: Tensor
    ) -> Tensor:
        rows, columns = self.pairs.T
        entries = matrices(variables, data).flatten(0, 1)
        halves = torch.where(rows == columns, 0.5, 1).to(self.dtype)[:, None]
        return entries.index_select(0, rows * len(self.index) + columns) * halves

    def runner(self, rows: Sequence[int]) -> Runner:
        chunks = self._symbolic(rows)
        return lambda z, v=None: torch.cat([values.T for _, values in chunks(z, v)])

    def scatterer(self, rows: Sequence[int], slots: Tensor, size: int) -> Scatterer:
        chunks = self._symbolic(rows)

        def scatter(z: Tensor, out: Tensor, v: Tensor | None = None) -> None:
            for part, values in chunks(z, v):
                out.index_add_(0, slots[:, part].flatten(), values.flatten())

        return scatter

    def _symbolic(
        self, rows: Sequence[int]
    ) -> Callable[[Tensor, Tensor | None], Iterator[tuple[slice, Tensor]]]:
        """Torch runs rows of the symbolic program, and yields them as [rows, some elements]."""
        directed = self.derivatives.reads_direction(rows)
        formula, slots, columns = cut_out(self.derivatives.program, rows)
        index = (self._index_with_direction() if directed else self.index)[slots]
        length = max(1, _CHUNK_ENTRIES // max(1, len(formula.rows)))

        def chunks(z: Tensor, v: Tensor | None) -> Iterator[tuple[slice, Tensor]]:
            z = joined(z, v, directed)
            for start in range(0, self.group.n_elements, length):
                part = slice(start, start + length)
                data = self._data[columns, part]
                found = evaluate(formula, formula.outputs, z[index[:, part]], data)
                values = [row.expand(data.shape[1]) for row in found]
                yield part, torch.stack(values) if values else data[:0]

        return chunks

    def _chunks(self, z: Tensor, passes: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        length = max(1, _CHUNK_ENTRIES // (passes * len(self.group.formula.rows)))
        for start in range(0, self.group.n_elements, length):
            part = slice(start, start + length)
            index = self.index[:, part]
            yield part, z.index_select(0, index.flatten()).view(index.shape), self._data[:, part]

    def _gradient(self, variables: Tensor, data: Tensor) -> Tensor:
        return _gradients(self.group.module, variables, data)

    def _hessians(self, variables: Tensor, data: Tensor) -> Tensor:
        return _jacobians(lambda u: _gradients(self._twice_differentiable, u, data), variables)

    @cached_property
    def _twice_differentiable(self) -> fx.GraphModule:
        formula = self.group.formula
        rows = tuple(
            row._replace(detail=row.detail.for_hessians())
            if isinstance(row.detail, Spectral)
            else row
            for row in formula.rows
        )
        if rows == formula.rows:
            return self.group.module
        return module_of(formula._replace(rows=rows), formula.outputs, summed=True)

    @cached_property
    def _factors(self) -> fx.GraphModule:
        """u and then v of every product u·v of residuals."""
        formula, products = self.group.formula, self.group.products or []
        sides = [formula.rows[row].args[side] for side in (0, -1) for row in products]
        return module_of(formula, sides, summed=False)

    @cached_property
    def _nudged(self) -> fx.GraphModule:
        formula = self.group.formula
        return module_of(formula, formula.outputs, summed=True, nudged=self.group.products or [])

    def _gauss_newton(self, variables: Tensor, data: Tensor) -> Tensor:
        ops = [self.group.formula.rows[row].op for row in self.group.products or []]
        nudges = variables.new_zeros(len(ops), variables.shape[1])
        values, pull_back, *_ = vjp(lambda t: self._nudged(variables, data, t), nudges)
        weights = list(pull_back(torch.ones_like(values))[0])
        for place, residual in enumerate(self._factors(variables, data)[: len(ops)]):
            if ops[place] == "abs":
                weights[place] = torch.where(
                    residual != 0, weights[place] / (2 * residual.abs()), 0
                )
            if ops[place] != "mul":
                weights[place] = weights[place].clamp_min(0)
        u, v = _jacobians(lambda u: torch.stack(self._factors(u, data)), variables).chunk(2)
        half = torch.einsum("rae,rbe->abe", torch.stack(weights)[:, None] * u, v)
        return half + half.transpose(0, 1)


def _gradients(module: fx.GraphModule, variables: Tensor, data: Tensor) -> Tensor:
    # Elements are independent, so the gradient of their sum holds the gradient of each.
    values, pull_back, *_ = vjp(lambda u: module(u, data), variables)
    return pull_back(torch.ones_like(values))[0]


def _jacobians(function: Callable[[Tensor], Tensor], variables: Tensor) -> Tensor:
    """[outputs, k, N] for a function from [k, N] to [outputs, N] that treats elements apart."""
    outputs, pull_back, *_ = vjp(function, variables)
    basis = torch.eye(len(outputs), dtype=outputs.dtype, device=outputs.device)
    return vmap(pull_back)(basis[:, :, None].expand(-1, *outputs.shape))[0]
