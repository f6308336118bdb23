"""One column of pandas, Polars, Arrow or NumPy as typed values. Plain numbers are not copied."""

from __future__ import annotations

import datetime
import sys
from typing import Any

import numpy as np

from rowsift import checks
from rowsift.design import (
    Categories,
    Kind,
    Values,
    as_categories,
    from_datetimes,
    hashed_categories,
    is_zoned,
    zoned,
)
from rowsift.errors import InputError
from rowsift.messages import Argument, Message

#: The arguments that are part of a model. Any other vector only groups the rows.
MODEL_ROLES = ("y", "sample_weight", "offset")
#: Values and their kind, which is None if nothing shows it, since all are missing.
Typed = tuple[Values, Kind | None]

_KINDS = {"b": Kind.TRUTH, "i": Kind.INTEGER, "u": Kind.INTEGER, "f": Kind.NUMBER}
_KINDS |= {"M": Kind.DATE, "m": Kind.DURATION}


class Mistyped(Exception):
    """A column has a type that no design takes or, in some row, another value among its text."""

    def __init__(self, dtype: Any, row: int | None = None, value: Any = None) -> None:
        self.dtype, self.row, self.value = dtype, row, value

    def of_column(self, name: Any) -> InputError:
        if self.row is not None:
            return InputError(
                f"Column {name!r} mixes text with other values. Convert it to one type."
            )
        return InputError(
            f"Column {name!r} has type {self.dtype}, which is neither numeric nor categorical. "
            "Convert it to numbers or text, or leave it out."
        )

    def of_vector(self, role: str, first_row: int) -> InputError:
        if self.row is None:
            template = (
                "{role} holds values of type {dtype}, not real numbers or text. Convert them."
            )
            return InputError(Message(template, role=Argument(role), dtype=self.dtype))
        template = "{role} has {value!r} among text in row {row}. Drop or fill that row."
        row = first_row + self.row
        return InputError(Message(template, role=Argument(role), value=self.value, row=row))


def typed_column(series: Any, name: Any, as_levels: bool = False) -> Typed:
    """Convert a frame's column. With ``as_levels``, whole numbers never pass through floats."""
    try:
        return _typed(series, as_levels)
    except Mistyped as problem:
        raise problem.of_column(name) from None


def typed_vector(role: str, values: Any, first_row: int = 0) -> Typed:
    """Convert an argument that has one value for each row."""
    if hasattr(values, "dask"):
        values = values.compute()
    if hasattr(type(values), "columns") and getattr(values, "shape", ())[1:] == (1,):
        values = _only_column(values)
    if _library(values) is None:
        array = checks.as_array(role, values, first_row)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.array(values, object)  # NumPy would turn a NaN among text into "nan".
        values = checks.as_vector(role, array)
    as_levels = role not in MODEL_ROLES
    try:
        column, kind = _typed(values, as_levels)
    except Mistyped as problem:
        raise problem.of_vector(role, first_row) from None
    return as_categories(column) if as_levels else column, kind


def is_text(series: Any) -> bool:
    """Tell whether a Narwhals series has a type for text, and not one for categories."""
    import narwhals as nw

    return series.dtype in (nw.String, nw.Object)


def _only_column(frame: Any) -> Any:
    if hasattr(frame, "iloc"):
        return frame.iloc[:, 0]
    return frame.to_series() if hasattr(frame, "to_series") else np.asarray(frame)


def _library(series: Any) -> str | None:
    pd = sys.modules.get("pandas")
    if pd and isinstance(series, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return "pandas"
    if (polars := sys.modules.get("polars")) and isinstance(series, polars.Series):
        return "polars"
    if (arrow := sys.modules.get("pyarrow")) and isinstance(
        series, arrow.Array | arrow.ChunkedArray
    ):
        return "arrow"
    return None


def _typed(series: Any, as_levels: bool) -> Typed:
    match _library(series):
        case "pandas":
            return _of_pandas(series, as_levels)
        case "polars":
            return _of_polars(series, as_levels)
        case "arrow":
            return _of_arrow(series, as_levels)
    return _of_numpy(series, as_levels)


def _of_numpy(array: np.ndarray, as_levels: bool = False) -> Typed:
    if array.dtype.kind in _KINDS:
        return array, _KINDS[array.dtype.kind]
    if array.dtype.kind in "UST":
        return as_categories(array), Kind.CATEGORY
    if array.dtype.kind == "O":
        return _of_objects(array, as_levels)
    raise Mistyped(array.dtype)


def _of_objects(array: np.ndarray, as_levels: bool) -> Typed:
    """Find the kind of Python objects from the distinct ones."""
    try:
        codes, distinct = _factorised(array)
    except TypeError:  # Such as lists.
        raise Mistyped("object") from None
    column = Categories(codes, distinct)
    if not distinct:
        return np.full(len(array), np.nan), None
    are_text = np.array([isinstance(value, str) for value in distinct])
    if are_text.all():
        return Categories(codes, list(map(str.__str__, distinct))), Kind.CATEGORY
    if are_text.any():
        row = int(column.mapped(~are_text, False).argmax())
        raise Mistyped("object", row, array[row])
    if all(isinstance(value, datetime.date) for value in distinct):
        if is_zoned(dates := from_datetimes(distinct)):
            # Python's equality takes a repeated hour for one, and tells no zones apart.
            each = [None if code < 0 else one for code, one in zip(codes, array, strict=True)]
            return from_datetimes(each), Kind.DATE
        return column.mapped(dates, "NaT"), Kind.DATE
    if all(isinstance(value, datetime.timedelta) for value in distinct):
        return column.mapped(np.array(distinct, "m8[us]"), "NaT"), Kind.DURATION
    for value in distinct:
        if not hasattr(value, "__float__") or isinstance(value, np.complexfloating | np.bytes_):
            raise Mistyped(type(value).__name__)
    is_truth = all(isinstance(value, bool | np.bool_) for value in distinct)
    numbers = np.array(distinct, float)
    if as_levels and not is_truth and np.isfinite(numbers).all():
        whole = list(map(int, distinct))
        if whole == distinct:
            return Categories(codes, whole), Kind.CATEGORY
    return column.mapped(numbers, np.nan), Kind.TRUTH if is_truth else Kind.NUMBER


def _of_digits(texts: Any) -> Typed:
    """Return whole numbers of any size, written out in an Arrow array, as levels."""
    column: Any = _of_arrow(texts, as_levels=True)[0]
    return Categories(column.codes, list(map(int, column.levels))), Kind.CATEGORY


def _factorised(array: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    if pandas := sys.modules.get("pandas"):  # It is faster, and knows its own missing values.
        codes, distinct = pandas.factorize(array)
        return codes, list(distinct)
    places: dict[Any, int] = {}
    found = [-1 if x is None or x != x else places.setdefault(x, len(places)) for x in array]
    return np.array(found, np.int64), list(places)


def _of_pandas(series: Any, as_levels: bool) -> Typed:
    import pandas as pd

    dtype, array = series.dtype, getattr(series, "array", series)
    if isinstance(dtype, np.dtype):
        return _of_numpy(series.to_numpy(), as_levels)
    if isinstance(dtype, pd.CategoricalDtype):
        return Categories(array.codes, dtype.categories.tolist(), True), Kind.CATEGORY
    if isinstance(dtype, pd.DatetimeTZDtype):
        clock, utc = array.tz_localize(None), array.tz_convert(None)
        return zoned(clock.to_numpy(), utc.to_numpy()), Kind.DATE
    if isinstance(dtype, pd.PeriodDtype):
        return _of_numpy(array.to_timestamp().to_numpy())
    if isinstance(dtype, pd.IntervalDtype):
        raise Mistyped(dtype)
    if hasattr(array, "__arrow_array__") and getattr(dtype, "storage", None) != "python":
        import pyarrow as pa

        return _of_arrow(pa.array(array), as_levels, is_declared=True)
    return _of_numpy(np.asarray(array), as_levels)


def _of_polars(series: Any, as_levels: bool) -> Typed:
    import polars as pl

    dtype = series.dtype
    if dtype == pl.Object:
        return _of_objects(np.fromiter(series.to_list(), object, len(series)), as_levels)
    if dtype.is_nested() or dtype in (pl.Binary, pl.Time):
        raise Mistyped(dtype)
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()
        return Categories(codes, dtype.categories.to_list(), True), Kind.CATEGORY
    if dtype.is_decimal() or str(dtype).endswith("Int128"):
        if as_levels and not getattr(dtype, "scale", 0):
            return _of_digits(series.cast(pl.String).to_arrow())
        series = series.cast(pl.Float64)
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return _of_numpy(series.to_numpy())
    return _of_arrow(
        (series.cast(pl.String) if dtype == pl.Categorical else series).to_arrow(), as_levels
    )


def _of_arrow(array: Any, as_levels: bool, is_declared: bool = False) -> Typed:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import types

    array = pa.chunked_array([array]) if isinstance(array, pa.Array) else array
    dtype = array.type
    if types.is_null(dtype):
        return np.full(len(array), np.nan), None
    if types.is_dictionary(dtype):
        return _of_dictionary(array, is_declared or dtype.ordered), Kind.CATEGORY
    if types.is_run_end_encoded(dtype):
        return _of_arrow(pc.run_end_decode(array), as_levels)
    if types.is_string_view(dtype):
        array = array.cast(pa.large_string())
    is_textual = types.is_string(array.type) or types.is_large_string(array.type)
    if is_textual or (as_levels and array.null_count and types.is_integer(dtype)):
        return hashed_categories(array), Kind.CATEGORY
    if types.is_decimal(dtype) and as_levels and not dtype.scale:
        return _of_digits(array.cast(pa.string()))
    if types.is_decimal(dtype):  # By way of text, which alone is rounded correctly.
        return _of_arrow(array.cast(pa.string()).cast(pa.float64()), as_levels)
    if types.is_timestamp(dtype) and dtype.tz:
        return zoned(pc.local_timestamp(array).to_numpy(), array.to_numpy()), Kind.DATE
    if types.is_boolean(dtype) or types.is_integer(dtype):
        whole = array.cast(pa.float64(), safe=False) if array.null_count else array
        return whole.to_numpy(), Kind.TRUTH if types.is_boolean(dtype) else Kind.INTEGER
    is_temporal = types.is_timestamp(dtype) or types.is_date(dtype) or types.is_duration(dtype)
    if types.is_floating(dtype) or is_temporal:
        return _of_numpy(array.to_numpy())
    raise Mistyped(dtype)


def _of_dictionary(array: Any, is_declared: bool) -> Categories:
    import pyarrow as pa

    # With wide indices, since the chunks' dictionaries may together outgrow narrow ones.
    wide = pa.dictionary(pa.int32(), array.type.value_type)
    array = array.cast(wide).unify_dictionaries().combine_chunks()
    codes = array.indices.fill_null(-1) if array.indices.null_count else array.indices
    levels = array.dictionary.to_pylist()
    column = Categories(codes.to_numpy(), levels, is_declared)
    try:
        distinct = dict.fromkeys(levels)
    except TypeError:
        raise Mistyped(array.type) from None
    if len(distinct) == len(levels) and None not in distinct:
        return column
    distinct.pop(None, None)  # Arrow allows a null or a repetition in a dictionary.
    places = {level: place for place, level in enumerate(distinct)}
    table = np.array([places.get(level, -1) for level in levels], np.int32)
    return Categories(column.mapped(table, -1), list(distinct), is_declared)
