"""Data frames: those of pandas, Polars and Arrow in place, and any other by way of Arrow."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from rowsift import checks
from rowsift._typing import ColumnLike, Integers
from rowsift.design import Batch, Categories, Kind, as_categories
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows.storage._arrays import MemoryStorage
from rowsift.rows.storage._labels import lost_orders
from rowsift.rows.storage._series import is_text, typed_column
from rowsift.rows.storage._storage import subject
from rowsift.rows.storage._tabular import Wanted

#: What pandas, Dask, R and its packages call the row labels that they store as a column.
ROW_LABELS = re.compile(
    r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1|_row|(?i:row[._]?names?)"
)
_MOST_LISTED = 12
_LEAST_CHUNK = 50_000  # Rows, on average. Most blocks would straddle shorter chunks.


def as_frame(native: Any, name: str) -> Any:
    """Return any data frame as an eager Narwhals frame."""
    import narwhals as nw

    if type(native).__name__ == "RecordBatch":
        import pyarrow as pa

        native = pa.table(native)
    try:
        frame = nw.from_native(native)
    except (TypeError, nw.exceptions.DuplicateError) as error:
        template = "{table} cannot be read as a data frame: {reason}"
        reason = " ".join(str(error).split())
        raise InputError(Message(template, table=subject(name), reason=reason)) from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def _column_named(name: Any, available: Iterable[Any], table: str) -> Any:
    """Return the column that has this name, or one that is written alike, as 3 and "3" are."""
    if name in available:
        return name
    known = {str(column): column for column in available}
    if str(name) in known:
        return known[str(name)]
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    listed = ", ".join(map(repr, list(known)[:_MOST_LISTED])) + ", ..." * (
        len(known) > _MOST_LISTED
    )
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listed}."
    template = "{table} has no column {name!r}. {remedy}"
    raise InputError(Message(template, table=subject(table), name=name, remedy=remedy))


def chosen_columns(
    available: Sequence[Any], wanted: Wanted, table: str, row_labels: Iterable[Any] = ()
) -> tuple[list[Any], dict[Any, Any], list[Message]]:
    """Return a frame's features, its own name for each column that is needed, and any notices."""
    known = dict.fromkeys(available)
    actual = {name: _column_named(name, known, table) for name in [*wanted.columns]}
    apart = {_column_named(name, known, table) for name in wanted.excluded} | set(row_labels)
    others = [name for name in available if name not in apart] if wanted.features else []
    labels = {name for name in others if name == "" or ROW_LABELS.fullmatch(str(name))}
    features = [name for name in others if name not in labels]
    template = "Column {name!r} holds stored row labels, and is left out. Rename it to use it."
    notices = [
        Message(template, name=name)
        for name in sorted(labels - actual.keys())
        if not name.startswith("__")  # Nobody takes these for columns of their own.
    ]
    return features, {name: name for name in features} | actual, notices


def frame_storage(
    native: Any, wanted: Wanted, given: Mapping[str, ColumnLike], name: str
) -> MemoryStorage:
    """Return the storage of the columns that a call wants of a frame."""
    frame = as_frame(native, name)
    notices = [checks.index_notice(role, values, native, name) for role, values in given.items()]
    row_labels, declared, unordered = _pandas_metadata(frame.to_native())
    features, actual, left_out = chosen_columns(frame.columns, wanted, name, row_labels)
    library = frame.implementation
    is_common = library.is_pandas() or library.is_polars() or library.is_pyarrow()
    every = {asked: frame.get_column(own) for asked, own in actual.items()}
    in_chunks = {
        asked: series.to_native()
        for asked, series in every.items()
        if (library.is_polars() or library.is_pyarrow())
        and (series.dtype.is_float() or series.dtype.is_integer())
        and wanted.columns.get(asked) is not Kind.CATEGORY
    }
    spans = list(pairwise(_chunk_bounds(in_chunks.values(), len(frame))))
    columns, kinds, text = {}, {}, set()
    for asked, own in actual.items():
        series = every[asked]
        as_levels = wanted.columns.get(asked) is Kind.CATEGORY
        if asked in in_chunks:
            typed = [typed_column(in_chunks[asked].slice(a, b - a), asked) for a, b in spans]
            columns[asked], kinds[asked] = (
                [values for values, _ in typed],
                typed[0][1] or Kind.NUMBER,
            )
            continue
        values, kind = typed_column(
            series.to_native() if is_common else series.to_arrow(), asked, as_levels
        )
        if isinstance(values, Categories):
            values = replace(values, is_declared=True) if own in declared else values
            text.update([asked] * is_text(series))
        elif as_levels:  # Once, so that all blocks share the levels and match them only once.
            values = as_categories(values)
        columns[asked] = [values[a:b] for a, b in spans]
        kinds[asked] = kind or wanted.columns.get(asked) or Kind.NUMBER

    def rows_of(positions: Integers, shown: list[Any]) -> Any:
        places = {column: place for place, column in enumerate(frame.columns)}
        if not shown:
            return np.empty((len(positions), 0))
        return frame[:, [places[actual[column]] for column in shown]][positions].to_native()

    batches = [
        Batch(b - a, {asked: pieces[k] for asked, pieces in columns.items()})
        for k, (a, b) in enumerate(spans)
    ]
    storage = MemoryStorage(name, batches, kinds, given, rows_of)
    storage.features, storage.text, storage.lost_orders = features, text, unordered
    storage.notices = [*filter(None, notices), *left_out]
    return storage


def _chunk_bounds(columns: Iterable[Any], n_rows: int) -> list[int]:
    """Return where to cut Polars or Arrow columns so that no piece need be copied, if that pays."""
    bounds = {0, n_rows}
    for column in columns:
        is_arrow = hasattr(column, "chunks")
        bounds.update(accumulate(map(len, column.chunks) if is_arrow else column.chunk_lengths()))
    return sorted(bounds) if n_rows >= _LEAST_CHUNK * max(len(bounds) - 1, 1) else [0, n_rows]


def _pandas_metadata(table: Any) -> tuple[list[str], set[str], set[str]]:
    """Return the index, the categoricals and the `lost_orders` of an Arrow table from pandas."""
    is_arrow = type(table).__module__.startswith("pyarrow")
    metadata = (table.schema.pandas_metadata if is_arrow else None) or {}
    return (
        [name for name in metadata.get("index_columns", ()) if isinstance(name, str)],
        {
            column.get("field_name")
            for column in metadata.get("columns", ())
            if column.get("pandas_type") == "categorical"
        },
        lost_orders(table.schema, metadata) if metadata else set(),
    )
