"""The rows in use: those that have a value in each of some columns."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from rowsift.files.formats import Part

from ._columns import ColumnReader
from ._survey import Piece
from ._tally import Tally


@dataclass(frozen=True)
class Used:
    """The rows in use of one part. It holds none of their values.

    Attributes
    ----------
    offset, start : int
        The rows of the table before this part, and those of them that are in use.
    bits : ndarray or None
        One for each row; None if all are in use.
    """

    part: Part
    offset: int
    start: int
    count: int
    bits: np.ndarray | None

    def flags(self) -> np.ndarray:
        if self.bits is None:
            return np.ones(self.part.height, bool)
        return np.unpackbits(self.bits, count=self.part.height).view(bool)

    def positions(self) -> np.ndarray:
        """Where in the part they are."""
        return np.flatnonzero(self.flags())


class Selection:
    """The rows that are complete in `required`, which gives the number of gaps in each.

    Attributes
    ----------
    used : list of Used
        One for each piece.
    """

    def __init__(
        self, pieces: Sequence[Piece], required: Mapping[ColumnReader, int], tally: Tally
    ) -> None:
        self.required, self.tally = frozenset(required), tally
        self.used: list[Used] = []
        tally.expect({reader.name: count for reader, count in required.items()})
        for piece in pieces:
            start, height = tally.n_rows, piece.part.height
            gaps = [(one.name, piece.is_missing(one)) for one in required if one in piece.gaps]
            is_used = tally.add(height, gaps)
            bits = np.packbits(is_used) if gaps else None
            self.used.append(Used(piece.part, piece.offset, start, tally.n_rows - start, bits))

    def has_rows_of(self, other: "Selection") -> bool:
        """Whether the two are the same rows."""
        pairs = zip(self.used, other.used, strict=True)
        return all(np.array_equal(mine.bits, theirs.bits) for mine, theirs in pairs)  # type: ignore[arg-type]

    def located(self, indices: np.ndarray) -> Iterator[tuple[Used, np.ndarray]]:
        """Each part that has some of these rows, with their positions; always at least one."""
        for number, used in enumerate(self.used):
            low, high = np.searchsorted(indices, [used.start, used.start + used.count])
            if high > low or (number == 0 and not len(indices)):
                yield used, used.positions()[indices[low:high] - used.start]


@dataclass(frozen=True)
class Places:
    """Says where a row in use stands. It can be pickled without the cells."""

    used: Sequence[Used]

    def __call__(self, row: int) -> str:
        used = self.used[bisect_right(self.used, row, key=lambda one: one.start) - 1]
        return used.part.place(used.positions()[row - used.start])

    def __reduce__(self) -> tuple[type, tuple[list[Used]]]:
        return Places, (
            [replace(one, part=replace(one.part, cells=_no_cells)) for one in self.used],
        )


def _no_cells(columns: Sequence[str]) -> NoReturn:
    raise AssertionError
