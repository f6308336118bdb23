"""What every storage offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rowsift import checks
from rowsift._typing import ColumnLike, Integers
from rowsift.design import Batch, Design, Kind, Values
from rowsift.messages import Argument, Message
from rowsift.rows._schema import Schema
from rowsift.rows._source import RowSource
from rowsift.rows.blocks import Block
from rowsift.rows.storage._series import typed_vector


@dataclass(frozen=True)
class Given:
    """The name, in a batch, of an argument that was given as values: y, weights, an offset."""

    role: str


class Loads(Protocol):
    """What turns batches into blocks. It can be pickled.

    Attributes
    ----------
    names : list
        The columns that it reads.
    height : int
        The best number of rows for a block.
    entries_per_row : float
        How many numbers a block stores for each row.
    """

    @property
    def names(self) -> list[Any]: ...

    @property
    def height(self) -> int: ...

    @property
    def entries_per_row(self) -> float: ...

    def block(self, batch: Batch, first_row: int, start: int) -> Block:
        """Encode a batch that has ``first_row`` rows before it, ``start`` of them in use."""

    def sample(self, n_features: int) -> Block:
        """Return one row of zeros, in the form that the blocks have."""

    def blocks(self, batches: Iterable[Batch], first_row: int, start: int) -> Iterator[Block]:
        """Do that for consecutive batches, cutting them to the best height."""


class Storage(ABC):
    """The columns that a call needs, wherever they lie.

    Attributes
    ----------
    name : str
        What messages call the table.
    kinds : dict
        The kind of each column, the `Given` ones included.
    features : sequence
        The columns to use unless a formula or a model says otherwise.
    width : int or None
        The number of features, if they come as ``Batch.matrix``.
    matrix_names : sequence or None
        Their names, if they have any.
    entries_per_row : float
        How many numbers a block of that matrix stores for each row.
    text : collection
        The columns that are categorical only because they hold text.
    lost_orders : collection
        The columns that were ordered categories, in an order that was not stored.
    n_dropped : int
        The incomplete rows that the storage itself leaves out.
    is_curated : bool
        Whether it does so, and gives its own notices about doubtful columns.
    is_surveyed : bool
        Whether a first look at all rows costs no extra reading.
    notices : list of Message
        Doubts about how the arguments are paired with the rows.
    """

    name: str
    kinds: dict[Any, Kind]
    features: Sequence[Any] = ()
    width: int | None = None
    matrix_names: Sequence[Any] | None = None
    entries_per_row: float = 0
    text: Collection[Any] = ()
    lost_orders: Collection[Any] = ()
    n_dropped = 0
    is_curated = False
    is_surveyed = True
    notices: Sequence[Message] = ()

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """The number of rows."""

    @abstractmethod
    def reduce(self, function: Callable[[Batch], Any], names: list[Any], matrix: bool) -> Any:
        """Apply a function to batches of these columns, and add up the results in order."""

    @abstractmethod
    def source(self, loader: Loads, schema: Schema, dropped: Integers) -> RowSource:
        """Return the source of the loader's blocks, which lack the rows ``dropped``."""

    @abstractmethod
    def excerpt(
        self, positions: Integers, names: list[Any], shown: list[Any], design: Design | None
    ) -> tuple[Batch, Any]:
        """Return some ascending rows as a batch of ``names``, and as the user would hold them.

        That is the matrix or else a frame of the columns ``shown``, which are among the names.
        """

    def first_batch(self, names: list[Any]) -> Batch | None:
        """Return the first rows of these columns and of any matrix, if that may save a pass."""
        return None

    def place(self, row: int) -> str:
        """Say where a row stands."""
        return f"row {row}"

    def spread(self, values: Any, dropped: Integers) -> Any:
        """Insert a missing value for each dropped row among those of the others."""
        return with_gaps(values, dropped)


def with_gaps(values: Any, gaps: Integers) -> np.ndarray:
    """Return a longer array that has NaN, or None among labels, at these positions."""
    values = np.asarray(values)
    is_numeric = values.dtype.kind == "f"
    values = values if is_numeric else values.astype(object)
    return np.insert(values, gaps - np.arange(len(gaps)), np.nan if is_numeric else None, axis=0)  # type: ignore[arg-type]


def positions_among_all(numbers: Any, dropped: Integers) -> Any:
    """Turn numbers that count only the rows in use into numbers that count all rows."""
    if not len(dropped):
        return numbers
    return numbers + np.searchsorted(dropped - np.arange(len(dropped)), numbers, "right")


def subject(name: str) -> Argument | str:
    """Return a table's name as a piece of a message: an argument's, or else a file's."""
    return Argument(name) if name in ("X", "A") else name


def given_columns(
    given: Mapping[str, ColumnLike], n_rows: int, table: str
) -> tuple[dict[Any, Values], dict[Any, Kind]]:
    """Return the arguments that are values as columns, and their kinds."""
    columns, kinds = {}, {}
    for role, values in given.items():
        if role == "offset" and np.isscalar(values):
            values = np.broadcast_to(values, n_rows)
        column, kind = typed_vector(role, values)
        checks.require_length(role, len(column), n_rows, table)
        columns[Given(role)], kinds[Given(role)] = column, kind or Kind.NUMBER
    return columns, kinds
