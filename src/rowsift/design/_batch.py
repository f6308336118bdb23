"""Batches of typed columns: all that a design sees of a frame, a file or a Dask collection."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeAlias

import numpy as np

from rowsift._typing import Flags
from rowsift.design._zones import in_utc, is_zoned, joined_times


class Kind(StrEnum):
    """What a column holds, and so the form that its values have in a batch."""

    NUMBER = "number"  # Any real dtype. NaN is missing, here and in the next two.
    INTEGER = "integer"
    TRUTH = "truth"  # Booleans, or 0 and 1.
    DATE = "date"  # datetime64, or `zoned` pairs of those. NaT is missing.
    DURATION = "duration"  # timedelta64.
    CATEGORY = "category"  # Categories.

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers as they stand."""
        return self in (Kind.NUMBER, Kind.INTEGER, Kind.TRUTH)


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical column.

    Attributes
    ----------
    codes : ndarray of int
        Each row's position in ``levels``; -1 if its value is missing.
    levels : sequence
        Distinct values, which need not all occur. Batches may differ in them, but are faster if
        they share one object.
    is_declared : bool
        Whether their order is the user's. If not, a design sorts them.
    """

    codes: Any
    levels: Sequence[Any]
    is_declared: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Categories:
        return Categories(self.codes[rows], self.levels, self.is_declared)

    def mapped(self, table: Any, missing: Any) -> Any:
        """Look up each row in a table that has an entry for each level."""
        return np.append(table, np.array(missing, table.dtype)).take(self.codes)


Values: TypeAlias = np.ndarray | Categories


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive rows of some columns.

    Attributes
    ----------
    n_rows : int
    columns : mapping
        The values of each column, by name.
    matrix : ndarray, CSR array or None
        The features of a table that is stored as a matrix of numbers.
    """

    n_rows: int
    columns: Mapping[Any, Values]
    matrix: Any = None

    def __getitem__(self, rows: Any) -> Batch:
        """Select by a slice, which copies nothing, or by ascending positions."""
        n_rows = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Batch(n_rows, columns, None if self.matrix is None else _rows_of(self.matrix, rows))

    def select(self, names: Iterable[Any], matrix: bool) -> Batch:
        """Return only these columns, and the matrix if asked."""
        columns = {name: self.columns[name] for name in names}
        return Batch(self.n_rows, columns, self.matrix if matrix else None)

    def with_columns(self, columns: Mapping[Any, Values]) -> Batch:
        """Return the same rows with more columns."""
        return Batch(self.n_rows, {**self.columns, **columns}, self.matrix)

    @classmethod
    def joined(cls, batches: Sequence[Batch]) -> Batch:
        """Stack batches that have the same columns."""
        first = batches[0]
        if len(batches) == 1:
            return first
        columns = {name: joined([one.columns[name] for one in batches]) for name in first.columns}
        matrix = None if first.matrix is None else _stacked([one.matrix for one in batches])
        return cls(sum(one.n_rows for one in batches), columns, matrix)


def is_missing(values: Values) -> Flags:
    """Flag the rows that have no value."""
    if isinstance(values, Categories):
        return values.codes < 0
    values = in_utc(values)
    return np.isnan(values) if values.dtype.kind in "fmM" else np.zeros(len(values), bool)


def joined(pieces: Sequence[Any]) -> Values:
    """Join the pieces of a column."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if not isinstance(first, Categories):
        return joined_times(pieces) if any(map(is_zoned, pieces)) else np.concatenate(pieces)
    if all(piece.levels is first.levels for piece in pieces):
        codes = np.concatenate([piece.codes for piece in pieces])
        return Categories(codes, first.levels, first.is_declared)
    positions: dict[Any, int] = {}
    recoded = []
    for piece in pieces:
        table = [positions.setdefault(level, len(positions)) for level in piece.levels]
        recoded.append(piece.mapped(np.array(table, np.int32), -1))
    is_declared = all(piece.is_declared for piece in pieces)
    return Categories(np.concatenate(recoded), list(positions), is_declared)


def _rows_of(matrix: Any, rows: Any) -> Any:
    if isinstance(matrix, np.ndarray) or not isinstance(rows, slice):
        return matrix[rows]
    first, stop, _ = rows.indices(matrix.shape[0])
    starts = matrix.indptr[first : stop + 1]
    entries = slice(starts[0], starts[-1])
    # Set directly, since the constructor would copy these views and check them again.
    part = type(matrix)((stop - first, matrix.shape[1]))
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr, part.has_canonical_format = starts - starts[0], matrix.has_canonical_format
    return part


def _stacked(matrices: Sequence[Any]) -> Any:
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.concatenate(matrices)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
