"""Notice a column of numbers that may stand for dates or codes."""

from datetime import date, timedelta

import numpy as np
import polars as pl

_SHEET_EPOCH = date(1899, 12, 30)
# Narrow enough that few columns of salaries or prices lie wholly inside.
_SERIAL_DAYS = (date(1970, 1, 1) - _SHEET_EPOCH).days, (date(2050, 1, 1) - _SHEET_EPOCH).days
_COMPACT_DAYS = 1900_01_01, 2099_12_31
_FIRST_CELLS = 1000


class Disguise:
    """Watches a column part by part. Nothing can prove a disguise, so it only earns a notice."""

    def __init__(self) -> None:
        self._low, self._high = np.inf, -np.inf
        self._has_months_and_days = True
        self._code: str | None = None

    def see(self, values: np.ndarray, cells: pl.Series) -> None:
        if self._low == np.inf and cells.dtype == pl.String:
            codes = cells.head(_FIRST_CELLS).str.extract(r"^\s*(0[0-9]+)\s*$").drop_nulls()
            self._code = codes[0] if len(codes) else None
        if self._low == np.inf or self._within(_SERIAL_DAYS) or self._within(_COMPACT_DAYS):
            self._low = float(np.fmin.reduce(values, initial=self._low))
            self._high = float(np.fmax.reduce(values, initial=self._high))
        if self._has_months_and_days and self._within(_COMPACT_DAYS):
            month, day = np.divmod(values[~np.isnan(values)] % 10_000, 100)
            is_date = np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
            self._has_months_and_days = bool(is_date.all())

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
