"""Keep users' text from acting as anything but text."""

import re

import polars as pl

from ._spellings import is_harmless_sign

# Control characters, and those that reorder or break what a terminal shows.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA_START = r"^\s*[=+@-]"


def printable(text: object) -> str:
    r"""Return text for a terminal, on one line, with its control characters spelled out.

    Rich's markup is not touched: wrap the result in ``rich.text.Text``.

    Examples
    --------
    >>> print(printable("\x1b[31mred\n"))
    \x1b[31mred\n
    """
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def is_formula(cells: pl.Series) -> pl.Series:
    """Which cells a spreadsheet would run. Signed numbers and lone dashes are not formulas."""
    suspects = cells.str.contains(_FORMULA_START).fill_null(False)
    rows = suspects.arg_true()
    if len(rows):
        suspects = suspects.scatter(rows, ~is_harmless_sign(cells.gather(rows)))
    return suspects


def as_literal(cells: pl.Series, where: pl.Series) -> pl.Series:
    """Put an apostrophe before these cells, which makes them text to a spreadsheet."""
    return cells.zip_with(~where, "'" + cells)
