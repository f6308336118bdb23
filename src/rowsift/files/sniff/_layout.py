"""Find the table among the first rows of a file or sheet: titles, the header, then data."""

import re
from dataclasses import dataclass, field
from itertools import takewhile

from rowsift.errors import InputError
from rowsift.files import _limits, _names
from rowsift.files._options import Options
from rowsift.messages import Message

from ._body import Body
from ._records import Record, usual_width
from ._spellings import decimal_marks, shown_decimal

SAMPLE_ROWS = 200
# Survey tools write three rows of header, and pandas one for each level and one for its index.
_MOST_HEADER_ROWS = 5


class EmptyFileError(InputError):
    """A file has no table at all, which is no fault in one part of many."""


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
    has_header : bool
        Whether the names are the file's own.
    n_row_labels : int
        How many of the first columns have no name, as pandas and R write their row labels.
    """

    names: list[str]
    width: int
    start: int
    decimal: str | None
    has_header: bool = False
    n_row_labels: int = 0
    guesses: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def find_layout(rows: list[Record], options: Options, name: str) -> Layout:
    """Work out the layout from the first rows that are not blank."""
    if not rows:
        cause = Message(" after {$skip_rows=}.") if options.skip_rows else "."
        raise EmptyFileError(f"{name} is empty" + cause)
    _limits.check_width(usual_width(rows), name)
    body = Body(rows, options.missing)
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
    elif options.header is None and body.is_far_off(top):
        layout.notices.append(
            f"Line {top.start + 1} of {name} is read as data, but lies far from the rows below: "
            f"{_names.listing(top.cells)}. " + Message("If it holds names, set {$header=True}.")
        )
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


def _lacks_a_name(row: Record, body: Body) -> bool:
    return len(row.cells) == body.width - 1


def _without_comments(rows: list[Record], body: Body) -> list[Record]:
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


def _count_titles(rows: list[Record], body: Body, header: bool | None) -> int:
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


def _take_header(layout: Layout, rows: list[Record], body: Body, may_skip: bool) -> None:
    cells = list(rows[0].cells)
    if _lacks_a_name(rows[0], body) and body.columns[-1] != {""} and body.width > 2:
        labels = [row.cells[0] for row in rows[1:]]
        if len(set(labels)) == len(labels):
            cells.insert(0, "")  # R's write.table
    while not cells[-1].strip() and body.columns[len(cells) - 1 : len(cells)] in ([], [{""}]):
        cells.pop()

    layout.names, layout.notices = _names.from_header(cells)
    layout.width = max(body.width, len(cells))
    layout.has_header = True
    layout.n_row_labels = next((k for k, cell in enumerate(cells) if cell.strip()), 0)
    layout.start = rows[0].stop
    more = rows[1 : min(_MOST_HEADER_ROWS, len(rows) - 1)] if may_skip else []
    for row in takewhile(body.continues_header, more):
        layout.start = row.stop
        layout.notices.append(
            f"Skipped line {row.start + 1}, which looks like units or more of the header, and not "
            f"data: {_names.listing(row.filled)}."
        )
