"""Read a worksheet as text cells, so that it goes the same way as a CSV file."""

import zipfile
from collections.abc import Iterator
from itertools import starmap
from typing import Any

import polars as pl

from rowsift.files._names import quoted, resolve
from rowsift.files.sniff import (
    SAMPLE_ROWS,
    EmptyFileError,
    Record,
    damaged,
    find_layout,
    open_archive,
)
from rowsift.messages import Message

from ._reader import OpenFile, Part, TypedInReader, optional_module
from ._xlsx import Merged, check_sheet_sizes, merged_cells, with_plain_errors

#: The columns that have any cells, by their positions in the sheet: lists where cells are merged.
_Columns = dict[int, Any]


class ExcelReader(TypedInReader):
    """One sheet of a workbook: the one that is asked for, or the first that has a table."""

    takes = "decimal", "header", "skip_rows", "sheet"

    def __init__(self, file: OpenFile) -> None:
        name, options, archive = file.name, file.options, None
        if file.stream.head.startswith(b"PK"):
            archive = open_archive(file.seekable, name)
            check_sheet_sizes(archive, name)
        book, sheet, columns = _load(file, archive)
        merged = merged_cells(archive, sheet) if archive else []
        for position in columns.keys() & {k for area in merged for k in area.columns}:
            columns[position] = columns[position].to_list()
        for area in merged:
            _fill(columns, area.rows, area.columns[:1])
        cells = _frame(columns)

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
        for area in merged:
            # Across a title, a header or a note, the text stands for no cell but its own.
            if area.rows.start >= layout.start and _has_other_cells(columns, area):
                _fill(columns, area.rows, area.columns)
        self._cells = _frame(columns)[layout.start :, : len(layout.names)]
        self._cells.columns = layout.names

    def parts(self) -> Iterator[Part]:
        lines = range(self._start + 1, self._start + 1 + self._cells.height)
        yield self._part(self._cells, lines, is_last=True)


def _load(file: OpenFile, archive: zipfile.ZipFile | None) -> tuple[Any, str, _Columns]:
    fastexcel = optional_module("fastexcel", "Excel", "excel")

    def load(data: bytes) -> tuple[Any, str, _Columns]:
        book = fastexcel.read_excel(data)
        return book, *_chosen_sheet(book, file.options.sheet, file.name)

    try:
        file.seekable.seek(0)
        try:
            return load(file.seekable.read())
        except fastexcel.FastExcelError as error:
            if archive is None or "cell error" not in str(error):
                raise
            return load(with_plain_errors(archive))
    except fastexcel.FastExcelError as error:
        raise damaged(file.name, error) from None


def _frame(columns: _Columns) -> pl.DataFrame:
    return pl.DataFrame([pl.Series(str(k), cells, pl.String) for k, cells in columns.items()])


def _has_other_cells(columns: _Columns, area: Merged) -> bool:
    row = area.rows.start
    others = (cells for position, cells in columns.items() if position not in area.columns)
    return len(area.columns) > 1 and any(row < len(cells) and cells[row] for cells in others)


def _fill(columns: _Columns, rows: range, positions: range) -> None:
    """Give every cell of an area the value of its first."""
    first = columns.get(positions.start)
    if first is not None and rows.start < len(first) and len(rows) * len(positions) > 1:
        for position in columns.keys() & positions:
            columns[position][rows.start : rows.stop] = [first[rows.start]] * len(
                first[rows.start : rows.stop]
            )


def _chosen_sheet(book: Any, wanted: str | int | None, name: str) -> tuple[str, _Columns]:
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
        raise EmptyFileError(
            f"{name} is empty." if wanted is None else f"Sheet {wanted!r} is empty."
        )
    as_numbers = book.load_sheet(chosen.name, header_row=None, skip_rows=0, dtypes="float")
    pairs = zip(chosen.to_polars(), as_numbers.to_polars(), strict=True)
    columns = zip(chosen.selected_columns, starmap(_in_full, pairs), strict=True)
    return chosen.name, {about.absolute_index: cells for about, cells in columns if cells.count()}


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Restore the digits that the library rounds away when it makes text of a number."""
    is_rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    return text.zip_with(~is_rounded, numbers.cast(pl.String)).replace("", None)
