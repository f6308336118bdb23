"""Decide what each column is, and turn its cells into numbers or the codes of levels."""

import re
from collections import Counter
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files._names import listing, quoted, spelled_alike, tidy
from rowsift.files.formats import Part
from rowsift.files.sniff import MISSING_TEXT, Disguise, decimal_marks, is_date, is_missing_number
from rowsift.messages import Message
from rowsift.rows import MAX_ENCODED_COLUMNS

from ._dataset import Dataset
from ._numbers import NumberParser, stray_word

MOST_DEFAULT_LEVELS = 500
_SAMPLE_CELLS = 200
_TRUTH = {"false": 0.0, "true": 1.0}
_DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|fecha)($|[\W_]))|[a-z]Date$")


class Kind(Enum):
    """What a column holds."""

    NUMBERS = auto()
    TRUTH = auto()
    LEVELS = auto()
    DATES = auto()
    IDENTIFIERS = auto()
    OTHER = auto()


def classify(counts: Mapping[str, int]) -> Kind | None:
    """Judge text by how often each cell occurs. None if all are missing."""
    counts = {cell: n for cell, n in counts.items() if not is_missing_number(cell)}
    if not counts:
        return None
    if all(cell.lower() in _TRUTH for cell in counts):
        return Kind.TRUTH
    words = [cell for cell in counts if not decimal_marks(cell)]
    n_cells, n_words = sum(counts.values()), sum(counts[cell] for cell in words)
    if 2 * sum(counts[cell] for cell in words if is_date(cell)) > n_cells:
        return Kind.DATES
    if 2 * n_words <= n_cells or len(counts) - len(words) > max(len(words), 2):
        # Such as ticket numbers, of which many have letters. Mistakes are not so various.
        return Kind.IDENTIFIERS if len(words) > max(20, len(counts) / 10) else Kind.NUMBERS
    return Kind.LEVELS


def label(value: Any) -> str:
    """The name of a level. 3, 3.0 and ' 3' are the same one."""
    text = tidy(str(value).lower() if isinstance(value, bool) else str(value))
    return text.partition(".")[0] if re.fullmatch(r"-?[0-9]+\.0+", text) else text


class ColumnReader:
    """Reads one column, a part at a time, as floats with NaN for missing values.

    A column that the user asked for is read or refused. Any other may be left out instead.

    Attributes
    ----------
    kind : Kind or None
        None for as long as every cell was missing.
    labels : list of str
        The level that each code stands for, in order of appearance.
    left_out : str or None
        Why the column is not used.
    """

    def __init__(self, name: str, dataset: Dataset, *, is_asked_for: bool, as_levels: bool) -> None:
        file, options = dataset.first, dataset.options
        self.name, self.is_asked_for, self.as_levels = name, is_asked_for, as_levels
        self.kind = Kind.LEVELS if as_levels else None
        self.labels: list[str] = []
        self.left_out: str | None = None
        self.parser = NumberParser(name, options, file.separator)
        self._is_text = file.is_text
        self._missing = set(options.missing) | (MISSING_TEXT if file.is_text else {""})
        self._missing_numbers = options.missing_numbers
        self._codes: dict[str, int] = {}
        self._counts = np.zeros(0, np.int64)
        self._declared: list[str] = []
        self._taken_for_missing: set[str] = set()
        self._first_word: tuple[str, str] | None = None
        self._disguise = None if is_asked_for else Disguise()

    def read(self, cells: pl.Series, part: Part) -> np.ndarray | None:
        """Check and convert the next cells. None if the column turns out to be of no use."""
        cells = cells.alias("")  # Polars would take a name such as * for a pattern.
        if not self._is_text and not self.as_levels and cells.count():
            self._check_type(cells, part)
        elif self.kind is None:
            self.kind = self._classify(cells, part)
        if self.kind in (Kind.DATES, Kind.IDENTIFIERS, Kind.OTHER):
            self._set_aside(cells, part)
        if self.kind is Kind.LEVELS and not self.left_out:
            return self._read_levels(cells, part)
        if self.left_out:
            return None
        if self.kind is None or not cells.count():
            return np.full(len(cells), np.nan, np.float32)
        if self.kind is Kind.TRUTH:
            return self._read_truth(cells, part)
        values = self.parser(cells, part) if self._is_text else self.convert(cells)
        if np.isinf(values).any():
            raise infinite(part, int(np.isinf(values).argmax()), self.name)
        if self._disguise:
            self._disguise.see(values, cells)
        return values

    def convert(self, cells: pl.Series) -> np.ndarray:
        """Convert typed cells that `read` has seen. It changes nothing, so threads may call it."""
        cells = cells.alias("")
        if self.kind is Kind.LEVELS:
            texts, positions = _distinct(cells)
            codes = [self._codes.get(label(text), np.nan) for text in texts]
            return np.array([*codes, np.nan], np.float32)[positions]
        values = (cells if cells.dtype == pl.Float32 else cells.cast(pl.Float64)).to_numpy()
        if self._missing_numbers:
            return np.where(np.isin(values, self._missing_numbers), np.nan, values)
        return values

    def finish(self) -> None:
        """Judge the column again, now that all of it is known."""
        if self.kind is Kind.LEVELS and not self.left_out:
            self._refuse_numbers_among_levels({})
            n_levels, n_cells = len(self.labels), self._counts.sum()
            is_sparse = n_levels == n_cells > 3 or n_levels > max(n_cells / 2, 10)
            if is_sparse and not self.is_asked_for:
                self.left_out = "identifier-like"
        if self.kind is None and not self.is_asked_for:
            self.left_out = self.left_out or "empty"

    def doubt(self) -> str | None:
        """A notice, if the column that was read may not be what it seems."""
        name = f"Column {quoted(self.name)}"
        if self._disguise and (likeness := self._disguise.likeness()):
            return (
                f"{name} is read as numbers, but {likeness}. If so, leave it out with "
                + Message("{$features=}, or name it in {$categorical=}.")
            )
        counts = dict(zip(self.labels, self._counts.tolist(), strict=False))
        if not (self._is_text or self.as_levels) and classify(counts) is Kind.NUMBERS:
            place, word = self._first_word or (None, "")
            cause = f", perhaps for {quoted(word)} in {place}" if place else ""
            return (
                f"{name} has numbers that are stored as text{cause}, so it is read as categories. "
                + Message("Convert it, or confirm that with {$categorical=}.")
            )
        if alike := spelled_alike(self.labels):
            return (
                f"{name} has levels that differ only in spelling, such as {quoted(alike[0])} and "
                f"{quoted(alike[1])}. They are kept apart; correct the file if they mean the same."
            )
        return None

    def levels(self, codes: np.ndarray) -> list[str]:
        """The labels of these codes: in their declared order, by value, or else sorted."""
        labels = [self.labels[code] for code in codes]
        if set(labels) <= set(self._declared):
            return sorted(labels, key=self._declared.index)
        if self.as_levels and all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) for text in labels):
            return sorted(labels, key=lambda text: (float(text), text))
        return sorted(labels)

    def _classify(self, cells: pl.Series, part: Part) -> Kind | None:
        numbers = cells.gather_every(len(cells) // _SAMPLE_CELLS + 1).cast(pl.Float64, strict=False)
        is_plain = not np.isnan(numbers.to_numpy()).any()
        kind = Kind.NUMBERS if is_plain else classify(self._sample(cells))
        if kind is None:  # The sample may have passed over a few values among many missing ones.
            kind = classify(self._sample(cells.unique(maintain_order=True)))
        if kind is None:
            self._taken_for_missing.update(self._sample(cells))
        elif kind is Kind.LEVELS and self._taken_for_missing:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} starts with nothing but "
                f"{listing(list(self._taken_for_missing))}, which may be a level or a missing "
                + Message("value. Say which with {$categorical=} or {$missing=}.")
            )
        if kind is Kind.NUMBERS and not self.is_asked_for and _DATE_NAME.search(self.name):
            days = cells.cast(pl.Float64, strict=False).drop_nulls()
            is_day = days.is_between(10_000, 80_000) | days.is_between(1800_01_01, 2200_12_31)
            if len(days) and is_day.all():  # A spreadsheet's serial numbers, or YYYYMMDD.
                return Kind.DATES
        return kind

    def _sample(self, cells: pl.Series) -> Counter[str]:
        present = cells.drop_nulls()
        if len(present) > _SAMPLE_CELLS:
            present = present.sample(_SAMPLE_CELLS, seed=0)
        return Counter(text for cell in present if (text := tidy(cell)) not in self._missing)

    def _check_type(self, cells: pl.Series, part: Part) -> None:
        kind = Kind.OTHER
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            kind = Kind.NUMBERS
        elif cells.dtype in (pl.String, pl.Categorical, pl.Enum):
            kind = Kind.LEVELS
        elif cells.dtype.is_temporal():
            kind = Kind.DATES
        if self.kind is None and cells.dtype == pl.String:
            self.kind = kind
            if not self.is_asked_for and classify(self._sample(cells)) is Kind.DATES:
                self.kind = Kind.DATES
        elif self.kind not in (None, kind):
            raise InputError(
                f"{part.file}: column {quoted(self.name)} has type {cells.dtype}, unlike in the "
                + Message("files before. Give it one type, or name it in {$categorical=}.")
            )
        else:
            self.kind = kind

    def _set_aside(self, cells: pl.Series, part: Part) -> None:
        reasons = {Kind.DATES: "dates", Kind.IDENTIFIERS: "identifier-like"}
        if not self.is_asked_for:
            self.left_out = reasons.get(self.kind or Kind.OTHER, f"of type {cells.dtype}")
        elif self.kind is Kind.IDENTIFIERS:
            self.kind = Kind.NUMBERS  # Parsing will point to the first cell that is not one.
        elif self.kind is Kind.DATES:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} holds dates or times. Convert them to "
                + Message("numbers, or name the column in {$categorical=} for a level each.")
            )
        else:
            raise self._unusable(cells, part)

    def _unusable(self, cells: pl.Series, part: Part) -> InputError:
        return InputError(
            f"{part.file}: column {quoted(self.name)} has type {cells.dtype}. "
            "Convert it to numbers or text, or leave it out."
        )

    def _read_truth(self, cells: pl.Series, part: Part) -> np.ndarray:
        texts, positions = _distinct(cells)
        values = np.array([*(_TRUTH.get(tidy(t).lower(), np.nan) for t in texts), np.nan])
        for position, text in enumerate(texts):
            is_missing = is_missing_number(text) or tidy(text) in self._missing
            if np.isnan(values[position]) and not is_missing:
                row = int((positions == position).argmax())
                raise stray_word(part.place(row), self.name, text, "true or false")
        return values.astype(np.float32)[positions]

    def _read_levels(self, cells: pl.Series, part: Part) -> np.ndarray | None:
        if cells.dtype.is_nested() or cells.dtype == pl.Binary:
            raise self._unusable(cells, part)
        if isinstance(cells.dtype, pl.Enum):
            self._declared = [label(text) for text in cells.dtype.categories]
        texts, positions = _distinct(cells)
        most = MAX_ENCODED_COLUMNS if self.is_asked_for else MOST_DEFAULT_LEVELS
        codes = np.full(len(texts) + 1, np.nan, np.float32)
        for position, text in enumerate(map(label, texts)):
            if text in self._missing:
                continue
            if text not in self._codes:
                if not (self._first_word or decimal_marks(text) or is_missing_number(text)):
                    self._first_word = part.place(int((positions == position).argmax())), text
                if len(self.labels) == most:
                    return self._overflow(cells, part, most)
                self._codes[text] = len(self.labels)
                self.labels.append(text)
            codes[position] = self._codes[text]

        counts = np.bincount(positions, minlength=len(codes))
        known = ~np.isnan(codes)
        self._counts = np.pad(self._counts, (0, len(self.labels) - len(self._counts)))
        np.add.at(self._counts, codes[known].astype(int), counts[known])
        return codes[positions]

    def _overflow(self, cells: pl.Series, part: Part, most: int) -> Any:
        self._refuse_numbers_among_levels(self._sample(cells) if self._is_text else {})
        if self.is_asked_for:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} has more than {most:,} different values, "
                "the limit on columns after encoding. Leave it out, or group its rare levels."
            )
        self.left_out = f"identifier-like, over {most} different values"

    def _refuse_numbers_among_levels(self, latest: Mapping[str, int]) -> None:
        """The first rows may have held only words, in a column that is numeric on the whole."""
        if self._is_text and not self.as_levels and self._first_word:
            counts = dict.fromkeys(self.labels, 1)
            counts.update(zip(self.labels, self._counts.tolist(), strict=False))
            if classify({**latest, **counts}) is Kind.NUMBERS:
                raise stray_word(self._first_word[0], self.name, self._first_word[1])


def infinite(part: Part, row: int, column: str) -> InputError:
    """The error for an infinite value."""
    return InputError(
        f"{part.place(row)}: column {quoted(column)} is infinite. "
        + Message("Correct it, or list it in {$missing=} to drop such rows.")
    )


def _distinct(cells: pl.Series) -> tuple[list[str], np.ndarray]:
    """The different cells in order of appearance, and each cell's position; null comes last."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    if cells.dtype == pl.Duration:
        cells = cells.dt.to_string()
    cells = cells.cast(pl.String)
    texts = cells.drop_nulls().unique(maintain_order=True)
    positions = cells.cast(pl.Enum(texts)).to_physical().cast(pl.Int32).fill_null(len(texts))
    return texts.to_list(), positions.to_numpy()
