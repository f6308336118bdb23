"""Dictionary-encode a column of text, as a frame's categorical column is.

Which of its values are levels of a model, and which is the baseline, is for the design to find.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import polars as pl

from rowsift.design import Categories
from rowsift.files._names import tidy

_WHOLE = re.compile(r"-?[0-9]+\.0+")
# Any other cell is its own label.
_UNTIDY = r"^ | $|[^ -~]|\.0+$"
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
# No two of these spell the same number.
_PLAIN_NUMBER = re.compile(r"0|-?[1-9][0-9]{,19}|(?=.{,16}$)-?(0|[1-9][0-9]*)\.[0-9]*[1-9]")


def label(value: Any) -> str:
    """The name of a level. 3, 3.0 and ' 3' are the same one."""
    text = tidy(str(value))
    return text.partition(".")[0] if _WHOLE.fullmatch(text) else text


def as_text(cells: pl.Series) -> pl.Series:
    """Cells of any flat type as text, with null for NaN."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    return cells.dt.to_string() if cells.dtype == pl.Duration else cells.cast(pl.String)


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
        self._missing = missing
        self._codes: dict[str, int] = {}
        self._spellings = pl.Enum([])
        self._code_of_spelling = np.full(1, -1, np.int32)  # The last entry is for null.
        self._ordered: tuple[list[Any], np.ndarray] | None = None

    def unseen(self, text: pl.Series, codes: np.ndarray) -> pl.Series:
        """The different cells that are new, in order of appearance, given their `codes` so far."""
        is_new = pl.Series(codes < 0) & text.is_not_null()
        found = text.filter(is_new).unique(maintain_order=True)
        return found.filter(found.cast(self._spellings, strict=False).is_null())

    def learn(self, spellings: pl.Series) -> None:
        """Give codes to what `unseen` has found."""
        if spellings.is_empty():
            return
        labels = spellings.to_list()
        for position in spellings.str.contains(_UNTIDY).arg_true():
            labels[position] = label(labels[position])
        self.passed_over |= set(self._missing).intersection(labels)
        codes = [
            -1 if text in self._missing else self._codes.setdefault(text, len(self._codes))
            for text in labels
        ]
        self.labels = list(self._codes)
        self._spellings = pl.Enum(pl.concat([self._spellings.categories, spellings]))
        self._code_of_spelling = np.insert(self._code_of_spelling, -1, codes)

    def codes(self, text: pl.Series) -> np.ndarray:
        """The codes of known cells, with -1 for a missing value. Threads may call it."""
        positions = text.cast(self._spellings, strict=False).to_physical().cast(pl.Int32)
        return self._code_of_spelling[positions.fill_null(-1).to_numpy()]

    def count(self, codes: np.ndarray) -> None:
        added = np.bincount(codes + 1, minlength=len(self.labels) + 1)[1:]
        self.counts = added + np.pad(self.counts, (0, len(added) - len(self.counts)))

    def settle_order(self, declared: Sequence[str], *, by_value: bool, as_numbers: bool) -> None:
        """Put the levels in their declared order, or in that of the numbers that they spell.

        With `as_numbers` they become those numbers, as in a frame, unless some are codes like 007.
        """
        ranks = {label(text): rank for rank, text in enumerate(declared)}
        self._ordered = None
        if ranks and all(text in ranks for text in self.labels):
            levels = sorted(self.labels, key=ranks.__getitem__)
        elif by_value and all(map(_NUMBER.fullmatch, self.labels)):
            levels = sorted(self.labels, key=lambda text: (float(text), text))
        else:
            return
        places = np.argsort([self._codes[text] for text in levels]).astype(np.int32)
        if as_numbers and all(map(_PLAIN_NUMBER.fullmatch, levels)):
            self._ordered = [float(text) if "." in text else int(text) for text in levels], places
        else:
            self._ordered = levels, places

    def categories(self, codes: np.ndarray) -> Categories:
        """The column as a design takes it."""
        if self._ordered is None:
            return Categories(codes, self.labels)
        levels, ranks = self._ordered
        return Categories(Categories(codes, self.labels).mapped(ranks, -1), levels, True)
