"""Rows that a design cannot encode."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rowsift._typing import Flags
from rowsift.errors import InputError
from rowsift.messages import Argument, Message

DROP_OR_FILL = Message("Drop or fill such rows; in a fit, {$drop_missing=True} drops them.")


class BadRow(InputError):
    """An error about one row. Each caller on the way up knows better where that row stands."""

    row: int
    _template: str
    _values: dict[str, Any]

    @classmethod
    def of(cls, row: int, template: str, **values: Any) -> BadRow:
        """Fill in the template of a `Message`, which may also have ``{table}`` and ``{place}``."""
        defaults = {"table": Argument("X"), "place": f"row {row}"}
        error = cls(Message(template, **defaults | values))
        error.row, error._template, error._values = int(row), template, values
        return error

    def is_about(self, table: Any) -> bool:
        """Tell whether the error names that table."""
        return self._values.get("table") == table

    def moved(self, row: int, **values: Any) -> BadRow:
        """Return the error with another row number, and any other ``table`` or ``place``."""
        return self.of(row, self._template, **self._values | values)


class Faults:
    """Refuses the first bad row of a batch or, if lenient, flags them all in ``rows``.

    After `allow`, some rows may have a level that the design lacks, and are then flagged in
    ``excused``.
    """

    def __init__(self, n_rows: int, lenient: bool = False) -> None:
        self.lenient = lenient
        self.rows: Flags = np.zeros(n_rows if lenient else 0, bool)
        self._weightless: Flags | None = None
        self.excused: Flags = np.zeros(0, bool)

    def allow(self, weightless: Flags) -> None:
        """Let these rows have unknown levels."""
        self._weightless, self.excused = weightless, np.zeros(len(weightless), bool)

    def excuse(self, is_unseen: Flags) -> Flags:
        """Return those of the rows with an unknown level that are not excused."""
        if self._weightless is None:
            return is_unseen
        self.excused |= is_unseen & self._weightless
        return is_unseen & ~self._weightless

    def report(self, is_bad: Flags, error: Callable[[int], BadRow]) -> None:
        """Take note of some rows. ``error`` says what is wrong with any one of them."""
        if self.lenient:
            self.rows |= is_bad
        elif is_bad.any():
            raise error(int(is_bad.argmax()))
