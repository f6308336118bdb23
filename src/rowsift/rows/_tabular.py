"""What a table in files must provide: its columns, in typed batches."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rowsift.design import Batch, Kind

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
    every_row : bool
        Whether to keep the rows that have missing values.
    """

    columns: Mapping[Any, Kind | None]
    features: bool = True
    excluded: frozenset[Any] = frozenset()
    weights: str | None = None
    groups: frozenset[Any] = frozenset()
    is_for_model: bool = False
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
