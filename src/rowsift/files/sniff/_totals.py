"""Recognise the rows that sum up a table at its foot."""

import math
import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
import polars as pl

from ._spellings import decimal_marks, plain_text, read_numbers

_TOTAL = re.compile(
    r"(grand |sub)?totals?|totale|totaal|sum|summ[ae]|suma|gesamt|insgesamt|итого|合计|合計",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"mean|average|avg|median|min(imum)?|max(imum)?|count|sd", re.IGNORECASE)
_MOST_ROWS = 6
# Totals without a label are the work of someone at a spreadsheet, and rounded little if at all.
_UNLABELLED_HEIGHTS = range(6, 50_000)
_RTOL = 1e-4


def count_totals(cells: pl.DataFrame, decimal: str, is_whole_table: bool) -> int:
    """How many of the last rows are a row of totals, or other statistics next to one."""
    last_rows = range(-1, -1 - min(_MOST_ROWS, cells.height - 2), -1)
    labels = list(takewhile(lambda found: found[0], (_label(cells, row) for row in last_rows)))
    for count in range(len(labels), 0, -1):
        for row, (label, is_first) in zip(last_rows[:count], labels, strict=False):
            if _TOTAL.fullmatch(label) and (
                _has_a_sum(cells, row, count, decimal) if is_whole_table else is_first
            ):
                return count
    return int(is_whole_table and _ends_with_sums(cells, decimal))


def _label(cells: pl.DataFrame, row: int) -> tuple[str, bool]:
    """A row's word such as "Total" that no other row has, and whether the row starts with it."""
    filled = [(k, cell) for k, cell in enumerate(cells.row(row)) if cell and cell.strip()]
    for position, cell in filled:
        word = cell.strip(" :")
        is_label = _TOTAL.fullmatch(word) or _STATISTIC.fullmatch(word)
        if is_label and (cells.to_series(position) == cell).sum() == 1:
            return word, position == filled[0][0]
    return "", False


def _numbers(cells: pl.DataFrame, row: int, decimal: str) -> Iterator[np.ndarray]:
    """The values of each column that has a number in this row."""
    for column, cell in zip(cells, cells.row(row), strict=True):
        if cell and decimal_marks(cell):
            yield read_numbers(plain_text(column, ()), decimal).fill_null(0).to_numpy()


def _has_a_sum(cells: pl.DataFrame, row: int, n_footer_rows: int, decimal: str) -> bool:
    return any(
        abs(values[:-n_footer_rows].sum() - values[row])
        <= 0.01 * abs(values[:-n_footer_rows]).sum()
        for values in _numbers(cells, row, decimal)
    )


def _ends_with_sums(cells: pl.DataFrame, decimal: str) -> bool:
    if cells.height not in _UNLABELLED_HEIGHTS:
        return False
    n_telling = 0
    for values in _numbers(cells, -1, decimal):
        above, cell = values[:-1], values[-1]
        if not (np.isfinite(values).all() and math.isclose(above.sum(), cell, rel_tol=_RTOL)):
            return False
        # Small whole numbers of both signs add up to one of themselves by chance.
        n_telling += abs(cell) > abs(above).max()
    return n_telling > 1
