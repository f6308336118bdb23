"""Convert the text of one column to numbers, part by part."""

import numpy as np
import polars as pl

from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files._options import Options
from rowsift.files.formats import Part
from rowsift.files.sniff import are_lists, is_missing_number, plain_text, read_numbers, units
from rowsift.messages import Message, message_of

_MOST_SPELLINGS = 30
_MOST_LISTS = 1000
_LOWER_START = Message(" If the table starts lower, set {$skip_rows=}.")


def stray_word(place: str, column: str, cell: str, expected: str = "a number") -> InputError:
    """The error for a cell that does not belong among the others."""
    return InputError(
        f"{place}: column {quoted(column)} has {quoted(cell.strip())}, which is not {expected} "
        "like the rest. "
        + Message("Correct it, list it in {$missing=}, or name the column in {$categorical=}.")
    )


class NumberParser:
    """Parses a column, keeping to the decimal mark that it first shows in each file.

    Attributes
    ----------
    decimal : str or None
        None for as long as no cell has shown one.
    guesses : set of str
        What was assumed about the way that the numbers are written.
    """

    def __init__(
        self, name: str, options: Options, separator: str | None, *, is_lenient: bool = False
    ) -> None:
        self.guesses: set[str] = set()
        self._name, self._options, self._is_lenient = name, options, is_lenient
        # Semicolons are the mark of a locale in which 1.234 may be a thousand and more.
        self._points_are_safe = separator != ";"
        self.decimal = options.decimal
        self._units: set[str] = set()
        self._has_bare_numbers = False

    def __call__(self, cells: pl.Series, part: Part) -> np.ndarray:
        """The values, with NaN where one is missing."""
        if part.start == 0:
            self.decimal = self._options.decimal
        if self._options.missing:
            cells = cells.set(cells.str.strip_chars().is_in(self._options.missing), None)
        values = None if self._units else self._plain(cells, part)
        if values is None:
            values = self._formatted(cells, part)
        if not (self._units or self._has_bare_numbers):
            self._has_bare_numbers = bool((np.abs(values) > 0).any())
        if self.decimal == "," and self._options.decimal is None:
            self.guesses.add("decimal comma")
        if marks := self._options.missing_numbers:  # -999 also stands for -999.0.
            values = np.where(np.isin(values, marks), np.nan, values)
        return values

    def _plain(self, cells: pl.Series, part: Part) -> np.ndarray | None:
        """The fast way, for numbers with nothing but a sign, a decimal mark and an exponent."""
        decimal = self.decimal or part.decimal or "."
        is_in_doubt = not (self.decimal or part.decimal or self._points_are_safe)
        if (decimal == "," or is_in_doubt) and cells.str.contains(".", literal=True).any():
            return None
        if decimal == ",":
            cells = cells.str.replace(",", ".", literal=True)
        numbers = _cast(cells)
        if numbers is None:
            numbers = _cast(cells.str.strip_chars())
        if numbers is None:
            return None
        values = numbers.to_numpy()
        if self.decimal is None and (np.floor(values) < values).any():
            self.decimal = decimal
        return values

    def _formatted(self, cells: pl.Series, part: Part) -> np.ndarray:
        text = plain_text(cells, self._options.missing)
        decimal = self.decimal = self.decimal or self._choose_decimal(text, part)
        numbers = read_numbers(text, decimal or ".")
        is_stray = numbers.is_null() & text.is_not_null()
        if is_stray.any() and not self._is_lenient:
            row = is_stray.arg_true()[0]
            if read_numbers(text[row : row + 1], "." if decimal == "," else ",").count():
                raise InputError(
                    f"{part.place(row)}: column {quoted(self._name)} has {quoted(text[row])}, but "
                    f"the decimal mark is {decimal!r}. "
                    + Message("Correct it, or set {$decimal=} or {$categorical=}.")
                )
            error = stray_word(part.place(row), self._name, cells[row])
            if part.start == 0 and numbers[:row].count() < 2:
                error = InputError(message_of(error) + _LOWER_START)
            raise error
        self._check_units(text, numbers, part)
        if text.str.contains(rf"[0-9][{'.' if decimal == ',' else ','} '’][0-9]").any():
            self.guesses.add("thousands separators")
        return numbers.to_numpy()

    def _choose_decimal(self, text: pl.Series, part: Part) -> str | None:
        """The mark that the cells show, or else the file. None while it makes no difference."""
        if (
            part.decimal == "."
            and text.n_unique() <= _MOST_LISTS
            and are_lists(text.drop_nulls().unique())
        ):
            return "."
        point, comma = read_numbers(text, "."), read_numbers(text, ",")
        is_ambiguous = (point != comma).fill_null(False)
        lead = abs(point.count() - comma.count())
        if part.decimal and is_ambiguous.any() and lead <= max(is_ambiguous.sum(), 3):
            return part.decimal
        if lead:
            return "." if point.count() > comma.count() else ","
        if point.is_null().ne(comma.is_null()).any():
            return part.decimal or "."
        if not is_ambiguous.any():
            return None
        row = is_ambiguous.arg_true()[0]
        if self._points_are_safe and "." in text[row]:
            return "."
        raise InputError(
            f"{part.place(row)}: {quoted(text[row])} in column {quoted(self._name)} could be "
            f"{point[row]:g} or {comma[row]:g}. "
            + Message("Set {$decimal=} to '.' for the first or ',' for the second.")
        )

    def _check_units(self, text: pl.Series, numbers: pl.Series, part: Part) -> None:
        signs = units(text)
        self._units.update(signs.drop_nulls().unique())
        if not self._units:
            return
        usual = signs.drop_nulls().mode().min() or min(self._units)
        is_odd = signs.is_not_null() & (signs != usual)
        if usual == "%":
            is_odd |= signs.is_null() & (numbers != 0).fill_null(False)
            self.guesses.add("percentages as fractions")
        if is_odd.any() or len(self._units) > 1 or (usual == "%" and self._has_bare_numbers):
            # Whichever kind is rarer is the likelier mistake.
            rare = is_odd if 0 < 2 * is_odd.sum() <= text.count() else signs.is_not_null()
            row = rare.arg_max() or 0
            raise InputError(
                f"{part.place(row)}: column {quoted(self._name)} has {quoted(text[row] or '')}, "
                "and other cells are in another unit. Write them all in one."
            )


def _cast(cells: pl.Series) -> pl.Series | None:
    """The numbers, if every other cell is a spelling of a missing value."""
    if any(cell and cell != cell.strip() for cell in cells.head(2)):
        return None
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        others = cells.filter(numbers.is_null()).drop_nulls().unique()
        if len(others) > _MOST_SPELLINGS or not all(map(is_missing_number, others)):
            return None
    return numbers
