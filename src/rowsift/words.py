"""Numbers, lists and users' text as they appear in sentences (internal)."""

import math
import re
from collections.abc import Sequence

# Control characters, and those that reorder or break what a terminal shows.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    r"""Return text on one line, with its control characters spelled out.

    Examples
    --------
    >>> print(printable("\x1b[31mred\n"))
    \x1b[31mred\n
    """
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float, digits: int = 4) -> str:
    """Write a number with about that many digits, and an exponent only if it is extreme.

    Examples
    --------
    >>> [figure(value) for value in (12974.3, 9999.9, 0.031416, 2e-9, 3e20)]
    ['12,974', '10,000', '0.03142', '2e-09', '3e+20']
    """
    brief = f"{value:,.{digits}g}"
    return f"{value:,.0f}" if "e+" in brief and abs(value) < 1e15 else brief


def percent(share: float) -> str:
    """Write a share with about two significant digits.

    Examples
    --------
    >>> [percent(share) for share in (0, 0.00012, 0.034, 0.5, 25)]
    ['0%', '0.012%', '3.4%', '50%', '2,500%']
    """
    value = 100 * share
    if abs(value) >= 9.95 or math.isnan(value):
        return f"{value:,.0f}%"
    return f"{float(f'{value:.2g}'):.10f}".rstrip("0").rstrip(".") + "%"


def plain_label(label: object) -> object:
    """A file's numbers are read as floats, but its labels are 0 and 1, and not 0.0 and 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def shortened(text: str, length: int) -> str:
    """Cut a text to a length, and mark the cut."""
    return text if len(text) <= length else text[: length - 3] + "..."


def joined(words: Sequence[str], most: int | None = None) -> str:
    """Return "a, b and c", or "a, b and 5 more" if there are over ``most``."""
    if most is not None and len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
