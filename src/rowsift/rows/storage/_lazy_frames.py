"""A Polars ``LazyFrame`` that is too large to collect.

Its query is streamed once into a temporary file, which the passes read. Running the query in each
pass would repeat its work, and after a join or a grouping would give the rows in another order.
"""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from rowsift._typing import ColumnLike, Integers
from rowsift.design import Batch, Design, Kind
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows.storage._frames import chosen_columns, frame_storage
from rowsift.rows.storage._series import typed_column
from rowsift.rows.storage._storage import Storage, subject
from rowsift.rows.storage._tabular import PartsStorage, TableColumns, Wanted

_COLLECTED_CELLS = 16 << 20  # 128 MB of numbers. A smaller result is simply held in memory.
_PART_CELLS = 4 << 20


def lazy_frame_storage(
    query: Any, wanted: Wanted, given: Mapping[str, ColumnLike], name: str
) -> Storage:
    """Return the storage of the columns that a call wants of a query's result."""
    available = query.collect_schema().names()
    features, actual, notices = chosen_columns(available, wanted, name)
    query = _selected(query, list(actual.values()))
    narrowed = Wanted({column: wanted.columns.get(column) for column in actual}, features=False)
    most = _COLLECTED_CELLS // max(len(actual), 1)
    head = query.head(most + 1).collect(engine="streaming")
    if head.height <= most:
        storage = frame_storage(head, narrowed, given, name)
        storage.features, storage.notices = features, notices
        return storage
    head = head.clear()
    blank = frame_storage(head, narrowed, {}, name)
    blank.features, blank.notices = features, notices
    return _SpilledStorage(query, blank, actual, wanted, given)


class _Folder:
    """A temporary folder that lasts as long as anything can read from it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="rowsift-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class _SpilledStorage(PartsStorage):
    def __init__(
        self,
        query: Any,
        blank: Storage,
        actual: Mapping[Any, str],
        wanted: Wanted,
        given: Mapping[str, ColumnLike],
    ) -> None:
        import polars as pl

        height = max(_PART_CELLS // max(len(actual), 1), 1)
        try:
            folder = _Folder()
            path = folder.path / "rows.parquet"
            query.sink_parquet(
                path, compression="uncompressed", statistics=False, row_group_size=height
            )
        except OSError as error:
            template = "{table} cannot be streamed to a temporary file: {error}. Set TMPDIR."
            raise InputError(Message(template, table=subject(blank.name), error=error)) from None
        self._scan, self._actual = pl.scan_parquet(path, glob=False), actual
        n_rows = self._scan.select(pl.len()).collect().item()
        starts = range(0, n_rows, height)
        read = partial(_read, folder, self._scan, actual, wanted, height)
        table = TableColumns(
            blank.name,
            blank.kinds,
            blank.features,
            [partial(read, start) for start in starts],
            [min(height, n_rows - start) for start in starts],
            "row {}".format,
        )
        super().__init__(table, given)
        self.is_curated, self.is_surveyed, self.text = False, True, blank.text
        self.notices = blank.notices

    def excerpt(
        self, positions: Integers, names: list[Any], shown: list[Any], design: Design | None
    ) -> tuple[Batch, Any]:
        import polars as pl

        batch, frame = super().excerpt(positions, names, [], design)
        if shown:
            query = _selected(self._scan, [self._actual[name] for name in shown])
            frame = pl.concat(
                query.slice(first, stop - first).collect()[positions[low:high] - first]
                for first, stop in pairwise(self._bounds)
                for low, high in [positions.searchsorted([first, stop])]
                if high > low or not first
            )
        return batch, frame


def _selected(scan: Any, names: Sequence[str]) -> Any:
    import polars as pl

    # By position, since Polars would take a name such as * for a pattern.
    available = scan.collect_schema().names()
    return scan.select(pl.nth([available.index(name) for name in dict.fromkeys(names)] or [0]))


def _read(
    folder: _Folder,
    scan: Any,
    actual: Mapping[Any, str],
    wanted: Wanted,
    height: int,
    start: int,
    names: Sequence[Any],
    matrix: bool,
) -> Iterator[Batch]:
    frame = _selected(scan, [actual[name] for name in names]).slice(start, height).collect()
    as_levels = {name for name, kind in wanted.columns.items() if kind is Kind.CATEGORY}
    columns = {n: typed_column(frame.get_column(actual[n]), n, n in as_levels)[0] for n in names}
    yield Batch(frame.height, columns)
