"""The first pass over a table: check the columns, find the levels and the complete rows."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files.formats import Cells, MatrixCells, Part
from rowsift.messages import Message

from ._columns import ColumnReader, Kind, infinite
from ._dataset import Dataset
from ._roles import no_rows
from ._store import Store


@dataclass
class Piece:
    """A part, and what the survey learned of it.

    Attributes
    ----------
    offset : int
        The rows of the table before this part, complete or not.
    start, n_used : int
        The complete rows before it, and in it.
    held : dict
        Loads the values of a column. Those of a large binary file are converted anew instead.
    gaps : set
        The columns that have missing values here.
    """

    part: Part
    offset: int
    start: int = 0
    n_used: int = 0
    held: dict[ColumnReader, Callable[[], np.ndarray]] = field(default_factory=dict)
    gaps: set[ColumnReader] = field(default_factory=set)
    _used_bits: np.ndarray | None = None

    def drop(self, is_missing: np.ndarray) -> None:
        is_used = self.is_used() & ~is_missing
        self._used_bits, self.n_used = np.packbits(is_used), int(is_used.sum())

    def is_used(self) -> np.ndarray:
        if self._used_bits is None:
            return np.ones(self.part.height, bool)
        return np.unpackbits(self._used_bits, count=self.part.height).view(bool)

    def positions(self) -> np.ndarray:
        """Where in the part its complete rows are."""
        return np.flatnonzero(self.is_used())

    def values(self, readers: Sequence[ColumnReader]) -> list[np.ndarray]:
        """These columns, in all rows of the part."""
        names = dict.fromkeys(reader.name for reader in readers if reader not in self.held)
        cells: Any = self.part.cells(list(names)) if names else None
        return [
            self.held[reader]() if reader in self.held else reader.convert(cells[reader.name])
            for reader in readers
        ]


class Survey:
    """The complete rows of a table, which are settled once and for all by the constructor.

    Attributes
    ----------
    bulk : list of str
        Numeric columns of a bare matrix, which are checked and loaded together, without readers.
    codes : dict
        For a categorical column, the codes that occur in complete rows.
    has_positive : set
        The columns with a value above zero.
    """

    def __init__(
        self, dataset: Dataset, readers: list[ColumnReader], bulk: list[str], memory: int
    ) -> None:
        self.dataset, self.readers, self.bulk = dataset, readers, bulk
        self.n_missing: Counter[str] = Counter()
        self.codes: dict[ColumnReader, np.ndarray] = {}
        self.has_positive: set[ColumnReader] = set()
        self.pieces: list[Piece] = []
        self._store = Store(memory)
        self._holds_values = True
        if dataset.first.is_lazy:
            n_values = sum(part.height for part, _ in dataset.parts()) * len(readers)
            self._holds_values = 8 * n_values <= memory

        self.n_in_file = self.n_rows = 0
        for part, cells in dataset.parts():
            self.pieces.append(Piece(part, self.n_in_file, n_used=part.height))
            self.n_in_file += part.height
            self._read(self.pieces[-1], cells, readers)
            if bulk:
                self._read_bulk(self.pieces[-1])
        for reader in readers:
            reader.finish()

        in_use = [reader for reader in readers if not reader.left_out]
        for piece in self.pieces:
            with_gaps = [reader for reader in in_use if reader in piece.gaps]
            is_missing = [np.isnan(values) for values in piece.values(with_gaps)]
            for reader, flags in zip(with_gaps, is_missing, strict=True):
                self.n_missing[reader.name] += int(flags.sum())
            if is_missing:
                piece.drop(np.logical_or.reduce(is_missing))
            piece.start, self.n_rows = self.n_rows, self.n_rows + piece.n_used
        if not self.n_rows:
            raise no_rows(dataset, self.n_missing)
        self._find_codes(in_use)

    def add(self, readers: list[ColumnReader]) -> None:
        """Read more columns. They must be complete in the rows that are already settled."""
        for piece in self.pieces:
            self._read(piece, piece.part.cells, readers)
            with_gaps = [reader for reader in readers if reader in piece.gaps]
            for reader, values in zip(with_gaps, piece.values(with_gaps), strict=True):
                is_missing = np.isnan(values) & piece.is_used()
                if is_missing.any():
                    raise InputError(
                        f"{piece.part.place(int(is_missing.argmax()))}: column "
                        f"{quoted(reader.name)} is missing, and this table's rows were settled "
                        "without it. Scan again, naming it in "
                        + Message("{$target=}, {$weights=} or {$features=}.")
                    )
        for reader in readers:
            reader.finish()
        self._find_codes(readers)
        self.readers += readers

    def _read(self, piece: Piece, load: Cells, readers: list[ColumnReader]) -> None:
        readers = [reader for reader in readers if not reader.left_out]
        cells: Any = load([reader.name for reader in readers]) if readers else None
        for reader in readers:
            values = reader.read(cells[reader.name], piece.part)
            if values is None:
                continue
            if np.isnan(values).any():
                piece.gaps.add(reader)
            if reader not in self.has_positive and (values > 0).any():
                self.has_positive.add(reader)
            if self._holds_values:
                piece.held[reader] = self._store.keep_array(values)

    def _read_bulk(self, piece: Piece) -> None:
        assert isinstance(piece.part.cells, MatrixCells)
        matrix = piece.part.cells.submatrix(self.bulk)
        is_dense = isinstance(matrix, np.ndarray)
        marks = self.dataset.options.missing_numbers
        stored = matrix if is_dense else matrix.data
        if not marks and np.isfinite(stored).all():
            return
        matrix = matrix if is_dense else matrix.toarray()
        is_missing = np.isnan(matrix) | np.isin(matrix, marks)
        for row, column in np.argwhere(np.isinf(matrix) & ~is_missing)[:1]:
            raise infinite(piece.part, row, self.bulk[column])
        self.n_missing.update(dict(zip(self.bulk, is_missing.sum(axis=0).tolist(), strict=True)))
        piece.drop(is_missing.any(axis=1))

    def _find_codes(self, readers: Iterable[ColumnReader]) -> None:
        """A level that only dropped rows have must not become a column of zeros."""
        readers = [reader for reader in readers if reader.kind is Kind.LEVELS]
        is_whole = self.n_rows == self.n_in_file
        occurs = {reader: np.full(len(reader.labels), is_whole) for reader in readers}
        for piece in self.pieces:
            unsure = [reader for reader in readers if not occurs[reader].all()]
            for reader, values in zip(unsure, piece.values(unsure), strict=True):
                occurs[reader][values[piece.is_used()].astype(np.intp)] = True
        self.codes.update({reader: np.flatnonzero(flags) for reader, flags in occurs.items()})

    def close(self) -> None:
        self.pieces = []
        self._store.close()
