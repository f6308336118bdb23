"""Column names: making them unique, and finding the one that the user means."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

from rowsift.errors import InputError
from rowsift.messages import Argument, Message
from rowsift.words import shortened


def tidy(text: str) -> str:
    """One spelling for texts that look the same: no padding, plain spaces, composed accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = text.replace("\xa0", " ").replace("\u202f", " ").strip("\ufeff\u200b")
    return text.replace("\0", "").strip()


def spelled_alike(levels: Iterable[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, letter width, spacing or a final full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if seen.setdefault(plain, level) != level:
            return seen[plain], level
    return None


def numbered(count: int) -> list[str]:
    """Names for columns that have none."""
    return [f"column_{position}" for position in range(1, count + 1)]


def unused(name: str, taken: Iterable[str]) -> str:
    """`name`, or else the first of `name_2`, `name_3`, ... that is not taken."""
    taken = set(taken)
    candidate, copy = name, 1
    while candidate in taken:
        copy += 1
        candidate = f"{name}_{copy}"
    return candidate


def from_header(cells: Sequence[str]) -> tuple[list[str], list[str]]:
    """Unique column names for a header row, and a notice for each that had to change."""
    given = [tidy(cell) or name for cell, name in zip(cells, numbered(len(cells)), strict=True)]
    names: dict[str, None] = {}
    notices = []
    for name in given:
        if name in names:
            repeated, name = name, unused(name, [*given, *names])
            notices.append(f"The header repeats {repeated!r}; the later column is {name!r}.")
        names[name] = None
    return list(names), notices


def resolve(
    wanted: str | int, names: Sequence[str], keyword: str, owner: str, noun: str = "column"
) -> str:
    """The one of `names` that `wanted` is, apart from letter case, or counts to from 1."""
    text = str(wanted)
    if text in names:
        return text
    folded = tidy(text).casefold()
    same = [name for name in names if tidy(name).casefold() == folded]
    if len(same) == 1:
        return same[0]
    # Among names that are numbers, a number is a mistyped name and not a position.
    may_count = keyword not in ("model", "formula") and not any(map(str.isdecimal, names))
    if may_count and text.isdecimal() and 1 <= int(text) <= len(names):
        return names[int(text) - 1]

    by_folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {by_folded[nearest[0]]!r}?"
    else:
        hint = f"Its {noun}s are {listing(names, 20)}."
    if keyword == "model":
        raise InputError(f"{owner} has no {noun} {text!r}, which the model needs. {hint}")
    raise InputError(Message.of(Argument(keyword), f": {owner} has no {noun} {text!r}. {hint}"))


def listing(names: Sequence[str], most: int = 6) -> str:
    """Quote a few names for a message."""
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def quoted(text: str) -> str:
    """Quote users' text for a message: short, on one line, with control characters escaped."""
    return repr(shortened(text, 60))
