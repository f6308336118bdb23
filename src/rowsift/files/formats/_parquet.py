"""Read Parquet in batches, so that memory does not depend on the size of its row groups."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from rowsift.files import _limits
from rowsift.files.sniff import EmptyFileError

from ._arrow_schema import ArrowReader, Columns, explained, recut
from ._reader import ArrayCells, FileVersion, InMemory, OpenFile, Part
from ._verbatim import Verbatim, find_verbatim

# Pages larger than this are read directly, which spares a copy.
_BUFFER_BYTES = 1 << 13
# The times that nanoseconds since 1970 can hold, in milliseconds.
_NANOSECOND_RANGE = 2**63 // 10**6

# A row group can only be decoded from its start, so each thread keeps its places between batches.
_cursors = threading.local()


@dataclass(frozen=True)
class _Decoder:
    """How to decode one file.

    Attributes
    ----------
    flat : dict
        The columns whose stored type is their type, each with its number and its field.
    """

    name: str
    metadata: Any
    columns: Columns
    int96_unit: str
    flat: dict[str, tuple[int, pa.Field]]

    def frames(
        self, file: Any, height: int, groups: list[int] | None, names: Sequence[str]
    ) -> Iterator[pl.DataFrame]:
        """Frames of exactly `height` rows, but for the last. Arrow may cut them shorter."""
        stored = [self.columns.stored[name] for name in names]
        with explained(self.name):
            parquet = _opened(file, self.metadata, self.int96_unit)
            batches = parquet.iter_batches(height, groups, stored, use_threads=False)
            yield from recut(map(self.columns.frame, batches), height)


@dataclass(frozen=True, eq=False)
class _Run:
    """Consecutive row groups, cut into batches of `batch_rows`.

    Attributes
    ----------
    verbatim : dict
        For each column that has been read: where its numbers lie, if they need no decoding.
    """

    version: FileVersion
    decoder: _Decoder
    groups: list[int]
    n_rows: int
    batch_rows: int
    verbatim: dict[str, Verbatim | None] = field(default_factory=dict)

    def columns(self, number: int, names: Sequence[str]) -> dict[str, np.ndarray | pl.Series]:
        """Some columns of a batch: arrays where they were read in place."""
        start, found = number * self.batch_rows, dict[str, Any]()
        height = min(self.batch_rows, self.n_rows - start)
        by_last = defaultdict(list)  # The columns for Arrow, by the last batch that it must decode.
        with explained(self.decoder.name), self.version.checked().open("rb", 0) as file:
            for name in names:
                place = self._place(file.fileno(), name)
                if place and place.first <= start:
                    found[name] = place.read(file.fileno(), start, height)
                else:
                    last = (place.first if place else self.n_rows) - 1
                    by_last[last // self.batch_rows].append(name)
        for last, others in by_last.items():
            found |= self._decoded(number, tuple(others), goes_on=number < last).to_dict()
        return found

    def _place(self, file: int, name: str) -> Verbatim | None:
        if name not in self.verbatim:
            leaf = self.decoder.flat.get(name) if len(self.groups) == 1 else None
            group = self.decoder.metadata.row_group(self.groups[0])
            self.verbatim[name] = leaf and find_verbatim(
                file, group.column(leaf[0]), leaf[1], self.n_rows
            )
        return self.verbatim[name]

    def _decoded(self, number: int, names: tuple[str, ...], goes_on: bool) -> pl.DataFrame:
        if getattr(_cursors, "run", None) is not self:
            _cursors.run, _cursors.places = self, {}
        next_number, frames = _cursors.places.pop(names, (0, None))
        if frames is None or next_number > number:
            next_number, frames = 0, self._frames(names)
        frame = next(islice(frames, number - next_number, None))
        if goes_on:
            _cursors.places[names] = number + 1, frames
        return frame

    def _frames(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        with pa.OSFile(str(self.version.checked())) as file:
            yield from self.decoder.frames(file, self.batch_rows, self.groups, names)


@dataclass(frozen=True)
class _BatchOfRun(ArrayCells):
    run: _Run
    number: int

    def columns(self, names: Sequence[str]) -> dict[str, np.ndarray | pl.Series]:
        return self.run.columns(self.number, names)


def _opened(file: Any, metadata: Any = None, int96_unit: str = "ns") -> pq.ParquetFile:
    return pq.ParquetFile(
        file,
        metadata=metadata,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit=int96_unit,
    )


def _int96_unit(file: Any, metadata: Any) -> str:
    """Spark's old timestamps overflow nanoseconds without a word, as 9999-12-31 does."""
    leaves = (metadata.schema.column(k) for k in range(metadata.num_columns))
    paths = [leaf.path for leaf in leaves if leaf.physical_type == "INT96"]
    for batch in _opened(file, metadata, "ms").iter_batches(columns=paths) if paths else ():
        for times in batch.columns:
            if not pa.types.is_timestamp(times.type):  # Inside a list or a struct.
                return "us"
            if (np.abs(times.drop_null().to_numpy().view(np.int64)) >= _NANOSECOND_RANGE).any():
                return "us"
    return "ns"


class ParquetReader(ArrowReader):
    """A Parquet file."""

    def __init__(self, file: OpenFile) -> None:
        self._file, self._version = file.seekable, file.version
        self.is_lazy = file.version is not None
        with explained(file.name):
            self._metadata = pq.read_metadata(self._file)
            unit = _int96_unit(self._file, self._metadata)
            parquet = _opened(self._file, self._metadata, unit)
            super().__init__(file.name, parquet.schema_arrow, "Parquet")
            if (coded := self._coded_columns()) and self._metadata.num_rows:
                self._take_levels(next(parquet.iter_batches(1, columns=coded, use_threads=False)))
        self._decoder = _Decoder(
            file.name, self._metadata, self._columns, unit, self._flat_columns()
        )
        if not self.columns:
            raise EmptyFileError(f"{file.name} is empty.")

    def _flat_columns(self) -> dict[str, tuple[int, pa.Field]]:
        leaves = (self._metadata.schema.column(k) for k in range(self._metadata.num_columns))
        # A leaf within a list or a struct has its parents in its path.
        numbers = {leaf.name: k for k, leaf in enumerate(leaves) if leaf.path == leaf.name}
        return {
            one.name: (numbers[one.name], one)
            for one in self._schema
            if one.name in numbers and not self._columns.converts(one.name)
        }

    def parts(self) -> Iterator[Part]:
        batch_rows = _limits.rows_per_part(len(self.columns))
        start = 0
        if self._version is None:
            for frame in self._decoder.frames(self._file, batch_rows, None, self.columns):
                yield Part(InMemory(frame), frame.height, self.name, start)
                start += frame.height
            return
        for groups, n_rows in self._runs(batch_rows):
            n_batches = -(-n_rows // batch_rows)
            height = -(-n_rows // n_batches)
            run = _Run(self._version, self._decoder, groups, n_rows, height)
            for number, first in enumerate(range(0, n_rows, height)):
                cells, size = _BatchOfRun(run, number), min(height, n_rows - first)
                yield Part(
                    cells, size, self.name, start + first, continues=number > 0, version=run.version
                )
            start += n_rows

    def _runs(self, batch_rows: int) -> Iterator[tuple[list[int], int]]:
        """Row groups, the small ones joined, and their number of rows."""
        groups, n_rows = [], 0
        for group in range(self._metadata.num_row_groups):
            groups.append(group)
            n_rows += self._metadata.row_group(group).num_rows
            if 2 * n_rows >= batch_rows:
                yield groups, n_rows
                groups, n_rows = [], 0
        if n_rows:
            yield groups, n_rows
