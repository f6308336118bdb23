"""Tables in memory, and arrays and sparse matrices among them."""

from __future__ import annotations

import sys
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import ColumnLike, Integers
from rowsift.design import Batch, Design, Kind
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows._schema import Schema
from rowsift.rows._source import MemorySource, RowSource
from rowsift.rows.blocks import SPARSE_DENSITY, Block, canonical, sampled_density
from rowsift.rows.storage._storage import (
    Loads,
    Storage,
    given_columns,
    positions_among_all,
    subject,
)


class MemoryStorage(Storage):
    """A table that is one batch, or one for each chunk of a frame.

    ``native`` gives some rows of some columns in the user's own form.
    """

    def __init__(
        self,
        name: str,
        batches: Sequence[Batch],
        kinds: Mapping[Any, Kind],
        given: Mapping[str, ColumnLike],
        native: Callable[[Integers, list[Any]], Any],
    ) -> None:
        self._bounds = [0, *accumulate(batch.n_rows for batch in batches)]
        columns, given_kinds = given_columns(given, self.n_rows, name)
        self.name, self.kinds, self._native = name, {**kinds, **given_kinds}, native
        self._batches = [
            batch.with_columns(Batch(self.n_rows, columns)[first:stop].columns)
            for batch, (first, stop) in zip(batches, pairwise(self._bounds), strict=True)
        ]

    @property
    def n_rows(self) -> int:
        return self._bounds[-1]

    def reduce(self, function: Callable[[Batch], Any], names: list[Any], matrix: bool) -> Any:
        return reduce(add, (function(batch.select(names, matrix)) for batch in self._batches))

    def source(self, loader: Loads, schema: Schema, dropped: Integers) -> RowSource:
        parts = [[batch.select(loader.names, True)] for batch in self._batches]
        return source_in_memory(parts.__getitem__, self._bounds, loader, schema, dropped)

    def excerpt(
        self, positions: Integers, names: list[Any], shown: list[Any], design: Design | None
    ) -> tuple[Batch, Any]:
        own = np.split(positions, np.searchsorted(positions, self._bounds[1:-1]))
        taken = [
            batch.select(names, False)[rows - first]
            for batch, rows, first in zip(self._batches, own, self._bounds, strict=False)
        ]
        return Batch.joined(taken), self._native(positions, shown)


def source_in_memory(
    read: Callable[[int], Sequence[Batch]],
    bounds: Sequence[int],
    loader: Loads,
    schema: Schema,
    dropped: Integers,
) -> MemorySource:
    """Return the source of a table whose part k is ``read(k)``, and starts at ``bounds[k]``."""

    def span(start: int, stop: int) -> Batch:
        found = []
        for k in range(bisect_right(bounds, start) - 1, bisect_left(bounds, stop)):
            first = bounds[k]
            for batch in read(k):
                if first < stop and first + batch.n_rows > start:
                    found.append(batch[max(start - first, 0) : stop - first])
                first += batch.n_rows
        return Batch.joined(found)

    def load(start: int, stop: int) -> Block:
        first, last = positions_among_all(np.array([start, stop - 1]), dropped).tolist()
        return loader.block(span(first, last + 1), first, start)

    return MemorySource(load, bounds[-1] - len(dropped), schema, loader.height)


def require_matrix(shape: tuple[int, ...], name: str, n_features: int | None = None) -> None:
    """Refuse a shape that is not rows by columns. A model would have ``n_features`` columns."""
    if len(shape) == 2:
        return
    remedy = "Reshape it."
    if len(shape) == 1 and n_features in (None, 1):
        remedy = "For one column, use reshape(-1, 1), or to_frame() for a series."
    elif len(shape) == 1:
        remedy = "For one row, use reshape(1, -1), or to_frame().T for a series."
    template = "{table} is {ndim}-D with shape {shape}; it must be 2-D, rows by columns. {remedy}"
    raise InputError(
        Message(template, table=subject(name), ndim=len(shape), shape=shape, remedy=remedy)
    )


def as_matrix(X: Any, name: str, first_row: int = 0, n_features: int | None = None) -> Any:
    """Return a real 2-D array, or a CSR array in canonical form."""
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X):
        require_matrix(X.shape, name, n_features)
        checks.as_real_array(name, np.empty(0, X.dtype))
        return canonical(X)
    if getattr(getattr(X, "dtype", None), "names", None):
        template = "{table} is an array of records. Pass pandas.DataFrame of it."
        raise InputError(Message(template, table=subject(name)))
    if len(shape := getattr(X, "shape", ())) == 1:  # A row of a frame may well hold text.
        require_matrix(shape, name, n_features)
    array = checks.as_real_array(name, X, first_row)
    require_matrix(array.shape, name, n_features)
    return array


def matrix_storage(
    X: Any, given: Mapping[str, ColumnLike], name: str, first_row: int, n_features: int | None
) -> MemoryStorage:
    """Return the storage of anything array-like, or of a sparse matrix."""
    matrix = as_matrix(X, name, first_row, n_features)
    is_dense = isinstance(matrix, np.ndarray)
    n_rows, width = matrix.shape

    def native(positions: Integers, shown: list[Any]) -> Any:
        return (np.asarray(X) if is_dense else X.tocsr())[positions]

    storage = MemoryStorage(name, [Batch(n_rows, {}, matrix)], {}, given, native)
    storage.width = storage.entries_per_row = width
    if not is_dense:
        storage.entries_per_row = 2 * matrix.nnz / max(n_rows, 1)
    elif matrix.dtype == float and matrix.flags.c_contiguous:
        # A block that will be compressed can be taller, unless it must first be converted.
        density = sampled_density(matrix)
        storage.entries_per_row = 2 * density * width if density <= SPARSE_DENSITY else width
    return storage
