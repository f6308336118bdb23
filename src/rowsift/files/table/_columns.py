"""Decide what each column is, and turn its cells into numbers, dates or the codes of levels."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from rowsift.design import Kind, Values, is_missing
from rowsift.errors import InputError
from rowsift.files._names import listing, quoted, spelled_alike
from rowsift.files.dataset import Dataset
from rowsift.files.formats import Part
from rowsift.files.sniff import Disguise, decimal_marks, is_missing_number, plain_text
from rowsift.messages import Message

from ._codebook import Codebook, as_text, label
from ._content import TRUTH, Content, are_numbered_days, classify, content_of, sampled
from ._dates import DateParser, stored_times
from ._numbers import NumberParser, stray_word

MOST_DEFAULT_LEVELS = 500
# Enough to tell whether a column of very many levels is mostly numbers.
_JUDGED_LEVELS = 10_000
_MANY_LEVELS = 10_000  # With more, looking up a cell misses the processor's cache.
_KINDS = {Content.TRUTH: Kind.TRUTH, Content.LEVELS: Kind.CATEGORY, Content.DATES: Kind.DATE}
#: By the name of an Arrow type whose cells are text.
_CARRIED = {"decimal": Content.NUMBERS, "timestamp": Content.DATES}
IDENTIFIER = "identifier-like"
_REASONS = {Content.DATES: "dates", Content.IDENTIFIERS: IDENTIFIER}


class ReadCells(NamedTuple):
    """Numbers, dates or the codes of levels, and which of them are missing; None if none is."""

    values: np.ndarray
    gaps: np.ndarray | None

    @classmethod
    def of(cls, values: np.ndarray) -> "ReadCells":
        gaps = values < 0 if values.dtype.kind == "i" else is_missing(values)
        return cls(values, gaps if gaps.any() else None)


class ColumnReader:
    """Reads one column, a part at a time.

    Parameters
    ----------
    is_asked_for : bool
        Whether to read or refuse it. Any other column may be left out instead.
    expected : Kind, optional
        What to read it as, if not as what it seems to be.
    keeps_text : bool
        Whether levels that are numbers keep the file's spelling.
    takes_dates : bool
        Whether dates are of use.
    is_lenient : bool
        Whether a cell that cannot be read counts as missing.

    Attributes
    ----------
    content : Content or None
        None for as long as every cell was missing.
    left_out : str or None
        Why the column is not used.
    """

    def __init__(
        self,
        name: str,
        dataset: Dataset,
        *,
        is_asked_for: bool = True,
        expected: Kind | None = None,
        keeps_text: bool = False,
        takes_dates: bool = False,
        is_lenient: bool = False,
    ) -> None:
        file, options = dataset.first, dataset.options
        self.name, self.is_asked_for, self.is_lenient = name, is_asked_for, is_lenient
        self.expected, self._takes_dates = expected, takes_dates
        self.declared = list(dict.fromkeys(map(label, dataset.categories.get(name, ()))))
        self.as_levels = expected is Kind.CATEGORY or (name in dataset.categories and not expected)
        self.content = Content.LEVELS if self.as_levels else None
        self._keeps_text = keeps_text
        self.left_out: str | None = None
        self.may_be_row_labels = False
        self.parser = NumberParser(name, options, file.separator, is_lenient=is_lenient)
        self._dates = DateParser(name, options.missing, is_lenient=is_lenient)
        self._is_text, self._carried = file.is_text, str(file.carried.get(name, ""))
        self._missing = dataset.missing_text
        self._missing_numbers = options.missing_numbers
        self.codebook = Codebook(self._missing)
        self._is_duration = self.is_parsed = False
        self._stored_as: Content | None = None
        self._decimal: str | None = None
        self._taken_for_missing: set[str] = set()
        self._first_word: tuple[str, str] | None = None
        self._disguise = None if is_asked_for else Disguise(name)

    @property
    def kind(self) -> Kind:
        """The form of the values."""
        if self.content is None:
            return self.expected or Kind.NUMBER
        return Kind.DURATION if self._is_duration else _KINDS.get(self.content, Kind.NUMBER)

    @property
    def is_worth_keeping(self) -> bool:
        """Whether the values cost less to load from a temporary file than to convert again."""
        return self.is_parsed or len(self.codebook.labels) > _MANY_LEVELS

    def read(self, cells: pl.Series | np.ndarray, part: Part) -> ReadCells | None:
        """Check and convert the next cells. None if the column turns out to be of no use.

        Threads may share the parts of a column that is stored as numbers, and read as such.
        """
        if isinstance(cells, np.ndarray) and self._stored_as is self.content is Content.NUMBERS:
            return self._checked(self.convert(cells), part, None)
        cells = pl.Series("", cells)  # Polars would take a name such as * for a pattern.
        if not self.as_levels and cells.count():
            self._judge(cells, part)
        if self.left_out:
            return None
        if self.content is Content.LEVELS:
            codes = self._read_levels(cells, part)
            return None if codes is None else ReadCells.of(codes)
        if self.content is None or not cells.count():
            return ReadCells.of(np.full(len(cells), np.nan, np.float32))
        if self.content is Content.DATES:
            return ReadCells.of(self._dates(cells, part) if self.is_parsed else self.convert(cells))
        if self.content is Content.TRUTH and self.is_parsed:
            return ReadCells.of(self._read_truth(cells, part))
        values = self.parser(as_text(cells), part) if self.is_parsed else self.convert(cells)
        return self._checked(values, part, cells)

    def _checked(self, values: np.ndarray, part: Part, cells: pl.Series | None) -> ReadCells:
        # As a rule one sum settles it. More calls would have the threads queue for the GIL.
        with np.errstate(all="ignore"):
            are_finite = np.isfinite(np.einsum("i->", values))
        if not are_finite and np.isinf(values).any():
            if not self.is_lenient:
                raise infinite(part, int(np.isinf(values).argmax()), self.name)
            values = np.where(np.isinf(values), np.nan, values)
        if self._disguise:
            self._disguise.see(values, cells)
        return ReadCells(values, None) if are_finite else ReadCells.of(values)

    def convert(self, cells: pl.Series | np.ndarray) -> np.ndarray:
        """Convert again cells that `read` did not have to parse. Threads may call it."""
        if self.content is Content.LEVELS:
            return self.codebook.codes(pl.Series("", cells))
        if isinstance(cells, np.ndarray):
            values = cells if cells.dtype.kind == "f" else cells.astype(np.float64)
        elif self.content is Content.DATES and cells.count():
            return stored_times(cells.alias(""))
        elif cells.dtype in (pl.Float64, pl.Float32):
            values = cells.to_numpy()
        else:
            values = cells.alias("").cast(pl.Float64, strict=False).to_numpy()
        if self._missing_numbers:
            return np.where(np.isin(values, self._missing_numbers), np.nan, values)
        return values

    def typed(self, values: np.ndarray) -> Values:
        """What `read` or `convert` gave, in the form of the column's kind."""
        kind, is_float = self.kind, values.dtype.kind == "f"
        if kind.is_numeric:
            return np.where(np.isinf(values), np.nan, values) if self.is_lenient else values
        # Floats in any other column are a part with nothing but missing values.
        if kind is Kind.CATEGORY:
            return self.codebook.categories(np.full(len(values), -1) if is_float else values)
        return values.astype("m8[us]" if self._is_duration else "M8[us]") if is_float else values

    def finish(self) -> None:
        """Judge the column again, now that all of it is known."""
        if self.content is Content.LEVELS and not self.left_out:
            self._refuse_numbers_among_levels({})
            self.codebook.settle_order(
                self.declared, by_value=self.as_levels, as_numbers=not self._keeps_text
            )
            n_levels, n_cells = len(self.codebook.labels), self.codebook.counts.sum()
            is_sparse = n_levels == n_cells > 3 or n_levels > max(n_cells / 2, 10)
            if is_sparse and not self.is_asked_for:
                self.left_out = IDENTIFIER
            self.left_out = self.left_out if n_levels or self.is_asked_for else "empty"
        if self.content is None and not self.is_asked_for:
            self.left_out = self.left_out or "empty"
        is_numbers = self.content is Content.NUMBERS
        if self.may_be_row_labels and is_numbers and self._disguise and self._disguise.are_distinct:
            self.left_out = "row labels"

    def doubt(self) -> str | None:
        """A notice, if the column that was read may not be what it seems."""
        name, labels = f"Column {quoted(self.name)}", self.codebook.labels
        if self._disguise and self.content is Content.NUMBERS:
            if likeness := self._disguise.likeness():
                return f"{name} is read as numbers, but {likeness}. " + Message(
                    "If so, leave it out with {$exclude=}, or name it in {$categorical=}."
                )
            if self._disguise.is_identifier():
                return f"{name} has another whole number in each row, as an identifier does. " + (
                    Message("If it is one, leave it out with {$exclude=}.")
                )
        if "NA" in self.codebook.passed_over and _are_short_codes(labels):
            return (
                f"{name} has codes such as {quoted(labels[0])}, and 'NA' is read as missing. "
                + (Message("If it is a level, set {$not_missing=['NA']}."))
            )
        if not self.as_levels and self._is_mostly_numbers():
            place, word = self._first_word or (None, "")
            cause = f", perhaps for {quoted(word)} in {place}" if place else ""
            what = (
                "cells that are not all numbers"
                if self._is_text
                else "numbers that are stored as text"
            )
            return f"{name} has {what}{cause}, so it is read as categories. " + Message(
                "Correct it, or confirm that with {$categorical=}."
            )
        if len(labels) <= _JUDGED_LEVELS and (alike := spelled_alike(labels)):
            return (
                f"{name} has levels that differ only in spelling, such as {quoted(alike[0])} and "
                f"{quoted(alike[1])}. They are kept apart; correct the file if they mean the same."
            )
        return None

    def _level_counts(self) -> dict[str, int]:
        counts = self.codebook.counts[:_JUDGED_LEVELS].tolist()
        return dict(zip(self.codebook.labels, counts, strict=False))

    def _is_mostly_numbers(self) -> bool:
        counts = self._level_counts()
        n_numbers = sum(count for text, count in counts.items() if decimal_marks(text))
        return 2 * n_numbers > sum(counts.values()) or classify(counts) is Content.NUMBERS

    def _judge(self, cells: pl.Series, part: Part) -> None:
        """Settle the content by the first cells that show it, and hold later files to that."""
        if self.content is not None and self._is_text:
            return
        if self.content is None:
            self._stored_as = _stored_as(cells)
            self.content = self._content_of(cells, part)
            is_date = self.content is Content.DATES
            self._is_duration = cells.dtype in (pl.Duration, pl.Time)
            self.is_parsed = self.content is not Content.LEVELS and (
                self._stored_as is Content.LEVELS or (is_date and not cells.dtype.is_temporal())
            )
            if self.content in (Content.DATES, Content.IDENTIFIERS, Content.OTHER):
                self._set_aside(cells, part)
        elif _stored_as(cells) is not self._stored_as:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} has type {cells.dtype}, unlike in the "
                + Message("files before. Give it one type, or name it in {$categorical=}.")
            )

    def _content_of(self, cells: pl.Series, part: Part) -> Content | None:
        stored_as = _stored_as(cells)
        if self._carried and stored_as is Content.LEVELS:
            return _CARRIED.get(re.split(r"[\d[]", self._carried)[0], Content.OTHER)
        if self.expected is Kind.DATE and (stored_as is Content.LEVELS or cells.dtype.is_integer()):
            return Content.DATES
        if stored_as is not Content.LEVELS:
            return Content.TRUTH if cells.dtype == pl.Boolean else stored_as
        content = content_of(as_text(cells), self._missing, part.decimal)
        if self.expected and self.expected.is_numeric:
            is_forced = self.is_lenient and content in (Content.LEVELS, Content.DATES)
            return Content.NUMBERS if is_forced else content
        if not self._is_text:
            is_date = content is Content.DATES and cells.dtype == pl.String
            is_used_as_text = self.is_asked_for and not self._takes_dates
            return Content.DATES if is_date and not is_used_as_text else Content.LEVELS
        if content is None:
            self._taken_for_missing.update(sampled(cells, self._missing))
        elif content is Content.LEVELS and self._taken_for_missing:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} starts with nothing but "
                f"{listing(list(self._taken_for_missing))}, which may be a level or a missing "
                + Message("value. Say which with {$categorical=} or {$missing=}.")
            )
        is_dated = content is Content.NUMBERS and not self.is_asked_for
        return Content.DATES if is_dated and are_numbered_days(self.name, cells) else content

    def _set_aside(self, cells: pl.Series, part: Part) -> None:
        assert self.content is not None
        if not self.is_asked_for:
            self.left_out = _REASONS.get(self.content, f"of type {self._carried or cells.dtype}")
        elif self.content is Content.IDENTIFIERS:
            self.content = Content.NUMBERS  # Parsing will point to the first cell that is not one.
        elif self.content is Content.OTHER:
            raise self._unusable(cells, part)
        elif not self._takes_dates:
            raise InputError(
                f"{part.file}: column {quoted(self.name)} holds dates or times. "
                + Message(
                    "Use it in a {$formula=}, or name it in {$categorical=} for a level each."
                )
            )

    def _unusable(self, cells: pl.Series, part: Part) -> InputError:
        return InputError(
            f"{part.file}: column {quoted(self.name)} has type {self._carried or cells.dtype}. "
            "Convert it to numbers or text, or leave it out."
        )

    def _read_truth(self, cells: pl.Series, part: Part) -> np.ndarray:
        text = plain_text(as_text(cells), self._missing).str.to_lowercase()
        values = text.replace_strict(TRUTH, default=None, return_dtype=pl.Float32)
        if values.count() < text.count() and not self.is_lenient:
            row = (values.is_null() & text.is_not_null()).arg_true()[0]
            raise stray_word(part.place(row), self.name, cells[row], "true or false")
        return values.to_numpy()

    def _read_levels(self, cells: pl.Series, part: Part) -> np.ndarray | None:
        if cells.dtype.is_nested() or cells.dtype == pl.Binary:
            raise self._unusable(cells, part)
        self._keeps_text |= not (self._is_text or cells.dtype.is_numeric())
        self._decimal = part.decimal
        codes = self.codebook.codes(cells)
        unseen = self.codebook.unseen(cells, codes)
        if not (self._first_word or self.as_levels):
            words = (c for c in unseen if not (decimal_marks(c) or is_missing_number(c)))
            if word := next((c for c in words if c.strip() not in self._missing), None):
                self._first_word = part.place((as_text(cells) == word).arg_true()[0]), word.strip()
        # Spellings outnumber levels only by their padding, so a long list need not be learned.
        self.codebook.learn(unseen if self.is_asked_for else unseen[:_JUDGED_LEVELS])
        if not self.is_asked_for and len(self.codebook.labels) > MOST_DEFAULT_LEVELS:
            self._refuse_numbers_among_levels(sampled(as_text(cells), self._missing))
            self.left_out = f"{IDENTIFIER}, over {MOST_DEFAULT_LEVELS} different values"
            return None
        if len(unseen):
            rows = np.flatnonzero(codes < 0)
            codes[rows] = np.maximum(self.codebook.codes(cells.gather(rows)), -1)
        self.codebook.count(codes)
        return codes

    def _refuse_numbers_among_levels(self, latest: Mapping[str, int]) -> None:
        """The first rows may have held only words, in a column that is numeric on the whole."""
        if self._is_text and not self.as_levels and self._first_word:
            counts = dict.fromkeys(self.codebook.labels[:MOST_DEFAULT_LEVELS], 1)
            if (
                classify({**latest, **counts, **self._level_counts()}, self._decimal)
                is Content.NUMBERS
            ):
                raise stray_word(self._first_word[0], self.name, self._first_word[1])


def _stored_as(cells: pl.Series) -> Content:
    if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
        return Content.NUMBERS
    if cells.dtype in (pl.String, pl.Categorical, pl.Enum):
        return Content.LEVELS
    return Content.DATES if cells.dtype.is_temporal() else Content.OTHER


def _are_short_codes(labels: list[str]) -> bool:
    """Whether the levels are like those of continents or countries, among which NA is one."""
    return bool(labels) and all(re.fullmatch("[A-Z]{2,5}", text) for text in labels)


def infinite(part: Part, row: int, column: str) -> InputError:
    """The error for an infinite value."""
    return InputError(
        f"{part.place(row)}: column {quoted(column)} is infinite. "
        + Message("Correct it, or list it in {$missing=} to drop such rows.")
    )
