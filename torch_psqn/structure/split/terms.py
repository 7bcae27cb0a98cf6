"""The elements as they were found: the outputs of each group's formula, before merging."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.positions import Array
from ..graph.program import Formula, cut_out
from .group import Group

# Unions of long sums are formed this many entries at a time, which bounds their memory.
_ENTRIES_PER_CHUNK = 1 << 24


class Term(NamedTuple):
    """One output of a group's formula, with the group's slots and data columns that it uses."""

    formula: Formula
    slots: list[int]
    columns: list[int]


def terms_of(group: Group) -> list[Term]:
    return [Term(*cut_out(group.program, [output])) for output in group.formula.outputs]


def count_variables(index: Array, internal: sp.csr_array) -> Array:
    """How many distinct variables each column of `index` reaches in [x, A x + b, 0].

    `internal` is A. An internal variable counts as the variables that it sums.
    """
    n_internal, n_variables = internal.shape
    index = np.sort(index, axis=0)
    is_new = np.ones(index.shape, bool)
    is_new[1:] = index[1:] != index[:-1]
    is_plain = is_new & (index < n_variables)
    is_sum = is_new & ~is_plain & (index < n_variables + n_internal)
    sizes = is_plain.sum(0)
    if not is_sum.any():
        return sizes

    # Elements often share their sums (a mean, say), so each set of sums is united only once.
    sums = np.sort(np.where(is_sum, index - n_variables, n_internal), axis=0)
    sums = sums[: is_sum.sum(0).max()]
    order = np.lexsort(sums)
    sums = sums[:, order]
    starts = np.flatnonzero(np.r_[True, (sums[:, 1:] != sums[:, :-1]).any(0), True])
    sets = sums[:, starts[:-1]]
    pattern = sp.csr_array(
        (np.ones(internal.nnz, bool), internal.indices, np.r_[internal.indptr, internal.nnz]),
        (n_internal + 1, n_variables),
    )
    chunks = np.diff(pattern.indptr)[sets].sum(0).cumsum() // _ENTRIES_PER_CHUNK
    for chosen in np.split(np.arange(len(chunks)), np.flatnonzero(np.diff(chunks)) + 1):
        unions: sp.csr_array = reduce(add, (pattern[rows, :] for rows in sets[:, chosen]))
        unions.sort_indices()
        elements = order[starts[chosen[0]] : starts[chosen[-1] + 1]]
        union_of = np.repeat(np.arange(len(chosen)), np.diff(starts)[chosen])
        sizes[elements] += np.diff(unions.indptr)[union_of]
        for variables, plain in zip(index[:, elements], is_plain[:, elements], strict=True):
            if plain.any():
                sizes[elements[plain]] -= unions[union_of[plain], variables[plain]]
    return sizes
