"""Write frames, one after another, as CSV or Parquet."""

import io
import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import polars as pl

from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files.dataset import Dataset
from rowsift.files.formats import METADATA_KEY
from rowsift.files.sniff import is_formula
from rowsift.messages import Message
from rowsift.words import printable

# From 1970. Polars crashes when it spells a date much further off.
_MOST_DAYS = 250_000 * 365


@dataclass
class CsvWriter:
    """Writes UTF-8 text, and counts the cells that a spreadsheet would run.

    The columns `unnamed` get a blank in the header.
    """

    separator: str
    decimal: str
    escape_formulas: bool
    unnamed: Collection[str] = ()
    for_terminal: bool = False
    _n_formulas: int = field(default=0, init=False)
    _example: str = field(default="", init=False)

    def write(self, frames: Iterable[pl.DataFrame], file: IO[bytes]) -> list[str]:
        """Return the notices."""
        for number, frame in enumerate(frames):
            if number == 0:
                names = [None if name in self.unnamed else name for name in frame.columns]
                self._write_rows(pl.DataFrame([names], orient="row"), file)
            self._write_rows(frame, file)
        if not self._n_formulas or self.escape_formulas:
            return []
        count = "1 cell" if self._n_formulas == 1 else f"{self._n_formulas:,} cells"
        return [
            f"A spreadsheet would run {count} of the output as a formula, such as "
            + quoted(self._example)
            + Message(". Set {$escape_formulas=True}, or write .xlsx.")
        ]

    def _write_rows(self, frame: pl.DataFrame, file: IO[bytes]) -> None:
        # Through a buffer, since Polars does not pass on the file's own errors as they are.
        text = io.BytesIO()
        # Names are not written here, and Polars would take one such as * for a pattern.
        plain = [flat(cells).alias(f"c{position}") for position, cells in enumerate(frame)]
        columns = pl.DataFrame([self._prepared(cells) for cells in plain])
        columns.write_csv(text, include_header=False, separator=self.separator)
        file.write(text.getvalue())

    def _prepared(self, cells: pl.Series) -> pl.Series:
        if cells.dtype.is_float() and self.decimal == ",":
            return cells.cast(pl.String).str.replace(".", ",", literal=True)
        if cells.dtype != pl.String:
            return cells
        formulas = is_formula(cells)
        if formulas.any():
            self._n_formulas += int(formulas.sum())
            self._example = self._example or cells.filter(formulas)[0]
            cells = cells.zip_with(~formulas, "'" + cells) if self.escape_formulas else cells
        if self.for_terminal:
            return pl.Series(cells.name, [cell and printable(cell) for cell in cells], pl.String)
        return cells


def flat(cells: pl.Series) -> pl.Series:
    """A column in a type that a single cell can hold."""
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise InputError(
            f"Column {quoted(cells.name)} has type {cells.dtype}, which only Parquet can hold. "
            "Write to a .parquet file."
        )
    if cells.dtype == pl.Duration:
        return cells.alias("").dt.to_string().alias(cells.name)
    if cells.dtype in (pl.Date, pl.Datetime):
        days = cells.alias("").cast(pl.Date).to_physical().cast(pl.Int64)
        if (days.abs() > _MOST_DAYS).any():
            raise InputError(
                f"Column {quoted(cells.name)} has a date beyond the year 250,000, which only "
                "Parquet can hold. Write to a .parquet file."
            )
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells


def write_parquet(frames: Iterable[pl.DataFrame], file: IO[bytes], source: Dataset | None) -> None:
    """Write frames of one schema, and keep what their `source` has said about its columns."""
    import pyarrow.parquet as pq

    writer = None
    try:
        for frame in frames:
            table = frame.to_arrow() if source is None else _as_in(source, frame.to_arrow())
            if writer is None:
                repeating = [name for name, dtype in frame.schema.items() if not dtype.is_float()]
                writer = pq.ParquetWriter(
                    file, table.schema, compression="zstd", use_dictionary=repeating
                )
            writer.write_table(table)
    except BaseException:
        if writer is not None:
            with suppress(Exception):
                writer.close()
            writer.is_open = False
        raise
    if writer is not None:
        writer.close()


def _as_in(source: Dataset, table: Any) -> Any:
    import pyarrow as pa

    for name, dtype in source.first.carried.items():
        if isinstance(dtype, pa.Decimal128Type | pa.Decimal256Type | pa.TimestampType):
            position = table.column_names.index(name)
            if getattr(dtype, "scale", 0) >= 0:  # Parquet has no other.
                table = table.set_column(position, name, table[name].cast(dtype))
    about = {"row_labels": list(source.first.row_labels), "categories": source.categories}
    about["lost_orders"] = sorted(source.lost_orders)
    return table.replace_schema_metadata({METADATA_KEY: json.dumps(about)})
