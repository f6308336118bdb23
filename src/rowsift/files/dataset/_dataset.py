"""The cells of one or more files, as one table."""

import os
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files._fork import require_working_threads
from rowsift.files._names import listing, resolve
from rowsift.files._options import Options
from rowsift.files.formats import (
    ArrayCells,
    Cells,
    Part,
    Reader,
    columns_of,
    open_reader,
)
from rowsift.files.sniff import MISSING_TEXT, EmptyFileError
from rowsift.messages import Message, message_of

from ._paths import find_files, partition_columns
from ._store import Store

Source: TypeAlias = str | os.PathLike[str] | IO[bytes]
_CLOSED = "The table is closed. Call scan again."


@dataclass(frozen=True)
class _WithKeys(ArrayCells):
    """Cells with the constant columns that their key=value folders give them."""

    part: Part
    keys: dict[str, pl.Series]

    def columns(self, names: Sequence[str]) -> dict[str, np.ndarray | pl.Series]:
        stored = columns_of(self.part.cells, [name for name in names if name not in self.keys])
        keys = {name: key.new_from_index(0, self.part.height) for name, key in self.keys.items()}
        return {**stored, **keys}


class Dataset:
    """Files with the same columns. The first is opened at once, and the others when reached.

    Attributes
    ----------
    first : Reader
        The first file, whose columns and dialect stand for all.
    files : list of Path
        Empty for a stream.
    side_files : list of Path
        Other inputs, which must not be overwritten either.
    """

    def __init__(self, source: Source, options: Options, memory: int) -> None:
        require_working_threads()
        self.options = options
        self.files: list[Path] = []
        self.side_files: list[Path] = []
        self._passed_over: list[Path] = []
        self._constants: list[dict[str, pl.Series]] = [{}]
        self._store = Store(memory)
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)
        self._identity: os.stat_result | None = None
        self._empty: list[Path] = []
        self._readers: list[Reader] = []
        self._unopened = self._open_each(source)
        try:
            self.first, constants = opened = next(self._unopened)
            options.refuse_unused(self.first.takes, self.first.name)
            self._opened = [opened, *self._unopened] if self.first.omits_columns else [opened]
        except BaseException:
            self.close()
            raise
        self.columns = self.first.columns
        self.widen([name for reader, _ in self._opened for name in reader.columns])
        self._keys = [key for key in constants if key not in self.columns]
        if self.first.is_matrix:
            self._keys = []
        self.columns = self.columns + self._keys if self._keys else self.columns
        self.categories, self.lost_orders = dict(self.first.categories), self.first.lost_orders
        for key in self._keys:
            values = pl.concat([constants[key] for constants in self._constants]).cast(pl.String)
            if values.str.contains("^0[0-9]+$").any():
                self.categories[key] = []
        usual = MISSING_TEXT if self.first.is_text else {""}
        self.missing_text = {*options.missing, *usual} - set(options.not_missing)
        self._kept: list[Part] = []
        self._unread = self._read()
        self._failure: str | None = None

    def _open_each(self, source: Source) -> Iterator[tuple[Reader, dict[str, pl.Series]]]:
        """Each file that is not empty, with the values of its key=value folders."""
        if not isinstance(source, str | os.PathLike) or os.fspath(source) == "-":
            yield self._open_stream(source), {}
            return
        self.name = os.fspath(source)
        self.files, self._passed_over = find_files(self.name)
        self._constants = partition_columns(self.name, self.files)
        for path, constants in zip(self.files, self._constants, strict=True):
            try:
                reader = open_reader(path, str(path), self.options, self._resources)
            except EmptyFileError:
                self._empty.append(path)
                if len(self._empty) == len(self.files):
                    raise
            else:
                yield reader, constants
                self._resources.close()

    def _open_stream(self, source: Source) -> Reader:
        file: Any = source
        self.name = "the stream"
        if isinstance(source, str | os.PathLike):
            self.name, file = "standard input", sys.stdin
        file = getattr(file, "buffer", file)
        if not hasattr(file, "read") or not isinstance(file.read(0), bytes):
            raise InputError(
                f"scan takes a path, '-' or a binary file, not {type(source).__name__}. "
                "Arrays and data frames go straight to the other functions."
            )
        try:
            self._identity = os.fstat(file.fileno())
        except (OSError, AttributeError):
            self._identity = None
        return open_reader(file, self.name, self.options, self._resources)

    def widen(self, columns: Sequence[str]) -> None:
        """Add those of these columns that the format has left out for being all zeros."""
        for reader, _ in self._opened:
            if reader.omits_columns and not self._readers:  # Parts that were cut keep their width.
                reader.widen(columns)

    def column(self, name: Any, keyword: str) -> str:
        """The column that the argument `keyword` means by `name`."""
        try:
            return resolve(name, self.columns, keyword, self.name)
        except InputError as error:
            if self.first.has_header:
                raise
            hint = Message(" It was read without a header; if it has one, set {$header=True}.")
            raise InputError(message_of(error) + hint) from None

    def hand_over(self) -> Iterator[Part]:
        """The parts that have rows, without keeping them. Nobody else can read them after this."""
        require_working_threads()
        if self._failure is not None:
            raise InputError(self._failure)
        self._failure = f"{self.name} was read in one pass. Call scan again."
        kept, self._kept = self._kept, []
        return chain(kept, self._unread)

    def _read(self) -> Iterator[Part]:
        with self._resources:
            for reader, constants in chain(self._opened, self._unopened):
                self._readers.append(self._matching(reader))
                for part in reader.parts():
                    if part.height:
                        yield self._with_keys(part, constants)

    def _with_keys(self, part: Part, constants: dict[str, pl.Series]) -> Part:
        keys = {key: constants[key] for key in self._keys}
        if self.first.is_text:
            keys = {key: value.cast(pl.String) for key, value in keys.items()}
        return replace(part, cells=_WithKeys(part, keys)) if keys else part

    def _matching(self, reader: Reader) -> Reader:
        if reader.is_text != self.first.is_text or reader.is_lazy != self.first.is_lazy:
            raise InputError(
                f"{reader.name} and {self.first.name} differ in format. Give a narrower pattern."
            )
        if differing := sorted(set(reader.columns) ^ set(self.first.columns)):
            raise InputError(
                f"{reader.name} and {self.first.name} differ in their columns: only one has "
                f"{listing(differing)}. Give a pattern that matches files of one table."
            )
        return reader

    def parts(self) -> Iterator[tuple[Part, Cells]]:
        """The parts that have rows. Only the first call reads the files.

        Each comes with its cells as they are at hand now, which may be in memory although the
        part's own are on disk. Keep only the part.
        """
        yield from [(part, part.cells) for part in self._kept]
        while True:
            if self._failure is not None:
                raise InputError(self._failure)
            try:
                part = next(self._unread, None)
                if part is None:
                    return
                cells = part.cells
                if not self.first.is_lazy:
                    cells = self._store.keep_cells(cells(self.columns))
                self._kept.append(replace(part, cells=cells))
            except BaseException as error:
                # A reader cannot resume, and the rows so far must not pass for the whole table.
                interrupted = f"Reading {self.name} was interrupted. Call scan again."
                self._failure = message_of(error) if isinstance(error, InputError) else interrupted
                raise
            yield self._kept[-1], part.cells

    @property
    def guesses(self) -> list[str]:
        guesses = [guess for reader in self._readers or [self.first] for guess in reader.guesses]
        return [f"{len(self.files):,} files"] * (len(self.files) > 1) + guesses

    @property
    def notices(self) -> list[str]:
        found = list(dict.fromkeys(text for reader in self._readers for text in reader.notices))
        if self._passed_over:
            found.append(
                f"Did not read {listing([path.name for path in self._passed_over], 3)} in "
                f"{self.name}. Give a glob to choose the files yourself."
            )
        if self._empty:
            found.append(
                f"Passed over empty files: {listing([one.name for one in self._empty], 3)}."
            )
        return found

    @property
    def decimal_marks(self) -> set[str]:
        """Those that the files have shown."""
        return {reader.decimal for reader in self._readers if reader.decimal}

    def includes(self, path: Path) -> bool:
        """Whether `path` is one of the input files, under any name."""
        path = path.resolve()  # As the writer will, for which absent/../name is the file name.
        if not path.is_file():
            return False
        files = self.files + self.side_files
        inputs = [file.stat() for file in files if file.exists()]
        inputs += [self._identity] if self._identity else []
        return any(os.path.samestat(one, path.stat()) for one in inputs)

    def require_open(self) -> None:
        if self._failure == _CLOSED:
            raise InputError(_CLOSED)

    def close(self) -> None:
        self._failure, self._kept = _CLOSED, []
        self._resources.close()
        self._store.close()
