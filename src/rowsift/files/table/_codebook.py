"""Dictionary-encode a column, as a frame's categorical column is.

Which of its values are levels of a model, and which is the baseline, is for the design to find.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any, cast

import numpy as np
import polars as pl

from rowsift.design import Categories
from rowsift.files._names import tidy

_WHOLE = re.compile(r"-?[0-9]+\.0+")
# Any other cell is its own label.
_UNTIDY = r"^ | $|[^ -~]|\.0+$"
_NUMBER = r"^-?[0-9]+(\.[0-9]+)?$"
# No two of these spell the same number, if a fraction is no longer than a float can tell apart.
_PLAIN_NUMBER, _LONGEST_FRACTION = r"^(0|-?[1-9][0-9]{0,19}|-?(0|[1-9][0-9]*)\.[0-9]*[1-9])$", 16
_MISSING, _UNSEEN = -1, -2
# Whole numbers are looked up by position, if that takes no more entries for each, or in all.
_SPAN_PER_CELL, _SHORT_SPAN = 16, 1 << 16


def label(value: Any) -> str:
    """The name of a level. 3, 3.0 and ' 3' are the same one."""
    text = tidy(str(value))
    return text.partition(".")[0] if _WHOLE.fullmatch(text) else text


def as_text(cells: pl.Series) -> pl.Series:
    """Cells of any flat type as text, with null for NaN."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    return cells.dt.to_string() if cells.dtype == pl.Duration else cells.cast(pl.String)


def _as_keys(cells: pl.Series) -> pl.Series:
    """Numbers as they are stored, since spelling out every row is slow; other cells as text."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).replace(0.0, 0.0)  # That includes -0.0.
    return cells if cells.dtype.is_integer() else as_text(cells)


class _Index:
    """The codes of some distinct cells of one type."""

    def __init__(self, keys: pl.Series, codes: np.ndarray) -> None:
        self.keys, self.codes = keys, codes
        self._table: np.ndarray | None = None
        if keys.dtype.is_integer():
            low, high = self._ends = cast(tuple[int, int], (keys.min(), keys.max()))
            if max(-low, high) < 2**62 and high - low < _SPAN_PER_CELL * len(keys) + _SHORT_SPAN:
                self._table = np.full(high - low + 1, _UNSEEN, np.int32)
                self._table[keys.cast(pl.Int64).to_numpy() - low] = codes

    def find(self, keys: pl.Series) -> np.ndarray:
        """The code of each cell; any one for a null."""
        if self._table is not None and keys.is_between(*self._ends).all():
            low = self._ends[0]
            return self._table.take(keys.cast(pl.Int64).fill_null(low).to_numpy() - low)
        found = keys.replace_strict(self.keys, pl.Series(self.codes), default=_UNSEEN)
        return found.cast(pl.Int32).to_numpy(writable=True)


class Codebook:
    """The levels of one column.

    Attributes
    ----------
    labels : list of str
        The level that each code stands for, in order of appearance.
    counts : ndarray
        How many cells have had each code.
    passed_over : set of str
        The spellings of a missing value that have occurred.
    """

    def __init__(self, missing: Collection[str]) -> None:
        self.labels: list[str] = []
        self.counts = np.zeros(0, np.int64)
        self.passed_over: set[str] = set()
        self._missing = {*missing, *map(label, missing)}
        self._codes: dict[str, int] = {}
        self._indexes: dict[pl.DataType, _Index] = {}  # The files of a table may differ in type.
        self._ordered: tuple[list[Any], np.ndarray] | None = None

    def codes(self, cells: pl.Series) -> np.ndarray:
        """The codes of cells, which are negative if missing or new. Threads may call it."""
        keys = _as_keys(cells)
        index = self._indexes.get(keys.dtype)
        codes = index.find(keys) if index else np.full(len(keys), _UNSEEN, np.int32)
        if keys.null_count():
            codes[keys.is_null().to_numpy()] = _MISSING
        return codes

    def unseen(self, cells: pl.Series, codes: np.ndarray) -> pl.Series:
        """The different cells that are new, in order of appearance, given their `codes` so far."""
        return _as_keys(cells.filter(codes == _UNSEEN)).unique(maintain_order=True)

    def learn(self, keys: pl.Series) -> None:
        """Give codes to what `unseen` has found."""
        if keys.is_empty():
            return
        spellings = as_text(keys)
        labels = spellings.to_list()
        for position in spellings.str.contains(_UNTIDY).arg_true():
            labels[position] = label(labels[position])
        self.passed_over |= self._missing.intersection(labels)
        missing, known = self._missing, self._codes
        found = [_MISSING if x in missing else known.setdefault(x, len(known)) for x in labels]
        self.labels, codes = list(known), np.array(found, np.int32)
        if before := self._indexes.get(keys.dtype):
            keys, codes = pl.concat([before.keys, keys]), np.append(before.codes, codes)
        self._indexes[keys.dtype] = _Index(keys, codes)

    def count(self, codes: np.ndarray) -> None:
        added = np.bincount(codes + 1, minlength=len(self.labels) + 1)[1:]
        self.counts = added + np.pad(self.counts, (0, len(added) - len(self.counts)))

    def settle_order(self, declared: Sequence[str], *, by_value: bool, as_numbers: bool) -> None:
        """Put the levels in their declared order, or in that of the numbers that they spell.

        With `as_numbers` they become those numbers, as in a frame, unless some are codes like 007.
        """
        ranks = {label(text): rank for rank, text in enumerate(declared)}
        texts = pl.Series(self.labels, dtype=pl.String)
        self._ordered = None
        if ranks and all(text in ranks for text in self.labels):
            order = np.argsort([ranks[text] for text in self.labels]).astype(np.intp)
        elif by_value and texts.str.contains(_NUMBER).all():
            both = pl.DataFrame({"number": texts.cast(pl.Float64), "text": texts})
            order = both.select(pl.arg_sort_by("number", "text")).to_series().to_numpy()
        else:
            return
        levels: list[Any] = texts.gather(order).to_list()
        if as_numbers and _are_plain_numbers(texts):
            levels = [float(text) if "." in text else int(text) for text in levels]
        self._ordered = levels, np.argsort(order).astype(np.int32)

    def categories(self, codes: np.ndarray) -> Categories:
        """The column as a design takes it."""
        if self._ordered is None:
            return Categories(codes, self.labels)
        levels, ranks = self._ordered
        return Categories(Categories(codes, self.labels).mapped(ranks, -1), levels, True)


def _are_plain_numbers(texts: pl.Series) -> bool:
    is_long = texts.str.contains(".", literal=True) & (texts.str.len_bytes() > _LONGEST_FRACTION)
    return bool((texts.str.contains(_PLAIN_NUMBER) & ~is_long).all())
