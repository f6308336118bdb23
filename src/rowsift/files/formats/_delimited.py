"""Read CSV and its relatives as text cells.

Polars parses each chunk that keeps to RFC 4180. It fills short rows without a word and cannot say
on which line it failed, so any irregular chunk goes to Python's csv module instead.
"""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import listing
from rowsift.files._options import separator_name
from rowsift.files.sniff import (
    SAMPLE_ROWS,
    Chunk,
    OpenQuoteError,
    count_lines,
    decimal_marks,
    find_layout,
    guess_separator,
    line_too_long,
    records,
    sample_records,
    split_lines,
    unpad,
)
from rowsift.messages import Message

from ._reader import OpenFile, Part, TypedInReader

_SAMPLE_BYTES = 1 << 18
_MOST_FOOTER_LINES = 20
_LINE_END = re.compile(rb"\r\n?|\n")


class DelimitedReader(TypedInReader):
    """A text file with one row a line."""

    takes = "separator", "decimal", "encoding", "header", "skip_rows", "fill_short_rows"
    separator: str

    def __init__(self, file: OpenFile) -> None:
        name, options, chunks = file.name, file.options, file.text.chunks
        self._text, self._options = file.text, options
        chunk = _skip_lines(chunks, options.skip_rows or 0)
        hint = re.match(rb'"?sep=([ -~\t])"?[,;\t]*[\r\n]', chunk.data)
        if hint:
            chunk = _skip_lines(chain([chunk], chunks), 1)

        sample = _sample(chunk.data)
        self.separator = options.separator or (
            hint[1].decode() if hint else guess_separator(sample)
        )
        offset = chunk.first_line - 1
        rows = [
            row._replace(start=row.start + offset, stop=row.stop + offset)
            for row in sample_records(sample, self.separator)
        ]
        if not rows and sample.replace(b'""', b"").strip(b" \t\r\n,;"):
            raise _open_quote(name, chunk.first_line)
        layout = find_layout(rows, options, name)
        guesses = [] if options.separator else [f"{separator_name(self.separator)}-separated"]
        super().__init__(name, layout, options.decimal, *guesses)
        self._width = layout.width
        self._chunks = chain([_skip_lines(iter([chunk]), layout.start - offset)], chunks)

    def parts(self) -> Iterator[Part]:
        rest, line = b"", 0
        for chunk in self._chunks:
            line = line if rest else chunk.first_line
            data = rest + chunk.data
            if chunk.is_last:
                data = self._without_footer(data)
            end = len(data) if chunk.is_last else _end_of_records(data)
            data, rest = unpad(data[:end], self.separator), data[end:]

            n_lines = count_lines(data)
            parsed = self._parse_regular(data, line, n_lines)
            if parsed is None:
                parsed, unfinished = self._parse_irregular(data, line, chunk.is_last)
                rest, n_lines = unfinished + rest, n_lines - count_lines(unfinished)
            line += n_lines
            if len(rest) > _limits.MAX_LINE_BYTES:
                raise line_too_long(self.name, line)
            yield self._part(*parsed, chunk.is_last)
        self._state_encoding()

    def _parse_regular(
        self, data: bytes, line: int, n_lines: int
    ) -> tuple[pl.DataFrame, range | np.ndarray] | None:
        separator = self.separator.encode()
        if b"\r" in data and re.search(rb"\r[^\n]", data):
            return None
        has_quotes = b'"' in data
        if has_quotes and (rb'\""' in data or not _has_regular_quotes(data, separator)):
            return None
        # A header of our own fixes the width, and keeps the first bytes from passing for zlib's.
        header = separator.join(b"c%d" % position for position in range(self._width))
        try:
            frame = pl.read_csv(header + b"\n" + data, separator=self.separator, infer_schema=False)
        except pl.exceptions.PolarsError:
            return None

        if frame.to_series(-1).has_nulls():
            n_in_cells = _count_in_rows(frame, self.separator).sum() if has_quotes else 0
            n_lacking = frame.height * (self._width - 1) - (data.count(separator) - n_in_cells)
            if n_lacking:
                n_blank = len(re.findall(rb"\n\r?(?=\n)", b"\n" + data))
                if frame.height != n_lines or n_lacking != n_blank * (self._width - 1):
                    return None
        if has_quotes and b'""' in data:
            frame = frame.select(pl.all().replace("", None))
        n_named = len(self.columns)
        if any(column.count() for column in frame.get_columns()[n_named:]):
            return None

        lines: range | np.ndarray = range(line, line + frame.height)
        if frame.height != n_lines:
            n_inside = _count_in_rows(frame, "\n")
            if frame.height + n_inside.sum() != n_lines:
                return None
            lines = np.asarray(lines) + np.cumsum(n_inside) - n_inside
        frame = frame[:, :n_named]
        frame.columns = self.columns
        return frame, lines

    def _parse_irregular(
        self, data: bytes, line: int, is_last: bool
    ) -> tuple[tuple[pl.DataFrame, np.ndarray], bytes]:
        """The rows and their lines, then any record that the end of the chunk cuts through."""
        lines, width = split_lines(data), len(self.columns)
        rows, starts, unfinished = [], [], b""
        try:
            for cells, start, _ in records(lines, self.separator):
                if len(cells) != width:
                    if not "".join(cells).strip() or cells[0].startswith("#"):
                        continue
                    cells = self._fitted(cells, line + start)
                rows.append(cells)
                starts.append(line + start)
        except OpenQuoteError as error:
            if is_last:
                raise _open_quote(self.name, line + error.start) from None
            unfinished = "".join(lines[error.start :]).encode()
        frame = pl.DataFrame(rows, schema=dict.fromkeys(self.columns, pl.String), orient="row")
        return (frame.select(pl.all().replace("", None)), np.array(starts, int)), unfinished

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        width = len(self.columns)
        count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
        found = f"{self.name}, line {line:,} has {count} where the table has {width}"
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"{found}. Put quotes around any cell that contains the separator "
                f"({separator_name(self.separator)}), "
                + Message("or set {$separator=} or {$skip_rows=}.")
            )
        if len(cells) < width and not self._options.fill_short_rows:
            raise InputError(
                f"{found}, so the file may be cut short. If rows just leave out their last empty "
                + Message("cells, set {$fill_short_rows=True}.")
            )
        return (cells + [""] * width)[:width]

    def _without_footer(self, data: bytes) -> bytes:
        """Drop blank lines and notes from the end, but not a row that was cut short."""
        separator = self.separator.encode()
        end = len(data)
        notes: list[str] = []
        while end and len(notes) < _MOST_FOOTER_LINES:
            start = data.rfind(b"\n", 0, end - 1) + 1
            line = data[start:end].strip(b" \t\r\n\x1a")
            if line and line != b"```":
                follows_blank = data.endswith((b"\n\n", b"\n\r\n"), 0, start)
                is_whole = follows_blank or data.endswith(b"\n", 0, end)
                is_one_cell = self._width > 1 and separator not in line and b'"' not in line
                is_prose = follows_blank or re.search(rb"[ :#(]", line)
                if not (is_whole and is_one_cell and is_prose) or decimal_marks(line.decode()):
                    break
                notes.insert(0, line.decode())
            end = start
        if notes:
            self.notices.append(f"Left out the text below the table: {listing(notes, 2)}.")
        data = data[:end].rstrip(b"\x1a")
        return data if data.endswith(b"\n") or not data else data + b"\n"

    def _state_encoding(self) -> None:
        encoding = self._text.encoding
        if self._options.encoding is None:
            self.guesses.append(encoding or "utf-8")
        if self._text.is_guess:
            self.notices.append(
                f"{self.name} is not UTF-8, and its encoding was taken to be {encoding}. "
                + Message("If letters look wrong, set {$encoding=}.")
            )


def _open_quote(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line:,} opens a quote that is never closed. "
        "The file may be cut short; otherwise correct that line."
    )


def _end_of_lines(data: bytes, count: int) -> int:
    ends = [found.end() for found in islice(_LINE_END.finditer(data), count)]
    return len(data) if len(ends) < count else max(ends, default=0)


def _sample(data: bytes) -> bytes:
    """The first lines: fewer of them in a very wide table."""
    end = _end_of_lines(data, SAMPLE_ROWS)
    return data[: end if end <= _SAMPLE_BYTES else _end_of_lines(data, SAMPLE_ROWS // 10)]


def _skip_lines(chunks: Iterator[Chunk], count: int) -> Chunk:
    """What is left of the chunk in which the next `count` lines end."""
    while True:
        chunk = next(chunks)
        end = _end_of_lines(chunk.data, count)
        n_skipped = count_lines(chunk.data[:end])
        count -= n_skipped
        if end < len(chunk.data) or count == 0 or chunk.is_last:
            return Chunk(chunk.data[end:], chunk.first_line + n_skipped, chunk.is_last)


def _end_of_records(data: bytes) -> int:
    """Where to cut so as not to split a quoted cell, if the quotes are regular."""
    if b'"' not in data:
        return len(data)
    end, n_quotes = len(data), data.count(b'"')
    for _ in range(100):
        if n_quotes % 2 == 0:
            return end
        start = data.rfind(b"\n", 0, end - 1) + 1
        n_quotes -= data.count(b'"', start, end)
        end = start
    return len(data)


def _has_regular_quotes(data: bytes, separator: bytes) -> bool:
    """Whether quotes only enclose whole cells, or are doubled. Polars joins rows at any other."""
    text = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(text == ord('"'))
    may_adjoin = np.zeros(256, bool)
    may_adjoin[list(b'"\r\n' + separator)] = True
    # At either end of the text, a quote counts as its own neighbour.
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    return len(quotes) % 2 == 0 and bool(may_adjoin[text.take(outside, mode="clip")].all())


def _count_in_rows(frame: pl.DataFrame, character: str) -> np.ndarray:
    counts = pl.sum_horizontal(pl.all().str.count_matches(character, literal=True))
    return frame.select(counts).to_series().to_numpy().astype(np.int64)
