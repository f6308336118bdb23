"""The first pass over columns: check their cells, code their levels, and find their gaps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from rowsift.files._fork import require_working_threads
from rowsift.files.dataset import Dataset, Store
from rowsift.files.formats import Cells, MatrixCells, Part, columns_of
from rowsift.rows import run_in_order

from ._columns import ColumnReader, ReadCells, infinite
from ._content import Content

T = TypeVar("T")
_FEWEST_SHARED_ROWS = 4096  # For shorter columns, handing them to threads costs more than it saves.
Loader = Callable[[], np.ndarray]


@dataclass
class Piece:
    """A part, and what the survey learned of it.

    Attributes
    ----------
    offset : int
        The rows of the table before this part.
    held : dict
        Loads the values of a column. Those of a large binary file are converted anew instead.
    gaps : dict
        Loads a bit for each row, for the columns that have missing values here.
    """

    part: Part
    offset: int
    held: dict[ColumnReader, Loader] = field(default_factory=dict)
    gaps: dict[ColumnReader, Loader] = field(default_factory=dict)

    def is_missing(self, reader: ColumnReader) -> np.ndarray:
        return np.unpackbits(self.gaps[reader](), count=self.part.height).view(bool)


def in_runs(items: Iterable[T], part_of: Callable[[T], Part]) -> list[list[T]]:
    """Group the parts that one thread should read in a row."""
    runs: list[list[T]] = []
    for item in items:
        if not (runs and part_of(item).continues):
            runs.append([])
        runs[-1].append(item)
    return runs


class Survey:
    """All rows of a table, and the columns that have been read so far."""

    def __init__(self, dataset: Dataset, memory: int) -> None:
        self.dataset = dataset
        self.pieces: list[Piece] = []
        self.readers: list[ColumnReader] = []
        self._store = Store(memory)

    def read(self, readers: list[ColumnReader]) -> None:
        """Make a pass for more columns."""
        if self.pieces and not readers:
            return
        require_working_threads()
        pieces = (
            self._read_lazy(readers) if self.dataset.first.is_lazy else self._read_kept(readers)
        )
        for reader in readers:
            reader.finish()
        for piece in pieces:  # Nothing will ask for these again.
            for reader in piece.held.keys() & {one for one in readers if one.left_out}:
                del piece.held[reader]
        self.pieces = pieces
        self.readers += readers

    def _parts(self) -> Iterable[tuple[Piece, Cells]]:
        offset = 0
        for number, (part, cells) in enumerate(self.dataset.parts()):
            yield self.pieces[number] if self.pieces else Piece(part, offset), cells
            offset += part.height

    def _read_kept(self, readers: list[ColumnReader]) -> list[Piece]:
        pieces = []
        for piece, cells in self._parts():
            self._read(piece, cells, readers, holds=True, alone=True)
            pieces.append(piece)
        return pieces

    def _read_lazy(self, readers: list[ColumnReader]) -> list[Piece]:
        """Columns that are stored as numbers are read on all threads, and the others in order."""
        pieces = [piece for piece, _ in self._parts()]
        readers = [reader for reader in readers if not reader.left_out]
        if not (pieces and readers):
            return pieces
        n_rows = sum(piece.part.height for piece in pieces)
        holds = self._store.has_room(8 * n_rows * len(readers))
        first = pieces[0].part.cells
        numeric = [one for one in readers if one.kind.is_numeric]
        if isinstance(first, MatrixCells):
            for reader in numeric:
                reader.content = Content.NUMBERS
        else:
            self._read(pieces[0], first, readers, holds, alone=True)
            numeric = [
                one for one in numeric if one.content is Content.NUMBERS and not one.is_parsed
            ]
        done = not isinstance(first, MatrixCells)
        runs = in_runs(pieces[done:], lambda piece: piece.part)

        def read_run(number: int) -> None:
            for piece in runs[number]:
                if isinstance(piece.part.cells, MatrixCells):
                    self._read_matrix(piece, piece.part.cells, numeric)
                else:
                    self._read(piece, piece.part.cells, numeric, holds, alone=False)

        if numeric and runs:
            run_in_order(read_run, len(runs), lambda nothing: None)
        shared = set(numeric)
        others = [reader for reader in readers if reader not in shared]
        # Codes are small, and far cheaper to keep than to find again in each pass.
        holds = holds or self._store.has_room(8 * n_rows * len(others))
        for piece in pieces[done:] if others else ():
            self._read(piece, piece.part.cells, others, holds, alone=True)
        return pieces

    def _read(
        self, piece: Piece, load: Cells, readers: list[ColumnReader], holds: bool, *, alone: bool
    ) -> None:
        """Read some columns of a part; on all threads if no other part is being read."""
        readers = [reader for reader in readers if not reader.left_out]
        cells = columns_of(load, list(dict.fromkeys(one.name for one in readers)))

        def read(number: int) -> tuple[ColumnReader, ReadCells | None]:
            reader = readers[number]
            return reader, reader.read(cells[reader.name], piece.part)

        def keep(result: tuple[ColumnReader, ReadCells | None]) -> None:
            reader, found = result
            if found and found.gaps is not None:
                self._note_gaps(piece, reader, found.gaps)
            if found and (holds or reader.is_worth_keeping):
                piece.held[reader] = self._store.keep_array(found.values)

        if alone and readers and piece.part.height >= _FEWEST_SHARED_ROWS:
            run_in_order(read, len(readers), keep)
        else:
            for number in range(len(readers)):
                keep(read(number))

    def _read_matrix(self, piece: Piece, cells: MatrixCells, readers: list[ColumnReader]) -> None:
        """Check all columns at once, which leaves a sparse matrix as it is."""
        matrix = cells.submatrix([reader.name for reader in readers])
        is_dense = isinstance(matrix, np.ndarray)
        marks = self.dataset.options.missing_numbers
        if not marks and np.isfinite(matrix if is_dense else matrix.data).all():
            return
        matrix = matrix if is_dense else matrix.toarray()
        is_gap = np.isnan(matrix) | np.isin(matrix, marks)
        for row, column in np.argwhere(np.isinf(matrix) & ~is_gap):
            if not readers[column].is_lenient:
                raise infinite(piece.part, row, readers[column].name)
            is_gap[row, column] = True
        for column in np.flatnonzero(is_gap.any(axis=0)):
            self._note_gaps(piece, readers[column], is_gap[:, column])

    def _note_gaps(self, piece: Piece, reader: ColumnReader, is_gap: np.ndarray) -> None:
        if is_gap.any():
            piece.gaps[reader] = self._store.keep_array(np.packbits(is_gap))

    def count_gaps(self, readers: Sequence[ColumnReader]) -> dict[ColumnReader, int]:
        """Those of these columns that lack a value in some row, and in how many."""
        counts = dict.fromkeys(readers, 0)
        for piece in self.pieces:
            for reader in counts.keys() & piece.gaps.keys():
                counts[reader] += int(np.bitwise_count(piece.gaps[reader]()).sum())
        return {reader: count for reader, count in counts.items() if count}

    def close(self) -> None:
        self.pieces = []
        self._store.close()
