"""Tell names from data, by holding the first rows of a table against the later ones."""

import re
from collections import Counter
from itertools import pairwise

from ._records import Record, usual_width
from ._spellings import decimal_marks, is_date, is_missing_number, plain_number

_BODY_ROWS = 40
_DECADE = 10
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d(\.0)?")
# A column has shown all its levels once at most this share of its cells occur only once.
_SINGLETON_SHARE = 0.05
# Fewer rows say too little about a column's range or levels.
_TELLING_ROWS = 8
# Among heavy-tailed data, a value is seldom this many ranges away from all the others.
_FAR_RANGES = 10


class Body:
    """What the later rows of a sample look like.

    Attributes
    ----------
    width : int
        The usual number of cells.
    columns : list of set of str
        The different cells of each column, in the last rows.
    numeric : set of int
        The columns that are mostly numbers.
    """

    def __init__(self, rows: list[Record], missing: tuple[str, ...]) -> None:
        self.width = usual_width(rows)
        self._missing = missing
        self._regular = regular = [row for row in rows if len(row.cells) == self.width]
        later = regular[max(min(3, len(regular) // 2), len(regular) - _BODY_ROWS) :]
        by_column = zip(*(row.cells for row in later), strict=True)
        self.columns = [{cell.strip() for cell in cells} for cells in by_column]
        self.numeric = set()
        for position, cells in enumerate(self.columns):
            kinds = [bool(decimal_marks(cell)) for cell in cells if not self._is_missing(cell)]
            if kinds and 2 * sum(kinds) >= len(kinds):
                self.numeric.add(position)

    def _is_missing(self, cell: str) -> bool:
        return is_missing_number(cell) or cell.strip() in self._missing

    def _filled(self, row: Record, *, numeric: bool) -> dict[int, str]:
        """The cells of `row` above numbers, or above text, by their positions."""
        return {
            position: cell.strip()
            for position, cell in enumerate(row.cells[: self.width])
            if (position in self.numeric) == numeric and not self._is_missing(cell)
        }

    def _below(self, row: Record, position: int) -> list[str]:
        later = (other.cells[position] for other in self._regular if other.start > row.start)
        return [cell.strip() for cell in later if not self._is_missing(cell)]

    def _range_below(self, row: Record, position: int) -> tuple[float, float] | None:
        values = [plain_number(cell) for cell in self._below(row, position)]
        known = [value for value in values if value is not None]
        return (min(known), max(known)) if len(known) >= _TELLING_ROWS else None

    def numbers(self, row: Record) -> list[str]:
        return [cell for cell in self._filled(row, numeric=True).values() if decimal_marks(cell)]

    def words(self, row: Record) -> list[str]:
        cells = self._filled(row, numeric=True).values()
        return [c for c in cells if not decimal_marks(c) and c.lower().lstrip("+-") != "inf"]

    def recurs(self, row: Record) -> bool:
        """Whether the text of `row` comes again in its columns, as data does and names do not.

        One name may also be a level, as "treatment" is, if the other names are plainly none.
        """
        others = [other.cells for other in self._regular if other.cells != row.cells]
        n_again = sum(
            any(cell == other[position].strip() for other in others)
            for position, cell in self._filled(row, numeric=False).items()
        )
        return n_again > self._count_strangers(row) if n_again else False

    def _count_strangers(self, row: Record) -> int:
        """How many cells of `row` stand above dates, or a settled set of levels, but are none."""
        count = 0
        for position, cell in self._filled(row, numeric=False).items():
            below = self._below(row, position)
            if len(below) >= _TELLING_ROWS and cell not in below:
                n_once = list(Counter(below[2:]).values()).count(1)
                is_settled = n_once <= _SINGLETON_SHARE * len(below)
                count += not is_date(cell) if is_date(below[-1]) else is_settled
        return count

    def is_title(self, row: Record) -> bool:
        """Whether `row` is too narrow or too empty to be the header."""
        first = row.cells[0].lstrip()
        if first.startswith("```") or (self.width > 1 and len(row.cells) == 1):
            return True
        if first.startswith("#") and len(row.cells) != self.width:
            return True
        n_in_use = sum(cells != {""} for cells in self.columns)
        is_sparse = 2 * len(row.filled) <= n_in_use and (self.width > 2 or bool(first))
        return is_sparse and not (row.cells[-1].strip() and self._heads_row_labels(row))

    def is_header(self, row: Record) -> bool | None:
        """True for names, False for data, None if it could be either."""
        words, numbers = self.words(row), self.numbers(row)
        if len(words) > len(numbers) or self._heads_row_labels(row):
            return True
        if self._are_years(row):
            is_short_run = len(row.filled) == 2 and _in_steps(numbers)
            return None if is_short_run or (self.recurs(row) and not words) else True
        if self._counts_up(numbers):
            return True if words or (numbers[0] == "0" and self._is_fractional()) else None
        if words:
            return None
        if self.numeric and (numbers or not self._count_strangers(row)):
            return False
        return not self.recurs(row)

    def continues_header(self, row: Record) -> bool:
        """Whether a row below the names is more of the header: units, questions or a rule."""
        if self.numbers(row):
            return False
        words, is_new = self.words(row), not self.recurs(row)
        if len(set(words)) > 1 or (len(words) > 1 and is_new):
            return True
        patterns = r"\s*:?[-+]+:?\s*", r"\s*[\[({].*[\])}]\s*"
        if any(all(re.fullmatch(pattern, cell) for cell in row.filled) for pattern in patterns):
            return is_new
        is_index_name = self.width > 2 and row.filled == words == row.cells[:1]
        is_prose = all(" " in cell.strip() for cell in row.filled) and len(row.filled) > 1
        n_strangers = self._count_strangers(row)
        if words:
            return is_new and (is_index_name or is_prose or n_strangers > 0)
        return not self.numeric and is_prose and n_strangers == self.width

    def is_far_off(self, row: Record) -> bool:
        """Whether the numbers of `row` lie far outside those of all the rows below."""
        distances = []
        for position, cell in self._filled(row, numeric=True).items():
            value, limits = plain_number(cell), self._range_below(row, position)
            if value is not None and limits and limits[0] < limits[1]:
                low, high = limits
                distances.append(max(low - value, value - high) / (high - low))
        n_outside = sum(distance > 1 for distance in distances)
        return 2 * n_outside > len(distances) or max(distances, default=0) > _FAR_RANGES

    def _heads_row_labels(self, row: Record) -> bool:
        """Whether `row` starts with a blank above 0, 1, 2, ... or 1, 2, 3, ..."""
        if row.cells[0].strip() or len(row.cells) != self.width:
            return False
        labels = [other.cells[0] for other in self._regular if other.start > row.start]
        return len(labels) > 1 and labels[0] in ("0", "1") and _in_steps(labels)

    def _are_years(self, row: Record) -> bool:
        """Whether the numbers of `row` are years as names, and not data that look like them."""
        years = self.numbers(row)
        if not years or not all(map(_YEAR.fullmatch, years)) or len(set(years)) < len(years):
            return False
        later = [self.numbers(other) for other in self._regular[-3:] if other.start > row.start]
        if any(cells and all(map(_YEAR.fullmatch, cells)) for cells in later):
            return False
        is_ordered = years in (sorted(years), sorted(years, reverse=True))
        is_named = len(row.filled) > 1 and not self.recurs(row)
        if _in_steps(years) or (is_named and (self.is_far_off(row) or self._is_fractional())):
            return True
        steps = {float(right) - float(left) for left, right in pairwise(years)}
        return is_named and is_ordered and len(years) > 2 and max(map(abs, steps)) <= _DECADE

    def _counts_up(self, numbers: list[str]) -> bool:
        """Whether these look like 0, 1, 2, ... as names, as no row of data does."""
        if not _in_steps(numbers) or _YEAR.fullmatch(numbers[0]):
            return False
        if numbers[0] == "0" and len(numbers) > 4:
            return not any(_in_steps(self.numbers(row)) for row in self._regular[-3:])
        return self._is_fractional() and len(numbers) > 2 - (numbers[0] == "0")

    def _is_fractional(self) -> bool:
        fractional = [
            not any(map(str.isdecimal, self.columns[position])) for position in self.numeric
        ]
        return 2 * sum(fractional) > len(fractional) and len(self._regular) > 3


def _in_steps(cells: list[str]) -> bool:
    """Whether these are two or more consecutive whole numbers."""
    are_whole = len(cells) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in cells)
    return are_whole and all(int(right) == int(left) + 1 for left, right in pairwise(cells))
