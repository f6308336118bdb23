"""What an Arrow schema says about a table, and how its columns get into Polars unharmed."""

import json
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.types as types

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import numbered, unused
from rowsift.files.sniff import damaged
from rowsift.rows import lost_orders

from ._reader import METADATA_KEY, Reader

_MOST_DIGITS = 38  # Of a decimal in Polars.
_AS_THEY_ARE = (
    "null boolean integer float32 float64 string large_string string_view binary large_binary "
    "binary_view fixed_size_binary date time duration"
)


class Columns:
    """Converts batches of one schema. It is picklable.

    Polars crashes on some of Arrow's types and misreads others. Those get a plainer type where
    one holds the same values, and otherwise become text.

    Attributes
    ----------
    stored : dict
        The file's name for each column, which differs from the table's only if it is blank.
    as_text : dict
        The Arrow types of the columns that become text.
    """

    def __init__(self, schema: pa.Schema, file: str) -> None:
        _limits.check_width(len(schema), file)
        if len(set(schema.names)) < len(schema):
            raise InputError(f"{file} has two columns of the same name. Rename one of them.")
        pairs = zip(schema.names, numbered(len(schema)), strict=True)
        self.stored = {name or unused(other, schema.names): name for name, other in pairs}
        self._names = {stored: name for name, stored in self.stored.items()}
        self.as_text: dict[str, Any] = {}
        self._changed: dict[str, tuple[Any, Any]] = {}
        for name, field in zip(self.stored, schema, strict=True):
            extension = _extension(field)
            plain = None if extension[0] in ("pandas.period", "arrow.uuid") else _plain(field.type)
            if plain is None:
                self.as_text[name] = extension[0] or field.type
            if plain is None or plain != field.type or extension[0] or not field.name:
                self._changed[field.name] = plain, extension

    def converts(self, stored: str) -> bool:
        return stored in self._changed

    def frame(self, batch: pa.RecordBatch) -> pl.DataFrame:
        for position, name in enumerate(batch.schema.names if self._changed else ()):
            if name in self._changed:
                values = _converted(batch.column(position), *self._changed[name])
                batch = batch.set_column(position, self._names[name], values)
        return pl.DataFrame(batch)


def _extension(field: pa.Field) -> tuple[str, Any]:
    """The name and the settings of a field's extension type, whether or not that is registered."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name, getattr(field.type, "freq", None)
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, _json(metadata, b"ARROW:extension:metadata").get("freq")


def _plain(dtype: Any) -> Any:
    """A type with the same values that Polars takes, or None."""
    if isinstance(dtype, pa.BaseExtensionType):
        return pa.bool_() if dtype.extension_name == "arrow.bool8" else _plain(dtype.storage_type)
    if any(getattr(types, f"is_{kind}")(dtype) for kind in _AS_THEY_ARE.split()):
        return dtype
    if types.is_float16(dtype):
        return pa.float32()
    if types.is_decimal(dtype):
        fits = 0 <= dtype.scale <= dtype.precision <= _MOST_DIGITS
        return pa.decimal128(dtype.precision, dtype.scale) if fits else None
    if types.is_timestamp(dtype):
        return dtype if _is_known_zone(dtype.tz) else None
    if types.is_dictionary(dtype) or types.is_run_end_encoded(dtype):
        is_text = dtype.value_type in (pa.string(), pa.large_string(), pa.string_view())
        return dtype if is_text and types.is_dictionary(dtype) else _plain(dtype.value_type)
    is_list = types.is_list(dtype) or types.is_large_list(dtype) or types.is_fixed_size_list(dtype)
    if is_list or types.is_map(dtype) or (types.is_struct(dtype) and dtype.num_fields):
        inner = [dtype.field(k).type for k in range(dtype.num_fields)]
        return (
            dtype if all(_plain(one) is not None and _plain(one) == one for one in inner) else None
        )
    return None


def _is_known_zone(zone: str | None) -> bool:
    if zone is None or zone == "UTC":
        return True
    try:
        pl.Series([0], dtype=pl.Datetime("us")).dt.replace_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return not zone.startswith(("+", "-"))


def _converted(values: Any, plain: Any, extension: tuple[str, Any]) -> Any:
    values = getattr(values, "storage", values)
    if types.is_run_end_encoded(values.type):
        from pyarrow.compute import run_end_decode

        values = run_end_decode(values)
    if types.is_dictionary(values.type) and values.type != plain:
        values = values.dictionary_decode()
    if plain is not None:
        return values.cast(plain)
    if types.is_decimal(values.type) or types.is_timestamp(values.type):
        return values.cast(pa.string())
    items = values.to_pylist()
    if extension[0] == "pandas.period":
        from pandas import Period

        items = [None if one is None else Period(ordinal=one, freq=extension[1]) for one in items]
    elif extension[0] == "arrow.uuid":
        items = [one and uuid.UUID(bytes=one) for one in items]
    return pa.array([None if one is None else _spelled(one) for one in items], pa.string())


def _spelled(value: Any) -> str:
    return json.dumps(value, default=str) if type(value) in (list, dict) else str(value)


def _json(metadata: Any, key: bytes) -> dict[str, Any]:
    try:
        found = json.loads((metadata or {}).get(key, b"{}"))
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


class ArrowReader(Reader):
    """A format whose columns Arrow reads, with what pandas, R or rowsift noted about them."""

    def __init__(self, name: str, schema: pa.Schema, kind: str) -> None:
        self._schema, self._columns = schema, Columns(schema, name)
        super().__init__(name, list(self._columns.stored), kind)
        self.carried = self._columns.as_text
        pandas, own = _json(schema.metadata, b"pandas"), _json(schema.metadata, METADATA_KEY)
        labels = [*pandas.get("index_columns", ()), *own.get("row_labels", ())]
        self.row_labels = [label for label in labels if label in self.columns]
        self.categories = {
            key: levels for key, levels in own.get("categories", {}).items() if key in self.columns
        }
        for column in pandas.get("columns", ()):
            field = column.get("field_name", column.get("name"))
            if column.get("pandas_type") == "categorical" and field in self.columns:
                self.categories[field] = []
        self.lost_orders = lost_orders(schema, pandas) | set(own.get("lost_orders", ()))

    def _coded_columns(self) -> list[str]:
        """The columns whose first batch may show their levels."""
        return [field.name for field in self._schema if types.is_dictionary(field.type)]

    def _take_levels(self, batch: pa.RecordBatch) -> None:
        """Note the levels that the dictionaries of the first batch declare."""
        is_from_r = b"r" in (self._schema.metadata or {})
        for name in set(self._coded_columns()) & set(self.columns):
            column = batch.select([name])
            dtype = self._columns.frame(column.slice(0, 0)).dtypes[0]
            if isinstance(dtype, pl.Enum):
                self.categories[name] = dtype.categories.to_list()
            elif self.categories.get(name):
                continue
            elif is_from_r or name in self.categories or column[0].type.ordered:
                levels = pa.RecordBatch.from_arrays([column[0].dictionary], [name])
                text = self._columns.frame(levels).to_series().cast(pl.String, strict=False)
                self.categories[name] = text.drop_nulls().to_list()


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn whatever Arrow or Polars raises while it reads a file into an `InputError`."""
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{name} uses what Arrow cannot read ({error}). Export it again without that."
        ) from None
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise damaged(name, error) from None


def recut(frames: Iterable[pl.DataFrame], height: int) -> Iterator[pl.DataFrame]:
    """Frames of exactly `height` rows, but for the last."""
    waiting: list[pl.DataFrame] = []
    count = 0
    for frame in frames:
        waiting.append(frame)
        count += frame.height
        if count >= height:
            whole, n_left = pl.concat(waiting) if len(waiting) > 1 else frame, count % height
            yield from (whole.slice(first, height) for first in range(0, count - n_left, height))
            waiting, count = [whole.tail(n_left)] if n_left else [], n_left
    if count:
        yield pl.concat(waiting)
