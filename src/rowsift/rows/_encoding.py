"""Turning the columns of a data frame into a numeric design."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rowsift._typing import Integers
from rowsift.errors import InputError
from rowsift.rows.blocks import SPARSE_DENSITY, Block, DenseBlock, SparseBlock, as_block

MAX_ENCODED_COLUMNS = 10_000


@dataclass(frozen=True)
class Column:
    """A column of a frame: numeric, or categorical with these levels, the baseline first."""

    name: Any
    levels: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Encoding:
    """Numeric columns as they are, and one dummy for each level but a baseline.

    Without an intercept the first categorical column keeps all its levels, as in R, so that no
    result depends on which levels are the baselines.
    """

    columns: tuple[Column, ...]
    intercept: bool

    def __post_init__(self) -> None:
        widest = max(self.columns, key=lambda column: len(column.levels or ()), default=None)
        if widest and widest.levels and sum(self._widths) > MAX_ENCODED_COLUMNS:
            raise InputError(
                f"Dummy coding would give {sum(self._widths):,} columns, above the limit of "
                f"{MAX_ENCODED_COLUMNS:,}: column {widest.name!r} has {len(widest.levels):,} "
                "levels. Leave it out, or group its rare levels."
            )

    @cached_property
    def _widths(self) -> list[int]:
        widths, has_constant = [], self.intercept
        for column in self.columns:
            widths.append(1 if column.levels is None else len(column.levels) - has_constant)
            has_constant |= column.levels is not None
        return widths

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The encoded columns' names: ``column`` or ``column[level]``."""
        names: list[str] = []
        for column, width in zip(self.columns, self._widths, strict=True):
            if column.levels is None:
                names.append(str(column.name))
            else:
                dummies = column.levels[len(column.levels) - width :]
                names.extend(f"{column.name}[{level}]" for level in dummies)
        return tuple(names)

    @property
    def _is_sparse(self) -> bool:
        return len(self.columns) < SPARSE_DENSITY * len(self.names)

    @property
    def entries_per_row(self) -> int:
        """How many numbers a block stores for each row."""
        return len(self.columns) if self._is_sparse else len(self.names)

    @classmethod
    def of_frame(cls, frame: Any, names: Iterable[Any], intercept: bool) -> Encoding:
        """Choose the encoding of these columns of a Narwhals frame from their types."""
        series = (_column(frame, name) for name in names)
        return cls(tuple(Column(s.name, levels_of(s)) for s in series), intercept)

    def loader(
        self, frame: Any, argument: str = "X", first_row: int = 0
    ) -> Callable[[int, int], Block]:
        """Return a function that encodes rows ``first:stop`` of an eager frame.

        The blocks have no intercept, response or weights yet. Errors count from ``first_row``.
        """
        import narwhals as nw

        frame = nw.from_native(frame, eager_only=True)
        arrays = []
        for column in self.columns:
            require_column(column.name, frame.columns, argument)
            arrays.append(_as_numbers(_column(frame, column.name), column, argument, first_row))
        return lambda first, stop: self.block([a[first:stop] for a in arrays], stop - first)

    def block(self, arrays: Sequence[Any], n_rows: int) -> Block:
        """Encode one array for each column: its numbers, or its positions among the levels."""
        width = len(self.names)
        # Filled a column at a time and transposed once, which is kinder to the cache.
        values = np.empty((sum(map(bool, self._widths)), n_rows))
        if all(column.levels is None for column in self.columns):
            for target, array in zip(values, arrays, strict=True):
                target[:] = array
            return as_block(values.T)
        places = np.empty(values.shape, np.int32)
        slot = first = 0
        for column, count, array in zip(self.columns, self._widths, arrays, strict=True):
            if not count:
                continue
            if column.levels is None:
                values[slot], places[slot] = array, first
            else:  # A baseline is stored as a zero in the first dummy, so rows have equal length.
                dummy = array - (len(column.levels) - count)
                values[slot], places[slot] = dummy >= 0, first + np.maximum(dummy, 0)
            slot, first = slot + 1, first + count
        if self._is_sparse:
            starts = np.arange(n_rows + 1) * len(values)
            return SparseBlock(values.T.ravel(), places.T.ravel(), starts, width)
        dense = np.zeros((n_rows, width))
        np.put_along_axis(dense, places.T, values.T, axis=1)
        return DenseBlock(dense)


def require_column(name: Any, available: Sequence[Any], argument: str) -> None:
    """Refuse a column name that is not there, and suggest the nearest."""
    if name in available:
        return
    known = [str(column) for column in available]
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    listed = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listed}."
    raise InputError(f"{argument} has no column {name!r}. {remedy}")


def _column(frame: Any, name: Any) -> Any:
    """Return a column of a Narwhals frame, with pandas' rarer types made ordinary."""
    import narwhals as nw

    series = frame.get_column(name)
    if not series.implementation.is_pandas():
        return series
    native = series.to_native()
    if hasattr(native, "sparse"):
        native = native.sparse.to_dense()
    elif series.dtype == nw.Categorical and not hasattr(native, "cat"):  # An Arrow dictionary.
        native = native.array.__arrow_array__().to_pandas().rename(name)
    else:
        return series
    return nw.from_native(native, series_only=True)


def _is_numeric(series: Any) -> bool:
    import narwhals as nw

    return bool(series.dtype.is_numeric() or series.dtype == nw.Boolean)


def _holds_numbers(series: Any) -> bool:
    """Tell whether a column of Python objects has nothing but numbers."""
    import narwhals as nw

    return series.dtype == nw.Object and all(
        hasattr(value, "__float__") and not isinstance(value, str)
        for value in series.drop_nulls().to_list()
    )


def levels_of(series: Any) -> tuple[Any, ...] | None:
    """Return the levels that occur in a Narwhals series, or None if it is numeric.

    They are sorted, unless the column's type declares their order.
    """
    import narwhals as nw

    if _is_numeric(series) or _holds_numbers(series):
        return None
    if series.dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Object):
        raise InputError(
            f"Column {series.name!r} has type {series.dtype}, which is neither numeric nor "
            "categorical. Convert it to numbers or text, or leave it out."
        )
    present = series.drop_nulls().unique().to_list()
    in_pandas = series.implementation.is_pandas_like()
    if series.dtype == nw.Enum or (series.dtype == nw.Categorical and in_pandas):
        declared = series.to_native().cat.categories if in_pandas else series.dtype.categories
        occurring = set(present)
        return tuple(level for level in declared if level in occurring)
    if not all(isinstance(level, str) for level in present):
        raise InputError(
            f"Column {series.name!r} mixes text with other values. Convert it to one type."
        )
    return tuple(sorted(present))


def _as_numbers(series: Any, column: Column, argument: str, first_row: int) -> Any:
    """Return a numeric column's values, or a categorical column's positions in its levels."""
    import narwhals as nw

    place = f"column {column.name!r}"
    if series.null_count():
        row = first_row + series.is_null().arg_true().item(0)
        raise InputError(
            f"{argument} has a missing value (NaN or null) in row {row}, {place}. "
            "Drop or fill such rows."
        )
    if column.levels is not None:
        return _codes(series, column.levels, f"{argument} has in {place}", first_row)
    if not (_is_numeric(series) or _holds_numbers(series)):
        raise InputError(f"{argument} has {series.dtype} values in {place}; it must be numeric.")
    values = (series.cast(nw.Float64) if series.dtype == nw.Decimal else series).to_numpy()
    return values if values.dtype.kind in "biuf" else values.astype(np.float64)


def _codes(series: Any, levels: tuple[Any, ...], place: str, first_row: int) -> Integers:
    import narwhals as nw

    if series.dtype in (nw.Categorical, nw.Enum) and not series.implementation.is_pandas_like():
        series = series.cast(nw.String)
    position = {level: code for code, level in enumerate(levels)}
    present = series.unique().to_list()
    for value in present:
        if value not in position:
            row = first_row + (series == value).arg_true().item(0)
            raise InputError(
                f"{place} the level {value!r} (row {row}), which the model has not seen. "
                "Drop such rows, or fit on data that has this level."
            )
    if not present:
        return np.empty(0, np.int32)
    codes = [position[value] for value in present]
    return series.replace_strict(present, codes, return_dtype=nw.Int32).to_numpy()
