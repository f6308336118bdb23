"""What a table in files must provide: its columns, in typed batches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import accumulate
from operator import add
from typing import Any, TypeAlias

import numpy as np

from rowsift._typing import ColumnLike, Integers
from rowsift.design import (
    Batch,
    Categories,
    Design,
    Kind,
    Levels,
    Values,
    are_numbers,
    in_utc,
    is_zoned,
    on_the_clock,
    zone_of,
    zoned_texts,
)
from rowsift.rows._schema import Schema
from rowsift.rows._source import FileSource, RowSource, ThreadedSource
from rowsift.rows._threads import run_in_order
from rowsift.rows.blocks import Block
from rowsift.rows.storage._arrays import source_in_memory
from rowsift.rows.storage._labels import is_reversed_pair
from rowsift.rows.storage._storage import Loads, Storage, given_columns

#: Reads consecutive rows of the named columns, and the matrix too if its second argument is true.
ColumnPart: TypeAlias = Callable[[Sequence[Any], bool], Iterable[Batch]]


@dataclass(frozen=True)
class Wanted:
    """The columns that a call needs.

    Attributes
    ----------
    columns : mapping
        Those that it names, each with the kind to read it as, or None for the kind that it has.
    features : bool
        Whether it also needs the table's own choice of features.
    excluded : frozenset
        The columns to leave out of that choice.
    weights : str or None
        Which of ``columns`` holds the sample weights.
    groups : frozenset
        Those of ``columns`` that only group the rows, and must not decide which rows are in use.
    is_for_model : bool
        Whether ``columns`` are those of a fitted model.
    is_prediction : bool
        Whether the caller expects a result for each row.
    every_row : bool
        Whether to keep the rows that have missing values.
    """

    columns: Mapping[Any, Kind | None]
    features: bool = True
    excluded: frozenset[Any] = frozenset()
    weights: str | None = None
    groups: frozenset[Any] = frozenset()
    is_for_model: bool = False
    is_prediction: bool = False
    every_row: bool = False


@dataclass(frozen=True)
class TableColumns:
    """A table's answer to `Wanted`. Columns have the names by which they were asked for.

    Attributes
    ----------
    name : str
        What messages call the table.
    kinds : mapping
        The kind of every column that the parts can read.
    features : sequence
        The table's choice of features, if that was wanted.
    parts, heights : sequence
        Readers of the rows in use, which any thread may call, and their numbers of rows.
    place : callable
        Says where a row in use stands, as in "prices.csv, line 17".
    n_dropped : int
        The rows that are not in use.
    matrix : sequence or None
        If the features come as ``Batch.matrix``, the names of its columns.
    in_memory : bool
        Whether the batches may be kept, so that each part is read only once.
    is_readable : callable or None
        If the parts can be pickled: tells whether the process that calls it sees their files.
    allocate : callable
        Makes an array with a value for each row, from its shape and type.
    lost_orders : collection
        The columns that were ordered categories, in an order that was not stored.
    """

    name: str
    kinds: Mapping[Any, Kind]
    features: Sequence[Any]
    parts: Sequence[ColumnPart]
    heights: Sequence[int]
    place: Callable[[int], str]
    n_dropped: int = 0
    matrix: Sequence[Any] | None = None
    in_memory: bool = False
    is_readable: Callable[[], bool] | None = None
    allocate: Callable[[tuple[int, ...], Any], Any] = np.empty
    lost_orders: Collection[Any] = ()


class Tabular(ABC):
    """A table that provides its own columns, as files do."""

    @property
    @abstractmethod
    def target(self) -> str | None:
        """The column that is ``y`` unless a call gives another."""

    @property
    @abstractmethod
    def weights(self) -> str | None:
        """The column that is ``sample_weight`` unless a call gives another."""

    @abstractmethod
    def _columns(self, wanted: Wanted) -> TableColumns:
        """Return readers of the wanted columns."""


@dataclass(frozen=True)
class _Part:
    """A part of a table, with its share of the arguments that were given as values."""

    read: ColumnPart
    given: Batch

    def batches(self, names: Sequence[Any], matrix: bool) -> Iterator[Batch]:
        stored = [name for name in names if name not in self.given.columns]
        given, first = self.given.select(set(names) - set(stored), False), 0
        if not (stored or matrix):
            yield given
            return
        for batch in self.read(stored, matrix):
            yield batch.with_columns(given[first : first + batch.n_rows].columns)
            first += batch.n_rows

    def blocks(self, loader: Loads, matrix: bool, first_row: int, start: int) -> Iterator[Block]:
        return loader.blocks(self.batches(loader.names, matrix), first_row, start)


class PartsStorage(Storage):
    """The storage of a table that is read a part at a time."""

    is_curated = True
    is_surveyed = False

    def __init__(self, table: TableColumns, given: Mapping[str, ColumnLike]) -> None:
        self._table, self._bounds = table, [0, *accumulate(filter(None, table.heights))]
        columns, kinds = given_columns(given, self.n_rows, table.name)
        self.name, self.kinds = table.name, {**table.kinds, **kinds}
        self.features, self.n_dropped = table.features, table.n_dropped
        self.lost_orders = table.lost_orders
        if table.matrix is not None:
            self.matrix_names = table.matrix
            self.width = self.entries_per_row = len(table.matrix)
        whole = Batch(self.n_rows, columns)
        filled = (read for read, height in zip(table.parts, table.heights, strict=True) if height)
        self._parts = [
            _Part(read, whole[slice(*self._bounds[k : k + 2])]) for k, read in enumerate(filled)
        ]

    @property
    def n_rows(self) -> int:
        return self._bounds[-1]

    def place(self, row: int) -> str:
        return self._table.place(row)

    def first_batch(self, names: list[Any]) -> Batch | None:
        if self.is_surveyed or not self._parts:
            return None
        return next(self._parts[0].batches(names, self.width is not None))

    def reduce(self, function: Callable[[Batch], Any], names: list[Any], matrix: bool) -> Any:
        matrix, total = matrix and self.width is not None, []

        def summary(number: int) -> Any:
            return reduce(add, map(function, self._parts[number].batches(names, matrix)))

        run_in_order(
            summary,
            len(self._parts),
            lambda part: total.append(total.pop() + part if total else part),
        )
        return total[0]

    def source(self, loader: Loads, schema: Schema, dropped: Integers) -> RowSource:
        table, matrix = self._table, self.width is not None
        source: ThreadedSource
        if table.in_memory:
            readers = self._parts  # Not through self, which a source should not keep alive.
            read = cache(lambda number: list(readers[number].batches(loader.names, matrix)))
            source = source_in_memory(read, self._bounds, loader, schema, dropped)
        else:
            starts = (self._bounds - np.searchsorted(dropped, self._bounds)).tolist()
            used = [k for k in range(len(self._parts)) if starts[k] < starts[k + 1]]
            parts = [
                partial(self._parts[k].blocks, loader, matrix, self._bounds[k], starts[k])
                for k in used
            ]
            heights = [starts[k + 1] - starts[k] for k in used]
            if table.is_readable is None:
                source = ThreadedSource(parts, starts[-1], schema)
            else:
                source = FileSource(parts, heights, schema, table.is_readable)
        source.allocate = table.allocate
        return source

    def excerpt(
        self, positions: Integers, names: list[Any], shown: list[Any], design: Design | None
    ) -> tuple[Batch, Any]:
        def chosen(number: int) -> list[Batch]:
            first, stop = self._bounds[number : number + 2]
            is_needed = not number or np.ptp(np.searchsorted(positions, [first, stop]))
            taken = []
            for batch in self._parts[number].batches(names, matrix) if is_needed else ():
                low, high = np.searchsorted(positions, [first, first + batch.n_rows])
                taken.append(batch[positions[low:high] - first])
                first += batch.n_rows
            return taken

        matrix, found = self.width is not None, list[Batch]()
        run_in_order(chosen, len(self._parts), found.extend)
        batch = Batch.joined(found)
        columns = {name: batch.columns[name] for name in shown}
        if self.matrix_names is not None:
            dense = batch.matrix if isinstance(batch.matrix, np.ndarray) else batch.matrix.toarray()
            columns = dict(zip(self.matrix_names, dense.T, strict=True)) | columns
        if not columns:
            return batch, np.empty((len(positions), 0))
        return batch, _in_polars(columns, self.kinds, design)


def _in_polars(
    columns: Mapping[Any, Values], kinds: Mapping[Any, Kind], design: Design | None
) -> Any:
    """Declare the levels, so that each keeps its baseline, and numbers among them stay levels."""
    import polars as pl

    codings = {one.column: one.coding for one in design.factors if one.levels} if design else {}

    def series(name: Any, values: Values) -> Any:
        if is_zoned(values):
            return _zoned_series(values)
        if not isinstance(values, Categories):
            values = values.astype(np.float64) if values.dtype.kind == "f" else values
            is_logical = kinds.get(name) is Kind.TRUTH and design and design.formula
            return values != 0 if is_logical else values
        if (coding := codings.get(name)) is None:  # Such as a formula's response.
            order = values.levels if values.is_declared else sorted(values.levels)
            if are_numbers(order) and not is_reversed_pair(values, order):
                return np.array(values.levels)[values.codes]
            coding = Levels(tuple(order))
        texts = list(map(str, coding.values))
        return pl.Series(texts, dtype=pl.Enum(texts)).gather(coding.positions(values))

    return pl.DataFrame({str(name): series(name, values) for name, values in columns.items()})


def _zoned_series(times: Any) -> Any:
    """Polars has one zone for a column, so times with only their shifts from UTC are text."""
    import polars as pl

    if (zone := zone_of(times)) or (on_the_clock(times) == in_utc(times)).all():
        instants = pl.Series(in_utc(times).copy()).dt.replace_time_zone("UTC")
        return instants.dt.convert_time_zone(zone or "UTC")
    return pl.Series(zoned_texts(times))
