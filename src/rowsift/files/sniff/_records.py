"""Split delimited text into records with Python's csv module, and guess the separator."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from rowsift.files import _limits

from ._spellings import decimal_marks

_SEPARATORS = "\t;,|"
_QUOTED = rb'"[^"]*(?:""[^"]*)*"'


class Record(NamedTuple):
    """The cells of one row, which runs from line `start` up to line `stop`, counted from 0."""

    cells: list[str]
    start: int
    stop: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


class OpenQuoteError(Exception):
    """The text ends inside the quoted cell of the record that starts at line `start`."""

    def __init__(self, start: int) -> None:
        self.start = start


def unpad(data: bytes, separator: str) -> bytes:
    """Remove the padding that parsers trip over: around quotes, or in aligned columns."""
    if separator == " ":
        if b'"' not in data:
            return b"\n".join([b" ".join(line.split()) for line in data.splitlines()]) + b"\n"
        data = re.sub(rb"(?m)(%b)|^[ \t]+|[ \t]+(?=\r?$)" % _QUOTED, rb"\1", data)
        return re.sub(rb"(%b)|[ \t]*([ \t])" % _QUOTED, lambda found: found[1] or b" ", data)
    if b'"' not in data:
        return data
    edge = re.escape(separator).encode() + rb"\r\n"
    if not (b' "' in data or b'" ' in data):
        return data
    return re.sub(rb"(?<![^%b]) *(%b) *(?![^%b])" % (edge, _QUOTED, edge), rb"\1", data)


def split_lines(data: bytes) -> list[str]:
    """Lines with their ends. Unlike str.splitlines, only CR and LF end a line."""
    return io.StringIO(data.decode(), newline="").readlines()


def records(lines: list[str], separator: str) -> Iterator[Record]:
    """Parse by RFC 4180. A line that breaks its rules is a record by itself."""
    csv.field_size_limit(max(csv.field_size_limit(), _limits.MAX_LINE_BYTES))
    lines = [_with_doubled_quotes(line, separator) if '\\"' in line else line for line in lines]
    start = 0
    while start < len(lines):
        offset = start
        following = (lines[index] for index in range(offset, len(lines)))
        reader = csv.reader(following, delimiter=separator, strict=True)
        try:
            for cells in reader:
                yield Record(cells, start, offset + reader.line_num)
                start = offset + reader.line_num
        except csv.Error as error:
            if "unexpected end of data" in str(error):
                raise OpenQuoteError(start) from None
            cells = lines[start].rstrip("\r\n").split(separator)
            cells = [cell[1:-1] if re.fullmatch('".*"', cell) else cell for cell in cells]
            yield Record(cells, start, start + 1)
            start += 1


def _with_doubled_quotes(line: str, separator: str) -> str:
    """Rewrite a line if it is only whole with backslashes as escapes, as Spark and MySQL write."""

    def is_whole(inside: str) -> bool:
        mark = re.escape(separator)
        cell = rf'(?:"(?:{inside})*+"|(?!")[^{mark}\r\n]*+(?<!"))'
        return re.fullmatch(rf"{cell}(?:{mark}{cell})*+[\r\n]*", line) is not None

    if is_whole('[^"]|""') or not is_whole(r'[^"\\]|\\.|""'):
        return line
    return re.sub(r'\\([\\"])', lambda found: found[1].replace('"', '""'), line)


def sample_records(sample: bytes, separator: str) -> list[Record]:
    """The complete records of the start of a file, other than blank ones."""
    found = []
    try:
        for record in records(split_lines(unpad(sample, separator)), separator):
            if record.filled:
                found.append(record)
    except OpenQuoteError:
        pass
    return found


def usual_width(rows: list[Record]) -> int:
    """The commonest number of cells, the larger in a tie, with comments left aside."""
    body = [row for row in rows if not row.cells[0].startswith("#")] or rows
    # A long preamble may outnumber a short table, but it does not come last.
    counts = Counter(len(row.cells) for row in body[-max(len(body) // 2, 9) :])
    tail = {len(row.cells) for row in body[-3:]}
    if len(tail) == 1 and min(tail) > 1 and counts.most_common(1)[0][0] == 1:
        return tail.pop()
    return max(counts, key=lambda width: (counts[width], width))


def guess_separator(sample: bytes) -> str:
    """The separator that gives rows of one width, with the fewest other separators left inside.

    csv.Sniffer counts characters, so it is misled by title rows and by decimal commas.
    """
    scores = {
        separator: _score(sample_records(sample, separator))
        for separator in _SEPARATORS + " "
        if separator.encode() in sample
    }
    if " " in scores:
        # Spaces are common inside cells, so they separate only where they leave numbers.
        rows = sample_records(sample, " ")[-20:]
        has_numbers = any(decimal_marks(cell) for row in rows for cell in row.cells)
        scores[" "] = scores[" "] - 0.1 if has_numbers and scores[" "] > 1.5 else 0
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores.get(best, 0) > 0 else ","


def _score(rows: list[Record]) -> float:
    width = usual_width(rows) if rows else 0
    if width < 2:
        return 0
    regular = [row for row in rows if len(row.cells) == width]
    cells = [cell.strip() for row in regular[:3] + regular[-10:] for cell in row.cells[:50]]
    n_split_badly = sum(
        bool(re.search(f'[{_SEPARATORS}"]', cell)) and not decimal_marks(cell) for cell in cells
    )
    has_first = len(rows[0].cells) == width
    later = rows[len(rows) // 3 :]
    share = sum(len(row.cells) == width for row in later) / len(later)
    return share + 1 - n_split_badly / len(cells) + 0.05 * has_first
