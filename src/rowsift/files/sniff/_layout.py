"""Find the table among the first rows of a file or sheet: titles, the header, then data."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from rowsift.errors import InputError
from rowsift.files import _limits, _names
from rowsift.files._options import Options
from rowsift.messages import Message

from ._records import Record, usual_width
from ._spellings import decimal_marks, is_missing_number, shown_decimal

SAMPLE_ROWS = 200
_BODY_ROWS = 40
_YEAR = re.compile(r"(19|20)\d\d")


@dataclass
class Layout:
    """Where the table lies.

    Attributes
    ----------
    names : list of str
        The columns.
    width : int
        Cells in a row, which counts the empty ones after a trailing separator.
    start : int
        The line, from 0, where the data starts.
    decimal : str or None
        The decimal mark, if the first rows show it.
    has_row_labels : bool
        Whether the first column has no name, as pandas and R write their row labels.
    """

    names: list[str]
    width: int
    start: int
    decimal: str | None
    has_row_labels: bool = False
    guesses: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


class _Body:
    """What the later rows of the sample look like, to hold the first rows against."""

    def __init__(self, rows: list[Record], missing: tuple[str, ...]) -> None:
        self.width = usual_width(rows)
        self._missing = missing
        regular = [row.cells for row in rows if len(row.cells) == self.width]
        later = regular[max(min(3, len(regular) // 2), len(regular) - _BODY_ROWS) :]
        self.columns = [{cell.strip() for cell in cells} for cells in zip(*later, strict=True)]
        self.numeric = set()
        for position, cells in enumerate(self.columns):
            kinds = [bool(decimal_marks(cell)) for cell in cells if not self._is_missing(cell)]
            if kinds and 2 * sum(kinds) >= len(kinds):
                self.numeric.add(position)
        self._regular = regular

    def _is_missing(self, cell: str) -> bool:
        return is_missing_number(cell) or cell.strip() in self._missing

    def _under_numbers(self, row: Record) -> list[str]:
        cells = [cell for position, cell in enumerate(row.cells) if position in self.numeric]
        return [cell.strip() for cell in cells if not self._is_missing(cell)]

    def numbers(self, row: Record) -> list[str]:
        return [cell for cell in self._under_numbers(row) if decimal_marks(cell)]

    def words(self, row: Record) -> list[str]:
        cells = self._under_numbers(row)
        return [c for c in cells if not decimal_marks(c) and c.lower().lstrip("+-") != "inf"]

    def recurs(self, row: Record) -> bool:
        """Whether a text cell of `row` comes again in its column, as data does and names do not."""
        return any(
            cell.strip() == other[position].strip()
            for position, cell in enumerate(row.cells[: self.width])
            if position not in self.numeric and not self._is_missing(cell)
            for other in self._regular
            if other != row.cells
        )

    def is_title(self, row: Record) -> bool:
        """Whether `row` is too narrow or too empty to be the header."""
        first = row.cells[0].lstrip()
        if first.startswith("```") or (self.width > 1 and len(row.cells) == 1):
            return True
        if first.startswith("#") and len(row.cells) != self.width:
            return True
        n_in_use = sum(cells != {""} for cells in self.columns)
        return 2 * len(row.filled) <= n_in_use and (self.width > 2 or bool(first))

    def is_header(self, row: Record) -> bool | None:
        """True for names, False for data, None if it could be either."""
        words, numbers = self.words(row), self.numbers(row)
        if len(words) > len(numbers):
            return None if len(words) == 1 and self.recurs(row) else True
        if self._counts_up(numbers):
            if _YEAR.fullmatch(numbers[0]):
                return True if len(row.filled) > 2 and not self.recurs(row) else None
            return True if words or (numbers[0] == "0" and self._is_fractional()) else None
        if words:
            return None
        return not self.numeric and not self.recurs(row)

    def _counts_up(self, numbers: list[str]) -> bool:
        """Whether these look like 0, 1, 2, ... or years as names, as no row of data does."""

        def in_steps(cells: list[str]) -> bool:
            return all(cell.isdecimal() and len(cell) < 10 for cell in cells) and all(
                int(right) == int(left) + 1 for left, right in pairwise(cells)
            )

        if len(numbers) < 2 or not in_steps(numbers):
            return False
        later = [self.numbers(Record(row, 0, 0)) for row in self._regular[-3:]]
        if _YEAR.fullmatch(numbers[0]):
            return not any(row and all(map(_YEAR.fullmatch, row)) for row in later)
        if numbers[0] == "0" and len(numbers) > 4:
            return not any(map(in_steps, later))
        return self._is_fractional() and len(numbers) > 2 - (numbers[0] == "0")

    def _is_fractional(self) -> bool:
        fractional = [
            not any(map(str.isdecimal, self.columns[position])) for position in self.numeric
        ]
        return 2 * sum(fractional) > len(fractional) and len(self._regular) > 3


def find_layout(rows: list[Record], options: Options, name: str) -> Layout:
    """Work out the layout from the first rows that are not blank."""
    if not rows:
        cause = Message(" after {$skip_rows=}.") if options.skip_rows else "."
        raise InputError(f"{name} is empty" + cause)
    _limits.check_width(usual_width(rows), name)
    body = _Body(rows, options.missing)
    first = 0
    if options.skip_rows is None:
        rows = _without_comments(rows, body)
        first = _count_titles(rows, body, options.header)
    top = rows[first]

    has_header = body.is_header(top) if options.header is None else options.header
    if options.header is None and body.numeric and not has_header and _lacks_a_name(top, body):
        has_header = bool(top.filled) and not any(map(decimal_marks, top.cells))
    if has_header is None:
        raise InputError(
            f"{name}, line {top.start + 1} could be column names or data: "
            f"{_names.listing(top.cells)}. "
            + Message("Say which with {$header=True} or {$header=False}.")
        )

    if first and not has_header and options.header is None:
        _refuse_narrow_header(rows[first - 1], top, name)

    decimal = shown_decimal(body.columns[position] for position in body.numeric)
    layout = Layout(_names.numbered(body.width), body.width, top.start, decimal)
    if top.start and options.skip_rows is None:
        layout.guesses.append(f"table starts on line {top.start + 1}")
    if options.header is None:
        layout.guesses.append("header" if has_header else "no header")
    if has_header:
        _take_header(layout, rows[first:], body, may_skip=options.skip_rows is None)
    return layout


def _refuse_narrow_header(above: Record, top: Record, name: str) -> None:
    """Unquoted decimal commas make every row wider than its header, which then looks a title."""
    is_names = above.filled == above.cells and not above.cells[0].startswith(("#", "`"))
    if is_names and above.stop == top.start and (len(above.cells) > 1 or len(top.cells) == 2):
        raise InputError(
            f"{name}, line {above.start + 1} looks like a header ({_names.listing(above.cells)}), "
            f"but the rows below have {len(top.cells)} cells. Put quotes around cells that contain "
            + Message("the separator, or set {$separator=}; if it is a title, {$skip_rows=}.")
        )


def _lacks_a_name(row: Record, body: _Body) -> bool:
    return len(row.cells) == body.width - 1


def _without_comments(rows: list[Record], body: _Body) -> list[Record]:
    """Drop the leading "# ..." lines, unless the last one is a header as numpy.savetxt writes."""
    count = 0
    while count < len(rows) - 1 and re.match(r"#+( |$)", rows[count].cells[0]):
        count += 1
    if count and not (body.numeric and body.is_header(rows[count])):
        first, *others = rows[count - 1].cells
        is_marker = first == "#" and len(others) == body.width
        cells = others if is_marker else [first.removeprefix("# "), *others]
        if len(cells) == body.width and not body.is_title(Record(cells, 0, 0)):
            return [rows[count - 1]._replace(cells=cells), *rows[count:]]
    return rows[count:]


def _count_titles(rows: list[Record], body: _Body, header: bool | None) -> int:
    """Rows above a header are titles; without one, only rows that cannot be data are."""
    for index, row in enumerate(rows[:-1]):
        following = rows[index + 1]
        if body.is_title(row):
            continue
        if len(row.cells) != body.width:
            full = (later for later in rows[index:] if len(later.cells) == body.width)
            is_data = row.filled == body.numbers(row)
            if body.numeric and not is_data and body.is_header(next(full, row)):
                continue
        is_upper = len(row.filled) < len(following.filled) and not body.numbers(following)
        if is_upper and len(body.words(following)) > 1:
            continue
        if header is not False and (header or body.is_header(row) is not False):
            return index
        break
    for index, row in enumerate(rows):
        is_note = len(row.cells) != body.width or not (body.numbers(row) or body.recurs(row))
        if not (body.is_title(row) and is_note) or decimal_marks(row.cells[0]):
            return index
    return 0


def _take_header(layout: Layout, rows: list[Record], body: _Body, may_skip: bool) -> None:
    cells = list(rows[0].cells)
    if _lacks_a_name(rows[0], body) and body.columns[-1] != {""} and body.width > 2:
        labels = [row.cells[0] for row in rows[1:]]
        if len(set(labels)) == len(labels):
            cells.insert(0, "")  # R's write.table
    while not cells[-1].strip() and body.columns[len(cells) - 1 : len(cells)] in ([], [{""}]):
        cells.pop()

    layout.names, layout.notices = _names.from_header(cells)
    layout.width = max(body.width, len(cells))
    layout.has_row_labels = len(cells) > 1 and not cells[0].strip()
    layout.start = rows[0].stop
    if may_skip and len(rows) > 2 and _is_units(rows[1], body):
        layout.start = rows[1].stop
        layout.notices.append(
            f"Skipped line {rows[1].start + 1}, which looks like units and not data: "
            f"{_names.listing(rows[1].filled)}."
        )


def _is_units(row: Record, body: _Body) -> bool:
    if body.numbers(row) or body.recurs(row):
        return False
    is_rule = all(re.fullmatch(r"\s*:?[-+]+:?\s*", cell) for cell in row.filled)
    is_bracketed = all(re.fullmatch(r"\s*[\[(].*[\])]\s*", cell) for cell in row.filled)
    return is_rule or is_bracketed or len(set(body.words(row))) > 1
