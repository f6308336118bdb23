"""Read Parquet in batches, so that memory does not depend on the size of its row groups."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files.sniff import EmptyFileError, damaged

from ._arrow_schema import ArrowReader, Columns, recut
from ._reader import FileVersion, InMemory, OpenFile, Part

# Pages larger than this are read directly, which spares a copy.
_BUFFER_BYTES = 1 << 13
# The times that nanoseconds since 1970 can hold, in milliseconds.
_NANOSECOND_RANGE = 2**63 // 10**6

# A row group can only be decoded from its start, so each thread keeps its place between batches.
_cursor = threading.local()


@dataclass(frozen=True)
class _Decoder:
    """How to decode one file."""

    name: str
    metadata: Any
    columns: Columns
    int96_unit: str

    def frames(
        self, file: Any, height: int, groups: list[int] | None, names: Sequence[str]
    ) -> Iterator[pl.DataFrame]:
        """Frames of exactly `height` rows, but for the last. Arrow may cut them shorter."""
        stored = [self.columns.stored[name] for name in names]
        with _explained(self.name):
            parquet = _opened(file, self.metadata, self.int96_unit)
            batches = parquet.iter_batches(height, groups, stored, use_threads=False)
            yield from recut(map(self.columns.frame, batches), height)


@dataclass(frozen=True, eq=False)
class _Run:
    """Consecutive row groups, cut into batches of `batch_rows`."""

    version: FileVersion
    decoder: _Decoder
    groups: list[int]
    n_rows: int
    batch_rows: int

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        with pa.OSFile(str(self.version.checked())) as file:
            yield from self.decoder.frames(file, self.batch_rows, self.groups, columns)


@dataclass(frozen=True)
class _BatchOfRun:
    run: _Run
    number: int

    def __call__(self, columns: Sequence[str]) -> pl.DataFrame:
        key = self.run, tuple(columns)
        open_key, number, batches = vars(_cursor).pop("place", (None, 0, None))
        if open_key != key or number > self.number:
            number, batches = 0, self.run.batches(columns)
        for _ in range(number, self.number + 1):
            frame = next(batches)
        if (self.number + 1) * self.run.batch_rows < self.run.n_rows:
            _cursor.place = key, self.number + 1, batches
        return frame if frame.columns == list(columns) else InMemory(frame)(columns)


def _opened(file: Any, metadata: Any = None, int96_unit: str = "ns") -> pq.ParquetFile:
    return pq.ParquetFile(
        file,
        metadata=metadata,
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit=int96_unit,
    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{name} uses what Arrow cannot read ({error}). Export it again without that."
        ) from None
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise damaged(name, error) from None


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
        with _explained(file.name):
            self._metadata = pq.read_metadata(self._file)
            unit = _int96_unit(self._file, self._metadata)
            parquet = _opened(self._file, self._metadata, unit)
            super().__init__(file.name, parquet.schema_arrow, "Parquet")
            if (coded := self._coded_columns()) and self._metadata.num_rows:
                self._take_levels(next(parquet.iter_batches(1, columns=coded, use_threads=False)))
        self._decoder = _Decoder(file.name, self._metadata, self._columns, unit)
        if not self.columns:
            raise EmptyFileError(f"{file.name} is empty.")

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
