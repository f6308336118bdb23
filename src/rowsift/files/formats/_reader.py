"""What every format provides: column names, then the cells in parts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files._names import listing
from rowsift.files._options import Options
from rowsift.files.sniff import Layout, Stream, Text, count_totals

#: Where a Parquet file that rowsift has written keeps its input's row labels and categories.
METADATA_KEY = b"rowsift"


def optional_module(name: str, files: str, extra: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{files} files need the extra '{extra}': pip install 'rowsift[{extra}]'."
        ) from None


class OpenFile:
    """What a reader gets: unpacked bytes, to be taken as `stream`, `text` or `seekable`."""

    def __init__(self, stream: Stream, options: Options, resources: ExitStack) -> None:
        self.stream, self.options, self._resources = stream, options, resources
        self.name, self.version = stream.name, FileVersion.of(stream.path) if stream.path else None

    @cached_property
    def text(self) -> Text:
        return Text(self.stream, self.options.encoding)

    @cached_property
    def seekable(self) -> IO[bytes]:
        return self._resources.enter_context(self.stream.seekable_copy())


class Cells(Protocol):
    """Some rows of a table, wherever they are kept. Picklable, and safe to call from threads."""

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame: ...


class ArrayCells(ABC):
    """Cells of which some columns are to be had as arrays, which spares making a frame."""

    @abstractmethod
    def columns(self, names: Sequence[str]) -> dict[str, np.ndarray | pl.Series]:
        """Each of these columns: an array of numbers without nulls, or else a series."""

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        found = self.columns(columns)
        return pl.DataFrame([pl.Series(name, found[name]) for name in columns])


def columns_of(cells: Cells, names: Sequence[str]) -> Mapping[str, np.ndarray | pl.Series]:
    """Load some columns, in whichever form is the cheaper."""
    if not names:
        return {}
    return cells.columns(names) if isinstance(cells, ArrayCells) else cells(names).to_dict()


@dataclass(frozen=True)
class InMemory:
    """Cells that are already loaded."""

    frame: pl.DataFrame

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame([self.frame.get_column(name) for name in columns])


@dataclass(frozen=True)
class Part:
    """Consecutive rows of one file.

    Attributes
    ----------
    file : str
        The file's name, for messages.
    start : int
        How many rows of that file come before.
    lines : range, ndarray or None
        The line of a text file, or the row of a sheet, on which each row starts.
    decimal : str or None
        The decimal mark that the file shows.
    continues : bool
        Whether it is much cheaper to load right after the part before, on the same thread.
    version : FileVersion or None
        The file from which the cells are read anew each time, if they are.
    """

    cells: Cells
    height: int
    file: str
    start: int
    lines: range | np.ndarray | None = None
    decimal: str | None = None
    continues: bool = False
    version: "FileVersion | None" = None

    def place(self, index: int) -> str:
        """Say where one of these rows is."""
        line = "" if self.lines is None else f" (line {self.lines[index]:,})"
        return f"{self.file}, row {self.start + index + 1:,}{line}"


@dataclass(frozen=True)
class FileVersion:
    """A file that is read again on every pass, and so must not change in between."""

    path: Path
    stamp: tuple[int, int]

    @classmethod
    def of(cls, path: Path) -> "FileVersion":
        status = path.stat()
        return cls(path.resolve(), (status.st_size, status.st_mtime_ns))

    def is_current(self) -> bool:
        return self.path.exists() and FileVersion.of(self.path).stamp == self.stamp

    def checked(self) -> Path:
        if not self.is_current():
            raise InputError(f"{self.path} changed while it was in use. Read it again.")
        return self.path


class Reader(ABC):
    """One file of one format.

    Attributes
    ----------
    is_text : bool
        Whether the cells are as a person typed them, so that their types are to be worked out.
    is_lazy : bool
        Whether `parts` only says where the cells are, so that they need no other storage.
    is_matrix : bool
        Whether the cells are those of one matrix of numbers.
    takes : tuple of str
        The options of `scan` about the format that it has a use for.
    separator, decimal : str or None
        The dialect, as far as there is one and it is known.
    has_header : bool
        False if the file could have had a row of names, and was read without one.
    omits_columns : bool
        Whether the format says nothing of columns that are zero in the whole file.
    row_labels : sequence of str
        The columns that the file marks as the row labels of pandas, Dask or R.
    categories : dict
        The columns that it declares categorical, with their levels in order if it has those.
    lost_orders : set of str
        Those of them that it declares ordered, without giving the order.
    carried : dict
        The Arrow types of columns that Polars cannot hold, whose cells are therefore text.
    target : str or None
        The column that the format itself marks as the response.
    """

    is_text = False
    is_lazy = False
    is_matrix = False
    takes: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    has_header = True
    omits_columns = False
    row_labels: Sequence[str] = ()
    target: str | None = None

    def __init__(self, name: str, columns: list[str], *guesses: str) -> None:
        self.name, self.columns = name, columns
        self.guesses = list(guesses)
        self.notices: list[str] = []
        self.categories: dict[str, list[str]] = {}
        self.lost_orders: set[str] = set()
        self.carried: dict[str, Any] = {}

    def widen(self, columns: Sequence[str]) -> None:
        """Add those of these columns that the file may have left out for being all zeros."""
        assert not self.omits_columns

    @abstractmethod
    def parts(self) -> Iterator[Part]:
        """Read the file. May be called only once."""


class TypedInReader(Reader):
    """A format that people lay out by hand, with titles above the table and totals below."""

    is_text = True

    def __init__(self, name: str, layout: Layout, decimal: str | None, *guesses: str) -> None:
        super().__init__(name, layout.names, *guesses, *layout.guesses)
        self.notices += layout.notices
        self.decimal = decimal or layout.decimal
        self.has_header, self.row_labels = layout.has_header, layout.names[: layout.n_row_labels]
        self._n_rows = 0

    def _part(self, frame: pl.DataFrame, lines: range | np.ndarray, is_last: bool) -> Part:
        """The next part, without its blank rows, and without the totals if it is the last."""
        if all(column.has_nulls() for column in frame):
            is_filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
            if not is_filled.all():
                frame, lines = frame.filter(is_filled), np.asarray(lines)[is_filled.to_numpy()]
        if count := is_last and count_totals(frame, self.decimal or ".", self._n_rows == 0):
            what = f"line {lines[-1]:,}, a row"
            if count > 1:
                what = f"lines {lines[-count]:,} to {lines[-1]:,}, rows"
            shown = listing([cell for cell in frame.row(-count) if cell], 3)
            self.notices.append(f"Left out {what} of totals in {self.name}: {shown}.")
            frame, lines = frame[:-count], lines[:-count]
        start, self._n_rows = self._n_rows, self._n_rows + frame.height
        return Part(InMemory(frame), frame.height, self.name, start, lines, self.decimal)
