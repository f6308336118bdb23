"""Hand the rows in use to a design, as batches of typed columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from rowsift.design import Batch
from rowsift.files._fork import require_working_threads
from rowsift.files.formats import MatrixCells, columns_of

from ._columns import ColumnReader
from ._selection import Selection, Used
from ._survey import Loader, Piece, in_runs


@dataclass(frozen=True)
class Run:
    """Consecutive parts that one thread reads. It is picklable.

    Attributes
    ----------
    parts : sequence
        The rows in use of each, and the loaders of the columns that the survey has kept.
    readers : mapping
        By the names that the design uses.
    matrix : sequence of str or None
        The columns that go out as one matrix.
    """

    parts: Sequence[tuple[Used, Mapping[ColumnReader, Loader]]]
    readers: Mapping[Any, ColumnReader]
    matrix: Sequence[str] | None

    @property
    def height(self) -> int:
        return sum(used.count for used, _ in self.parts)

    def __call__(self, names: Sequence[Any], with_matrix: bool) -> Iterator[Batch]:
        readers = {name: self.readers[name] for name in names}
        for used, held in self.parts:
            part, columns, matrix = used.part, {}, None
            stored = list(dict.fromkeys(one.name for one in readers.values() if one not in held))
            if stored:
                require_working_threads()
            cells = columns_of(part.cells, stored)
            for name, one in readers.items():
                values = held[one]() if one in held else one.convert(cells[one.name])
                columns[name] = one.typed(values)
            if with_matrix and self.matrix is not None:
                assert isinstance(part.cells, MatrixCells)
                matrix = part.cells.submatrix(self.matrix)
            batch = Batch(part.height, columns, matrix)
            yield batch if used.bits is None else batch[used.positions()]


def runs(
    pieces: Sequence[Piece],
    selection: Selection,
    readers: Mapping[Any, ColumnReader],
    matrix: Sequence[str] | None,
) -> list[Run]:
    """Cut the rows in use into what threads can read apart."""
    parts = [
        (used, {reader: piece.held[reader] for reader in readers.values() if reader in piece.held})
        for piece, used in zip(pieces, selection.used, strict=True)
    ]
    filled = (
        [one for one in run if one[0].count] for run in in_runs(parts, lambda one: one[0].part)
    )
    return [Run(run, readers, matrix) for run in filled if run]


def readability(pieces: Sequence[Piece]) -> Any:
    """A test of whether another process sees the same files; None if the cells are not in any."""
    versions = {piece.part.version for piece in pieces}
    return None if None in versions else partial(_all_current, versions)


def _all_current(versions: set[Any]) -> bool:
    return all(version.is_current() for version in versions)
