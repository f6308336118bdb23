"""Write frames, one after another, as CSV, Parquet or xlsx."""

import io
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import polars as pl

from rowsift._atomic import scratch_folder
from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files.formats import excel_module
from rowsift.files.sniff import is_formula
from rowsift.messages import Message
from rowsift.words import printable

SHEET_ROWS = 1_048_576
_CELL_CHARACTERS = 32_767


@dataclass
class CsvWriter:
    """Writes UTF-8 text, and counts the cells that a spreadsheet would run."""

    separator: str
    decimal: str
    escape_formulas: bool
    for_terminal: bool = False
    _n_formulas: int = field(default=0, init=False)
    _example: str = field(default="", init=False)

    def write(self, frames: Iterable[pl.DataFrame], file: IO[bytes]) -> list[str]:
        """Return the notices."""
        for number, frame in enumerate(frames):
            if number == 0:
                self._write_rows(pl.DataFrame([frame.columns], orient="row"), file)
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
        flat = [_flat(cells).alias(f"c{position}") for position, cells in enumerate(frame)]
        columns = pl.DataFrame([self._prepared(cells) for cells in flat])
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


def _flat(cells: pl.Series) -> pl.Series:
    """A column in a type that a single cell can hold."""
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise InputError(
            f"Column {quoted(cells.name)} has type {cells.dtype}, which only Parquet can hold. "
            "Write to a .parquet file."
        )
    if cells.dtype == pl.Duration:
        return cells.dt.to_string()
    return cells.cast(pl.String) if cells.dtype in (pl.Categorical, pl.Enum) else cells


def write_parquet(frames: Iterable[pl.DataFrame], file: IO[bytes]) -> None:
    """Write frames of one schema."""
    import pyarrow.parquet as pq

    writer = None
    try:
        for frame in frames:
            table = frame.to_arrow()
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


def write_xlsx(frames: Iterable[pl.DataFrame], file: IO[bytes]) -> None:
    """Write one sheet, in which text is always text and never a formula or a link."""
    xlsxwriter = excel_module("xlsxwriter")
    # A sheet has a million rows at most, so the packed workbook fits in memory.
    packed = io.BytesIO()
    with scratch_folder() as folder:
        settings = {"constant_memory": True, "tmpdir": str(folder), "use_zip64": True}
        book = xlsxwriter.Workbook(packed, settings)
        sheet = book.add_worksheet()
        sheet.freeze_panes(1, 0)
        formats = {
            pl.Date: book.add_format({"num_format": "yyyy-mm-dd"}),
            pl.Datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"}),
        }
        row = 0
        for frame in frames:
            if row == 0:
                for column, name in enumerate(frame.columns):
                    _write_text(sheet, 0, column, name)
            frame = pl.DataFrame([_for_sheet(cells) for cells in frame])
            styles = [formats.get(dtype.base_type()) for dtype in frame.dtypes]  # type: ignore[call-overload]
            for values in frame.iter_rows():
                row += 1
                for column, value in enumerate(values):
                    _write_cell(sheet, row, column, value, styles[column])
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
    file.write(packed.getvalue())


def _for_sheet(cells: pl.Series) -> pl.Series:
    """A sheet has no time zones, and its numbers have 15 digits."""
    cells = _flat(cells)
    is_long = cells.dtype.is_integer() and (cells.cast(pl.Float64).abs() >= 1e15).any()
    if is_long or cells.dtype == pl.Time or getattr(cells.dtype, "time_zone", None):
        return cells.cast(pl.String)
    return cells


def _write_cell(sheet: Any, row: int, column: int, value: Any, date_format: Any) -> None:
    if value is None or value != value:
        return
    if date_format is not None:
        sheet.write_datetime(row, column, value, date_format)
    elif isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, str) or math.isinf(value):
        _write_text(sheet, row, column, str(value))
    else:
        sheet.write_number(row, column, value)


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if len(text) > _CELL_CHARACTERS:
        raise InputError(
            f"Output row {row:,} has a cell of {len(text):,} characters, and xlsx holds "
            f"{_CELL_CHARACTERS:,}. Write CSV or Parquet."
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would copy this into the file as markup, but it escapes fragments.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)
