"""The smooth program: its loss and rows, and their derivatives, on v = [x, new variables]."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...elements.autograd import AutogradElements
from ...elements.interface import Elements
from ...elements.native import NativeElements
from ...kernels.sparse import CompressedRows, symmetric_pattern
from ...operators.selection import ModelOptions
from ...structure.graph.positions import Array
from ...structure.split.group import Group
from ..barrier.protocols import Cones, Hessian, Slopes, Values
from .curvature import LagrangianCurvature, Weighted
from .expansion import Groups
from .lifting import LOSS, Coefficients, Lifting, joined
from .opaque import OpaqueParts
from .terms import RowTerms


class Program:
    """Minimise f(v), with row_low ≤ c(v) ≤ row_high, v ≥ low and some of v in cones.

    It computes in float64 whatever the user's dtype: the formulas are known, and the systems of
    an interior-point method need the digits.
    """

    def __init__(
        self,
        lifting: Lifting,
        groups: Groups,
        opaque: OpaqueParts | None,
        device: torch.device,
        options: ModelOptions,
        native: bool,
    ) -> None:
        self.size, self.device, self.native = lifting.size, device, native
        self.n_variables, self.groups, self.opaque = lifting.n_variables, groups, opaque
        self.has_nonlinear_lifts = bool(lifting.lifted) or lifting.has_nonlinear_sums
        self._of_loss = [self._elements(group) for group in groups.of_loss]
        of_rows = [self._elements(group) for group in groups.of_rows]
        self._of_rows = [RowTerms(elements, self.size) for elements in of_rows]
        self._z = self.tensor(np.zeros(self.size + groups.n_terms + 1))
        self._one = self._z.new_ones(1)
        parts = self._of_loss, of_rows, opaque, self._gradient_of_lagrangian
        self.curvature = LagrangianCurvature(*parts, self._z[: self.size], options, native)
        self._load(lifting)

    def reload(self, lifting: Lifting) -> bool:
        """Take the same terms with other constants. False if those need other derivatives."""
        every = *self._of_loss, *(terms.elements for terms in self._of_rows)
        holding = [elements.load() for elements in every]
        self._load(lifting)
        return all(holding)

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def _elements(self, group: Group) -> Elements:
        kind = NativeElements if self.native and group.is_symbolic else AutogradElements
        return kind(group, torch.float64, self.device)

    def _load(self, lifting: Lifting) -> None:
        self.lifting, self.n_rows = lifting, len(lifting.row_low)
        self.low, self.row_low, self.row_high, self._offsets = map(
            self.tensor, (lifting.low, lifting.row_low, lifting.row_high, lifting.offsets[:-1])
        )
        linear, weighted = joined(lifting.linear), joined(lifting.weighted)
        of_loss, of_rows = linear.rows == LOSS, (linear.rows != LOSS) & (linear.values != 0)
        slopes = np.bincount(linear.columns[of_loss], linear.values[of_loss], self.size)
        self._linear_loss = self.tensor(slopes.astype(float))
        linear = Coefficients(*(part[of_rows] for part in linear))
        weighted = weighted._replace(columns=self.groups.order[weighted.columns])
        by_term = _matrix(weighted._replace(rows=weighted.columns, columns=weighted.rows),
                          self.groups.n_terms, self.n_rows)  # fmt: skip
        self._weights = self._compressed(by_term)
        both = joined([linear, weighted._replace(columns=weighted.columns + self.size)])
        self._rows = self._compressed(_matrix(both, self.n_rows, len(self._z) - 1))
        self._lay_out_jacobian(linear, by_term)
        self.cones = self._joined_cones(lifting.cones)

    def _lay_out_jacobian(self, linear: Coefficients, by_term: sp.csr_array) -> None:
        """The Jacobian's entries are a linear map of [1, the terms' slopes, the opaque slopes]."""
        parts = [terms.coordinates() for terms in self._of_rows]
        terms, columns = (
            np.concatenate([np.zeros(0, int), *(p[k] for p in parts)]) for k in (0, 1)
        )
        used = np.flatnonzero(columns < self.size)
        spread = by_term[terms[used]]
        sources = used.repeat(np.diff(spread.indptr))
        entries = [linear, Coefficients(spread.indices, columns[sources], spread.data)]
        origins, end = [np.zeros(len(linear.rows), int), 1 + sources], 1 + len(terms)
        if self.opaque is not None:
            rows, columns = self.opaque.coordinates()
            entries.append(Coefficients(rows, columns, np.ones(len(rows))))
            origins.append(end + np.arange(len(rows)))
            end += len(rows)
        rows, columns, values = joined(entries)
        # As the corner of a symmetric matrix, whose pattern the kernels sort in linear time.
        index = torch.from_numpy(np.stack([rows, self.n_rows + columns]).astype(np.int32))
        pair = torch.tensor([[0, 1]], dtype=torch.int32, device="cpu")
        pattern, (slots,) = symmetric_pattern(self.n_rows + self.size, [(index, pair)], self.native)
        found_rows, found_columns = pattern.rows().numpy(), pattern.indices.numpy()
        is_entry = found_rows != found_columns
        self.jacobian_rows = self.tensor(found_rows[is_entry].astype(int))
        self.jacobian_columns = self.tensor(found_columns[is_entry].astype(int) - self.n_rows)
        targets = Coefficients(slots[0].numpy() - rows - 1, np.concatenate(origins), values)
        self._jacobian = self._compressed(_matrix(targets, len(self.jacobian_rows), end))

    def _joined_cones(self, batches: Sequence[tuple[Array, Array, Array]]) -> Cones | None:
        if not batches:
            return None
        heads, tails, owners = zip(*batches, strict=True)
        starts = np.cumsum([0, *map(len, heads)])
        owners = tuple(owner + start for owner, start in zip(owners, starts, strict=False))
        return Cones(*(self.tensor(np.concatenate(part)) for part in (heads, tails, owners)))

    def _compressed(self, matrix: sp.csr_array) -> CompressedRows:
        ends, columns = (self.tensor(p.astype(np.int32)) for p in (matrix.indptr, matrix.indices))
        return CompressedRows(ends, columns, self.tensor(matrix.data), matrix.shape[1], self.native)

    def _extended(self, v: Tensor) -> Tensor:
        self._z[: self.size] = v
        return self._z

    def values(self, v: Tensor) -> Values:
        z, opaque = self._extended(v), self.opaque
        linear = self._linear_loss * v
        sums = torch.stack([linear.sum(), linear.abs().sum()])
        for elements in self._of_loss:
            sums += elements.value(z)
        value, magnitude = sums.tolist()
        rows = self._rows.multiply(torch.cat([v, *(terms.values(z) for terms in self._of_rows)]))
        rows += self._offsets
        if opaque is not None and len(opaque.rows):
            rows[self.tensor(opaque.rows)] = opaque.values(v[: opaque.size])
        if opaque is not None and opaque.loss is not None:
            whole = float(opaque.loss_at(v[: opaque.size]).loss.detach())
            value, magnitude = value + whole, magnitude + abs(whole)
        return Values(value + float(self.lifting.offsets[LOSS]), magnitude, rows)

    def slopes(self, v: Tensor) -> Slopes:
        z, opaque = self._extended(v), self.opaque
        gradient = self._linear_loss.clone()
        if self._of_loss:
            extended = torch.zeros_like(z)
            for elements in self._of_loss:
                elements.add_gradient(z, extended)
            gradient += extended[: self.size]
        parts = [self._one, *(terms.slopes(z) for terms in self._of_rows)]
        if opaque is not None and opaque.loss is not None:
            gradient[: opaque.size] += opaque.loss_at(v[: opaque.size]).gradient().to(self.device)
        if opaque is not None and len(opaque.rows):
            parts.append(opaque.jacobian(v[: opaque.size]).flatten())
        return Slopes(gradient, self._jacobian.multiply(torch.cat(parts)))

    def hessian(self, v: Tensor, scale: float, multipliers: Tensor) -> Hessian:
        """Of scale · f + multipliers · c, on `curvature.pattern`."""
        z = self._extended(v)
        z[self.size : -1] = self._weights.multiply(multipliers)
        return self.curvature.at(Weighted(v, z, scale, multipliers))

    def _gradient_of_lagrangian(self, v: Tensor, at: Weighted) -> Tensor:
        gradient, jacobian = self.slopes(v)
        products = jacobian * at.multipliers[self.jacobian_rows]
        return (at.scale * gradient).index_add_(0, self.jacobian_columns, products)

    def completed(self, x: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        """v, with each new variable at its least value for `x`, plus its `margin`."""
        v = torch.cat([x, x.new_zeros(self.size - len(x))])
        if self.size == len(x):
            return v
        parts = [(d.variables, d.rows, np.full(len(d.rows), float(d.sign)))
                 for d in self.lifting.definitions]  # fmt: skip
        variables, rows, signs = (self.tensor(np.concatenate(p)) for p in zip(*parts, strict=True))
        for _ in range(self.lifting.depth):  # Each pass puts one more level of nesting right.
            rest = self.values(v).rows.index_add_(0, rows, signs * v[variables])
            least = self.low.scatter_reduce(0, variables, signs * rest[rows], "amax")
            least = least.nan_to_num_(0, 0, 0)
            if self.cones is not None:
                heads, tails, owners = self.cones
                squares = x.new_zeros(len(heads)).index_add_(0, owners, least[tails].square())
                least[heads] = squares.sqrt()
            v[len(x) :] = (least + margin)[len(x) :]
        return v


def _matrix(entries: Coefficients, n_rows: int, n_columns: int) -> sp.csr_array:
    return sp.csr_array((entries.values, (entries.rows, entries.columns)), (n_rows, n_columns))
