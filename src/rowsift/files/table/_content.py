"""Judge what a column of text holds."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from enum import Enum, auto

import numpy as np
import polars as pl

from rowsift.files._names import tidy
from rowsift.files.sniff import are_grades, are_lists, decimal_marks, is_date, is_missing_number

TRUTH = {"false": 0.0, "true": 1.0}
_SAMPLE_CELLS = 200
# A sample with fewer different cells may be of levels, of which it can miss the rare ones.
_FEW_VALUES = 50
_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|fecha)($|[\W_]))|[a-z]Date$")


class Content(Enum):
    """What a column holds."""

    NUMBERS = auto()
    TRUTH = auto()
    LEVELS = auto()
    DATES = auto()
    IDENTIFIERS = auto()
    OTHER = auto()


def classify(counts: Mapping[str, int], decimal: str | None = None) -> Content | None:
    """Judge text by how often each cell occurs. None if all are missing.

    `decimal` is the mark that the file shows.
    """
    counts = {cell: n for cell, n in counts.items() if not is_missing_number(cell)}
    if not counts:
        return None
    if all(cell.lower() in TRUTH for cell in counts):
        return Content.TRUTH
    if are_grades(counts) or _are_answers(counts, decimal):
        return Content.LEVELS
    words = [cell for cell in counts if not decimal_marks(cell)]
    n_cells, n_words = sum(counts.values()), sum(counts[cell] for cell in words)
    if 2 * sum(counts[cell] for cell in words if is_date(cell)) > n_cells:
        return Content.DATES
    if 2 * n_words <= n_cells or len(counts) - len(words) > max(len(words), 2):
        # Such as ticket numbers, of which many have letters. Mistakes are not so various.
        return Content.IDENTIFIERS if len(words) > max(20, len(counts) / 10) else Content.NUMBERS
    return Content.LEVELS


def _are_answers(counts: Mapping[str, int], decimal: str | None) -> bool:
    """Whether cells such as 1,2 list answers, since their commas cannot be decimal marks."""
    if not are_lists(counts) or (decimal == "," and all(map(decimal_marks, counts))):
        return False
    n_long = sum(count for cell, count in counts.items() if not decimal_marks(cell))
    return decimal == "." or n_long > 1


def sampled(cells: pl.Series, missing: Collection[str]) -> Counter[str]:
    """How often each cell occurs: in a sample, or in all if they have few different values."""
    present = cells.drop_nulls()
    if len(present) > _SAMPLE_CELLS:
        sample = present.sample(_SAMPLE_CELLS, seed=0)
        if sample.n_unique() > _FEW_VALUES or present.n_unique() > _SAMPLE_CELLS * _FEW_VALUES:
            present = sample
    counts: Counter[str] = Counter()
    for cell, count in zip(
        present.unique(maintain_order=True), present.unique_counts(), strict=True
    ):
        if (text := tidy(cell)) not in missing:
            counts[text] += count
    return counts


def content_of(cells: pl.Series, missing: Collection[str], decimal: str | None) -> Content | None:
    """Judge the first cells of a column. None if all are missing."""
    sample = cells.gather_every(len(cells) // _SAMPLE_CELLS + 1)
    numbers = (sample if sample.n_unique() > _FEW_VALUES else cells).cast(pl.Float64, strict=False)
    if not np.isnan(numbers.to_numpy()).any():
        return Content.NUMBERS
    return classify(sampled(cells, missing), decimal)


def are_numbered_days(name: str, cells: pl.Series) -> bool:
    """Whether a column named "date" has a spreadsheet's serial numbers, or YYYYMMDD."""
    if not _DATE_NAME.search(name):
        return False
    days = cells.cast(pl.Float64, strict=False).drop_nulls()
    is_day = days.is_between(10_000, 80_000) | days.is_between(1800_01_01, 2200_12_31)
    return bool(len(days) and is_day.all())
