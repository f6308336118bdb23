"""Convert a column of dates or times, part by part."""

import numpy as np
import polars as pl

from rowsift.design import zoned
from rowsift.errors import InputError
from rowsift.files._names import quoted
from rowsift.files.formats import Part
from rowsift.files.sniff import plain_text

from ._numbers import stray_word

_CLOCK = (
    r"(?:^|,?[T ])(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AaPp][Mm])?"
    r" ?(Z|UTC|GMT|([+-])(\d\d)(?::?(\d\d))?)?$"
)
_WEEKDAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
# Each order of day, month and year, with the shape that its cells have once spaces part them.
_ORDERS = {
    "%Y %m %d": r"\d{4} \d\d? \d\d?",
    "%Y%m%d": r"\d{8}",
    "%d %m %Y": r"\d\d? \d\d? \d{4}",
    "%m %d %Y": r"\d\d? \d\d? \d{4}",
    "%d %m %y": r"\d\d? \d\d? \d\d",
    "%m %d %y": r"\d\d? \d\d? \d\d",
    "%d %B %Y": r"\d\d? \pL+ \d{4}",
    "%d %B %y": r"\d\d? \pL+ \d\d",
    "%B %d %Y": r"\pL+ \d\d? \d{4}",
}


def stored_times(cells: pl.Series) -> np.ndarray:
    """Typed dates, with any zone, or else durations."""
    if zone := getattr(cells.dtype, "time_zone", None):
        clock = cells.dt.replace_time_zone(None)
        utc = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return zoned(stored_times(clock), stored_times(utc), zone)
    is_date = cells.dtype in (pl.Date, pl.Datetime)
    return cells.cast(pl.Datetime("us") if is_date else pl.Duration("us")).to_numpy()


class DateParser:
    """Parses text, keeping to the orders of day and month that fit every cell so far."""

    def __init__(self, name: str, missing: tuple[str, ...], *, is_lenient: bool) -> None:
        self._name, self._missing, self._is_lenient = name, missing, is_lenient
        self._orders = list(_ORDERS)

    def __call__(self, cells: pl.Series, part: Part) -> np.ndarray:
        """The times, zoned if any cell says so, with NaT where one is missing."""
        text = plain_text(cells.cast(pl.String), self._missing)
        day = text.str.replace(_CLOCK, "").str.replace(_WEEKDAY, "")
        day = day.str.replace_all(r"[-/.,年月日 ]+", " ").str.strip_chars()
        readings = {order: _days(day, order) for order in self._orders}
        most = max(days.count() for days in readings.values())
        self._orders = [order for order, days in readings.items() if days.count() == most]
        days, *others = (readings[order] for order in self._orders)
        if most < text.count() and not self._is_lenient:
            row = (days.is_null() & text.is_not_null()).arg_true()[0]
            raise stray_word(part.place(row), self._name, text[row], "a date")
        for other in others:
            for row in days.ne_missing(other).arg_true()[:1]:
                raise InputError(
                    f"{part.place(row)}: {quoted(text[row])} in column {quoted(self._name)} could "
                    "have the day or the month first. Write the dates like 2024-12-31."
                )
        *clock, zone, sign, hours, minutes = text.str.extract_groups(_CLOCK).struct.unnest()
        times = stored_times(days) + _time_of_day(*clock)
        if not zone.count():
            return times
        shifts = _duration(_numbers(hours), _numbers(minutes), 0.0)
        return zoned(times, times - np.where(sign.eq("-").fill_null(False), -shifts, shifts))


def _days(text: pl.Series, order: str) -> pl.Series:
    fitting = text.set(~text.str.contains(f"^{_ORDERS[order]}$").fill_null(False), None)
    return fitting.str.to_date(order, strict=False)


def _time_of_day(
    hours: pl.Series, minutes: pl.Series, seconds: pl.Series, half: pl.Series
) -> np.ndarray:
    is_late, given = half.str.to_lowercase().eq("pm").fill_null(False).to_numpy(), _numbers(hours)
    of_24 = np.where(half.is_null().to_numpy(), given, given % 12 + 12 * is_late)
    return _duration(of_24, _numbers(minutes), _numbers(seconds))


def _numbers(cells: pl.Series) -> np.ndarray:
    return cells.str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()


def _duration(hours: np.ndarray, minutes: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
    return np.round(1e6 * (3600 * hours + 60 * minutes + seconds)).astype("timedelta64[us]")
