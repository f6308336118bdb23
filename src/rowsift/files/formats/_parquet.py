"""Read Parquet in batches, so that memory does not depend on the size of its row groups."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files.sniff import damaged

from ._reader import FileVersion, InMemory, OpenFile, Part, Reader

_PANDAS_INDEX = "__index_level_0__"
_BUFFER_BYTES = 1 << 18

# A row group can only be decoded from its start, so each thread keeps its place between batches.
_cursor = threading.local()


@dataclass(frozen=True, eq=False)
class _Run:
    """Consecutive row groups, cut into batches of `batch_rows`."""

    version: FileVersion
    metadata: Any
    groups: list[int]
    n_rows: int
    batch_rows: int

    def batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        path = str(self.version.checked())
        with pa.OSFile(path) as file:
            yield from _batches(file, self.batch_rows, path, self.metadata, self.groups, [*columns])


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
        return InMemory(frame)(columns)


def _batches(
    file: Any,
    batch_rows: int,
    name: str,
    metadata: Any = None,
    groups: list[int] | None = None,
    columns: list[str] | None = None,
) -> Iterator[pl.DataFrame]:
    """Frames of exactly `batch_rows` rows, but for the last. Arrow may cut them shorter."""
    try:
        parquet = pq.ParquetFile(
            file,
            metadata=metadata,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        rest = None
        for batch in parquet.iter_batches(batch_rows, groups, columns, use_threads=False):
            frame = pl.DataFrame(batch)
            rest = frame if rest is None or rest.is_empty() else pl.concat([rest, frame])
            if rest.height >= batch_rows:
                yield rest[:batch_rows]
                rest = rest[batch_rows:]
        if rest is not None and rest.height:
            yield rest
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise damaged(name, error) from None


class ParquetReader(Reader):
    """A Parquet file."""

    def __init__(self, file: OpenFile) -> None:
        name, self._file, self._version = file.name, file.seekable, file.version
        try:
            self._metadata = pq.read_metadata(self._file)
            stored = self._metadata.schema.to_arrow_schema().names
        except (OSError, pa.ArrowException) as error:
            raise damaged(name, error) from None
        _limits.check_width(len(stored), name)
        if len(set(stored)) < len(stored):
            raise InputError(f"{name} has two columns of the same name. Rename one of them.")
        super().__init__(name, stored, "Parquet")
        self.row_labels = [_PANDAS_INDEX]
        first = next(_batches(self._file, 1, name), pl.DataFrame())
        for cells in first:
            if isinstance(cells.dtype, pl.Enum):
                self.categories[cells.name] = cells.dtype.categories.to_list()
        self.is_lazy = file.version is not None

    def parts(self) -> Iterator[Part]:
        batch_rows = _limits.rows_per_part(len(self.columns))
        start = 0
        if self._version is None:
            for frame in _batches(self._file, batch_rows, self.name):
                yield Part(InMemory(frame), frame.height, self.name, start)
                start += frame.height
            return
        for groups, n_rows in self._runs(batch_rows):
            n_batches = -(-n_rows // batch_rows)
            height = -(-n_rows // n_batches)
            run = _Run(self._version, self._metadata, groups, n_rows, height)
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
