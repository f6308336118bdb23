"""Notice a column of numbers that may stand for dates, codes or the rows' identifiers."""

import threading
from datetime import date, timedelta

import numpy as np
import polars as pl

from rowsift.rows import is_identifier

_SHEET_EPOCH = date(1899, 12, 30)
# Narrow enough that few columns of salaries or prices lie wholly inside.
_SERIAL_DAYS = (date(1970, 1, 1) - _SHEET_EPOCH).days, (date(2050, 1, 1) - _SHEET_EPOCH).days
_COMPACT_DAYS = 1900_01_01, 2099_12_31
_FIRST_CELLS = 1000


class Disguise:
    """Watches a column's parts, in any order. Nothing proves a disguise, so it earns a notice.

    Attributes
    ----------
    are_distinct : bool
        Whether the values are whole numbers that no part has twice.
    """

    def __init__(self, name: str) -> None:
        self.are_distinct = True
        self._name, self._count = name, 0
        self._low, self._high = np.inf, -np.inf
        self._has_months_and_days = True
        self._code: str | None = None
        self._lock = threading.Lock()

    def see(self, values: np.ndarray, cells: pl.Series | None) -> None:
        with self._lock:
            is_first = self._low == np.inf
            if is_first and cells is not None and cells.dtype == pl.String:
                codes = cells.head(_FIRST_CELLS).str.extract(r"^\s*(0[0-9]+)\s*$").drop_nulls()
                self._code = codes[0] if len(codes) else None
            if self.are_distinct:
                self._count += len(values)
                self.are_distinct = all(map(_are_distinct, (values[:_FIRST_CELLS], values)))
            may_be_dates = self._within(_SERIAL_DAYS) or self._within(_COMPACT_DAYS)
            if is_first or may_be_dates or self.are_distinct:
                self._low = float(np.fmin.reduce(values, initial=self._low))
                self._high = float(np.fmax.reduce(values, initial=self._high))
            if self._has_months_and_days and self._within(_COMPACT_DAYS):
                month, day = np.divmod(values[~np.isnan(values)] % 10_000, 100)
                is_date = np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
                self._has_months_and_days = bool(is_date.all())

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Disguise, (self._name,)  # Workers convert cells, and give no notices.

    def _within(self, limits: tuple[int, int]) -> bool:
        return limits[0] <= self._low <= self._high <= limits[1]

    def likeness(self) -> str | None:
        """What else the numbers could be, as a clause."""
        if self._code:
            return f"cells such as {self._code!r} could be codes"
        if self._within(_SERIAL_DAYS):
            first, last = (_SHEET_EPOCH + timedelta(int(day)) for day in (self._low, self._high))
            return f"they could be a spreadsheet's dates, from {first} to {last}"
        if self._has_months_and_days and self._within(_COMPACT_DAYS):
            return f"they could be dates, from {self._low:.0f} to {self._high:.0f}"
        return None

    def is_identifier(self) -> bool:
        """Whether each row has its own number, under a telling name or with few gaps."""
        return self.are_distinct and is_identifier(self._name, self._count, self._low, self._high)


def _are_distinct(values: np.ndarray) -> bool:
    if not (np.floor(values) == values).all():
        return False
    return bool((np.diff(values) > 0).all() or np.diff(np.sort(values)).all())
