"""From a partition of a Dask collection, and its share of the vectors, to a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from rowsift.design import Batch, Categories, Kind, Values, are_numbers, is_missing, joined
from rowsift.errors import InputError
from rowsift.rows.dask._survey import Stamp, checksum
from rowsift.rows.storage import Given, Mistyped, as_matrix, typed_column, typed_vector


class FrameFacts(NamedTuple):
    """What a partition has in columns whose type does not tell, and a checksum of its index."""

    kinds: dict[Any, Kind | None]
    index_checksum: int | None


def frame_facts(names: Sequence[Any], with_index: bool, partition: Any) -> FrameFacts:
    """Look at some columns of a partition, and at its index if asked."""
    kinds = {name: typed_column(partition[name], name)[1] for name in names}
    return FrameFacts(kinds, checksum(partition.index) if with_index else None)


def vector_kind(role: str, partition: Any) -> Kind | None:
    """Return what a partition of a vector holds. Mixed values are refused later, by their row."""
    try:
        return typed_vector(role, partition)[1]
    except InputError:
        return Kind.CATEGORY


def common_kind(kinds: Iterable[Kind | None]) -> Kind:
    """Return the kind of a column from those of its partitions."""
    found = set(filter(None, kinds))
    if Kind.CATEGORY in found:
        return Kind.CATEGORY
    return found.pop() if len(found) == 1 else Kind.NUMBER


def _conformed(typed: tuple[Values, Kind | None], kind: Kind) -> Values:
    """Give a partition's values the form that the whole column has."""
    values, found = typed
    if found is kind or (found and found.is_numeric and kind.is_numeric):
        return values
    present = np.flatnonzero(~is_missing(values))
    if not len(present):
        blank: Any = {Kind.DATE: "M8[s]", Kind.DURATION: "m8[s]"}.get(kind, float)
        gaps = np.full(len(values), None, object).astype(blank)
        return Categories(np.full(len(values), -1), []) if kind is Kind.CATEGORY else gaps
    if isinstance(values, Categories) and kind.is_numeric and are_numbers(values.levels):
        return values  # Whole numbers that are wanted as levels.
    row = int(present[0])
    raise Mistyped(found, row, None if isinstance(values, Categories) else values[row].item())


@dataclass(frozen=True)
class Piece:
    """The rows of a vector's partition that go with one partition of the matrix.

    Attributes
    ----------
    stamp : Stamp or None
        None if the vector was given in memory, and has been converted already.
    first_row : int
        The number of the vector's partition's first row.
    """

    role: str
    rows: slice
    stamp: Stamp | None = None
    first_row: int = 0


@dataclass(frozen=True)
class Reader:
    """Makes the batch of one partition. It can be pickled, and holds none of the data.

    Attributes
    ----------
    columns : mapping
        The frame's own name for each wanted column.
    as_levels : frozenset
        Those that are wanted as levels.
    stamp : Stamp or None
        What the survey saw of the partition; None during the survey.
    """

    table: str
    columns: Mapping[Any, Any]
    kinds: Mapping[Any, Kind]
    as_levels: frozenset[Any]
    matrix: bool
    first_row: int = 0
    stamp: Stamp | None = None
    pieces: Sequence[Piece] = ()

    def __call__(self, partition: Any, *vectors: Any) -> Batch:
        if self.stamp and partition is not None:
            self.stamp.check(partition, self.table)
        columns = {name: self._column(name, partition[own]) for name, own in self.columns.items()}
        found: dict[str, list[Values]] = {}
        for piece, values in zip(self.pieces, vectors, strict=True):
            found.setdefault(piece.role, []).append(self._vector(piece, values)[piece.rows])
        columns |= {Given(role): joined(parts) for role, parts in found.items()}
        matrix = None
        if self.matrix:  # Chunks of the `sparse` package convert themselves.
            chunk = partition.tocsr() if hasattr(type(partition), "tocsr") else partition
            matrix = as_matrix(chunk, self.table, self.first_row)
        return Batch(self.stamp.n_rows if self.stamp else len(partition), columns, matrix)

    def other_indexes(self, partition: Any, *vectors: Any) -> set[str]:
        """Return the vectors that are series with another index than the frame's."""
        indexes: dict[str, list[Any]] = {}
        for piece, values in zip(self.pieces, vectors, strict=True):
            if hasattr(values, "iloc") and hasattr(partition, "iloc"):
                indexes.setdefault(piece.role, []).append(values.index[piece.rows])
        return {
            role
            for role, (first, *others) in indexes.items()
            if not first.append(others).equals(partition.index)
        }

    def _column(self, name: Any, series: Any) -> Values:
        try:
            return _conformed(typed_column(series, name, name in self.as_levels), self.kinds[name])
        except Mistyped as problem:
            raise problem.of_column(name) from None

    def _vector(self, piece: Piece, values: Any) -> Values:
        if piece.stamp is None:
            return values
        piece.stamp.check(values, piece.role)
        typed = typed_vector(piece.role, values, piece.first_row)
        try:
            return _conformed(typed, self.kinds[Given(piece.role)])
        except Mistyped as problem:
            raise problem.of_vector(piece.role, piece.first_row) from None


#: A function of some batches, or else the first refusal; and the vectors with other indexes.
Outcome = tuple[Any, set[str]]


def combined(*outcomes: Outcome) -> Outcome:
    """Add up the outcomes of consecutive partitions."""
    results, roles = zip(*outcomes, strict=True)
    refusals = [result for result in results if isinstance(result, InputError)]
    return refusals[0] if refusals else reduce(add, results), set().union(*roles)


def applied(function: Callable[[Batch], Any], reader: Reader, *parts: Any) -> Outcome:
    """Return a function of a partition's batch, or else its refusal, and any other indexes."""
    try:
        return function(reader(*parts)), reader.other_indexes(*parts)
    except InputError as error:
        return error.with_traceback(None), set()
