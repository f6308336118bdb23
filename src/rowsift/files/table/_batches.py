"""Read a table once, in batches, keeping only the rows that the caller still wants."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from rowsift.design import Kind
from rowsift.errors import DataWarning, InputError
from rowsift.files.dataset import Dataset
from rowsift.files.formats import InMemory, Part

from ._columns import ColumnReader, ReadCells
from ._roles import Roles, negative_weight, text_weights
from ._scanned import Scanned, taken
from ._tally import Tally


@dataclass(frozen=True)
class CompleteRows:
    """Consecutive complete rows.

    Attributes
    ----------
    X : polars.DataFrame
        The features: Float64, or String or Enum if categorical. Any batch may bring new levels.
    y : ndarray or None
        The target: floats, or text labels.
    sample_weight : ndarray or None
        The weights.
    start : int
        The index of the first row, counting the complete rows before it.
    """

    X: pl.DataFrame
    y: np.ndarray | None
    sample_weight: np.ndarray | None
    start: int


@dataclass(frozen=True)
class _Held:
    """Rows whose cells are still at hand: their indices, offsets, and positions in `part`."""

    part: Part
    indices: np.ndarray
    offsets: np.ndarray
    positions: np.ndarray


class Batches(Scanned):
    r"""An iterable of `CompleteRows`, for input that can be read only once. Nothing goes to disk.

    The first batch settles the features. Call `keep` now and then to let go of the cells of all
    other rows. The attributes are those of a `Table`, for the rows that have been read so far.

    Examples
    --------
    >>> import io
    >>> from rowsift.files import scan, batches
    >>> rows = batches(scan(io.BytesIO(b"x,y\n1,2\n,3\n4,9\n"), target="y"))
    >>> for batch in rows:
    ...     rows.keep([batch.start + batch.y.argmax()])
    >>> rows.row_numbers([1]), rows.cells([1]).row(0)
    (array([3]), ('4', '9'))
    """

    def __init__(self, dataset: Dataset, roles: Roles) -> None:
        super().__init__(dataset, roles)
        readers = [roles.reader(dataset, name) for name in roles.columns]
        vectors = {roles.target, roles.weights} - set(roles.features)
        self._counts = Tally(dataset, readers, vectors, has_weights=roles.weights is not None)
        self._held: list[_Held] = []
        self._parts = dataset.hand_over()

    def _tally(self) -> Tally:
        return self._counts

    def __iter__(self) -> Iterator[CompleteRows]:
        counts = self._counts
        for part in self._parts:
            values = self._read(part)
            start, offset = counts.n_rows, counts.n_rows + counts.n_dropped
            gaps = [
                (reader.name, one.gaps) for reader, one in values.items() if one.gaps is not None
            ]
            positions = np.flatnonzero(counts.add(part.height, gaps))
            if len(positions):
                indices = np.arange(start, counts.n_rows)
                self._held.append(_Held(part, indices, offset + positions, positions))
                yield self._batch(values, part, positions, start)
        for reader in counts.readers:
            reader.finish()
        counts.require_rows()
        if alarm := counts.alarm:
            warnings.warn(alarm, DataWarning, stacklevel=2)

    def _read(self, part: Part) -> dict[ColumnReader, ReadCells]:
        readers = [reader for reader in self._counts.readers if not reader.left_out]
        cells = part.cells([reader.name for reader in readers])
        values = {reader: reader.read(cells[reader.name], part) for reader in readers}
        for reader in readers:
            if not reader.is_asked_for:
                reader.finish()
                reader.may_be_row_labels = False
                reader.is_asked_for = True  # Rows have gone out with it, so it has to stay.
        return {r: column for r, column in values.items() if column is not None and not r.left_out}

    def _batch(
        self, values: dict[ColumnReader, ReadCells], part: Part, positions: np.ndarray, start: int
    ) -> CompleteRows:
        columns = {}
        for reader, column in values.items():
            if reader.kind is Kind.CATEGORY and reader.name == self.weights:
                raise text_weights(self._dataset, reader.name)
            columns[reader.name] = _series(reader, column.values[positions])
        y = None if self.target is None else columns[self.target].to_numpy()
        weights = None
        if self.weights is not None:
            weights = columns[self.weights].to_numpy()
            for row in np.flatnonzero(weights < 0)[:1]:
                raise negative_weight(part.place(positions[row]), self.weights, weights[row])
        return CompleteRows(
            pl.DataFrame([columns[name] for name in self.features]), y, weights, start
        )

    def keep(self, indices: ArrayLike) -> None:
        """Forget the cells of all rows so far but these, which bounds the memory in use."""
        remaining = []
        for held, rows in self._located(np.unique(self._checked(indices))):
            if len(rows) == held.part.height:
                remaining.append(held)
                continue
            part = taken(held.part, self._dataset.columns, held.positions[rows])
            positions = np.arange(len(rows))
            remaining.append(_Held(part, held.indices[rows], held.offsets[rows], positions))
        # Otherwise every later call would go through the remains of every batch.
        runs = groupby(remaining, lambda held: (held.part.file, held.part.decimal))
        self._held = [self._joined(list(run)) for _, run in runs]

    def _joined(self, run: list[_Held]) -> _Held:
        frames = [held.part.cells(self._dataset.columns) for held in run]
        cells = pl.concat(frames, how="vertical_relaxed")
        part = replace(run[0].part, cells=InMemory(cells), height=cells.height, lines=None)
        indices = np.concatenate([held.indices for held in run])
        offsets = np.concatenate([held.offsets for held in run])
        return _Held(part, indices, offsets, np.arange(cells.height))

    def _located(self, indices: np.ndarray) -> list[tuple[_Held, np.ndarray]]:
        found = [(held, np.flatnonzero(np.isin(held.indices, indices))) for held in self._held]
        if sum(len(rows) for _, rows in found) < len(indices):
            raise InputError("Some of these rows were let go by an earlier call of keep.")
        return [(held, rows) for held, rows in found if len(rows)] or found[:1]

    def _offsets(self, indices: np.ndarray) -> np.ndarray:
        return np.concatenate([held.offsets[rows] for held, rows in self._located(indices)])

    def _chosen(self, indices: np.ndarray) -> list[Part]:
        located, columns = self._located(indices), self._dataset.columns
        return [taken(held.part, columns, held.positions[rows]) for held, rows in located]


def _series(reader: ColumnReader, values: np.ndarray) -> pl.Series:
    if reader.kind is not Kind.CATEGORY:
        return pl.Series(reader.name, values, pl.Float64)
    labels, declared = reader.codebook.labels, reader.declared
    dtype = pl.Enum(declared) if declared and set(labels) <= set(declared) else pl.String
    return pl.Series(reader.name, labels, dtype).gather(values)


def batches(table: Scanned) -> Batches:
    """Read a table from `scan` in one pass. The table itself cannot be used afterwards."""
    return Batches(table._dataset, table._roles)
