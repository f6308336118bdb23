"""Write frames, one after another, as a worksheet."""

import io
import math
from collections.abc import Collection, Iterable
from datetime import date
from typing import IO, Any

import polars as pl

from rowsift._atomic import scratch_folder
from rowsift.errors import InputError
from rowsift.files.formats import optional_module

from ._sinks import flat

SHEET_ROWS = 1_048_576
_CELL_CHARACTERS = 32_767
_DIGITS = 15
# Excel counts a 29 February 1900, and has no dates before that year.
_DAYS = date(1900, 3, 1), date(9999, 12, 31)


def sheet_module() -> Any:
    """Import XlsxWriter, or say how to get it."""
    return optional_module("xlsxwriter", "Excel", "excel")


def write_xlsx(frames: Iterable[pl.DataFrame], file: IO[bytes], unnamed: Collection[str]) -> None:
    """Write one sheet, in which text is always text and never a formula or a link."""
    xlsxwriter = sheet_module()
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
                    if name not in unnamed:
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
    """The column as text if a sheet would change it: by its zone, range or precision."""
    name, cells = cells.name, flat(cells).alias("")
    dtype, fits = cells.dtype, True
    if dtype.is_integer() or dtype.is_decimal():
        digits = cells.cast(pl.String).str.replace_all(r"^[-0.]*|\.0*$", "")
        digits = digits.str.strip_chars_end("0") if dtype.is_decimal() else digits
        fits = not (digits.str.replace(".", "", literal=True).str.len_bytes() > _DIGITS).any()
    elif dtype in (pl.Date, pl.Datetime):
        fits = cells.cast(pl.Date).is_between(*_DAYS).all() and not getattr(
            dtype, "time_zone", None
        )
        fits = fits and (dtype == pl.Date or (cells.dt.nanosecond() % 10**6 == 0).all())
    if dtype == pl.Time:
        return cells.dt.to_string("%T%.f").alias(name)
    return (cells if fits else cells.cast(pl.String)).alias(name)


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
