"""Read a worksheet as text cells, so that it goes the same way as a CSV file."""

import re
import zipfile
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import polars as pl

from rowsift.errors import InputError
from rowsift.files import _limits
from rowsift.files._names import quoted, resolve
from rowsift.files.sniff import SAMPLE_ROWS, Record, damaged, find_layout, open_archive
from rowsift.messages import Message

from ._reader import OpenFile, Part, TypedInReader


def excel_module(name: str) -> Any:
    """Import a library of the extra ``excel``."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            "Excel files need the extra 'excel': pip install 'rowsift[excel]'."
        ) from None


def _check_sheet_sizes(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a workbook in which a far-off cell would make the reader allocate a huge grid."""
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            with archive.open(member) as sheet:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                width = sum((c - 64) * 26**power for power, c in enumerate(corner[1][::-1]))
                if width * int(corner[2]) > _limits.MAX_SHEET_CELLS:
                    cell = (corner[1] + corner[2]).decode()
                    raise InputError(
                        f"{name} has a sheet that reaches to cell {cell}, "
                        f"above the limit of {_limits.MAX_SHEET_CELLS:,} cells. Delete the "
                        "unused rows and columns, or save the sheet as CSV."
                    )


class ExcelReader(TypedInReader):
    """One sheet of a workbook: the one that is asked for, or the first that has a table."""

    takes = "decimal", "header", "skip_rows", "sheet"

    def __init__(self, file: OpenFile) -> None:
        name, options, fastexcel = file.name, file.options, excel_module("fastexcel")
        if file.stream.head.startswith(b"PK"):
            _check_sheet_sizes(open_archive(file.seekable, name), name)
        file.seekable.seek(0)
        try:
            book = fastexcel.read_excel(file.seekable.read())
            sheet, cells = _chosen_sheet(book, options.sheet, name)
        except fastexcel.FastExcelError as error:
            raise damaged(name, error) from None

        skipped = options.skip_rows or 0
        sample = cells.slice(skipped, SAMPLE_ROWS).fill_null("").rows()
        rows = [Record(list(row), line, line + 1) for line, row in enumerate(sample, skipped)]
        layout = find_layout([row for row in rows if row.filled], options, name)
        guesses = [f"sheet {quoted(sheet)}"] if options.sheet is None else []
        super().__init__(name, layout, options.decimal or ".", *guesses)
        if options.sheet is None and len(book.sheet_names) > 1:
            self.notices.append(
                f"Read sheet {quoted(sheet)} of {len(book.sheet_names)}. "
                + Message("Choose another with {$sheet=}.")
            )
        self._start = layout.start
        self._cells = cells[layout.start :, : len(layout.names)]
        self._cells.columns = layout.names

    def parts(self) -> Iterator[Part]:
        lines = range(self._start + 1, self._start + 1 + self._cells.height)
        yield self._part(self._cells, lines, is_last=True)


def _chosen_sheet(book: Any, wanted: str | int | None, name: str) -> tuple[str, pl.DataFrame]:
    sheets = book.sheet_names
    if wanted is not None:
        sheets = [resolve(wanted, sheets, "sheet", name, noun="sheet")]
    chosen = None
    for sheet in sheets:
        loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string")
        if loaded.height and (wanted is not None or loaded.visible == "visible"):
            is_table = loaded.width > 1 and loaded.height > 2
            chosen = loaded if is_table or chosen is None else chosen
            if is_table:
                break
    if chosen is None:
        raise InputError(f"{name} is empty." if wanted is None else f"Sheet {wanted!r} is empty.")
    as_numbers = book.load_sheet(chosen.name, header_row=None, skip_rows=0, dtypes="float")
    pairs = zip(chosen.to_polars(), as_numbers.to_polars(), strict=True)
    columns = [_in_full(text, numbers) for text, numbers in pairs]
    return chosen.name, pl.DataFrame([column for column in columns if column.count()])


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Restore the digits that the library rounds away when it makes text of a number."""
    is_rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    return text.zip_with(~is_rounded, numbers.cast(pl.String)).replace("", None)
