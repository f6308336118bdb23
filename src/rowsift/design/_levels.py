"""The levels of a categorical factor: finding them, and matching values with them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import compress
from numbers import Number
from operator import is_
from typing import Any

import numpy as np

from rowsift._typing import Flags, Integers
from rowsift.design._batch import Categories, Values, is_missing, joined
from rowsift.design._zones import clock_texts, in_utc, is_zoned, zoned_texts
from rowsift.errors import InputError
from rowsift.words import joined as listed

MISSING, UNSEEN = -1, -2

_LARGEST_EXACT = 2.0**53
_COUNTED_SPAN = 4  # For each row: whole numbers that lie this close are counted in a table.
_FEWEST_HASHED = 100_000  # Fewer are sorted in less time than Arrow takes to import.
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_MOMENT = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})[T ]([0-9:]{8})(?:\.0+)?")
_ZONED = re.compile(r"[0-9-]{10}[T ][0-9:]{5,8}(\.[0-9]+)? ?(Z|[+-][0-9:]{2,8})")


def as_categories(values: Values) -> Categories:
    """Return any column as a categorical one. Whole numbers become ints, and dates text."""
    if isinstance(values, Categories):
        return values
    gaps = is_missing(values)
    if gaps.any():
        present = as_categories(values[~gaps])
        codes = np.full(len(values), MISSING, np.int32)
        codes[~gaps] = present.codes
        return Categories(codes, present.levels)
    if not len(values) or values.dtype.kind == "b":
        return Categories(values.astype(np.int8), (False, True))
    if values.dtype.kind in "iuf":
        low, high = float(values.min()), float(values.max())
        is_exact = -_LARGEST_EXACT < low <= high < _LARGEST_EXACT
        is_whole = is_exact and ((whole := values.astype(np.int64)) == values).all()
        if is_whole and high < low + _COUNTED_SPAN * len(values):
            whole -= int(low)  # Counting is many times faster than sorting.
            occurs = np.bincount(whole) > 0
            table = np.cumsum(occurs, dtype=np.int32) - 1
            return Categories(table[whole], (np.flatnonzero(occurs) + int(low)).tolist())
        if is_whole and len(values) >= _FEWEST_HASHED:
            import pyarrow as pa

            return hashed_categories(pa.chunked_array([whole]))
    distinct, places = np.unique(in_utc(values), return_inverse=True)
    if is_zoned(values):
        distinct = np.empty(len(distinct), values.dtype)
        distinct[places] = values
    return Categories(places, _as_levels(distinct))


def hashed_categories(array: Any) -> Categories:
    """Code a chunked Arrow array. Its levels are sorted there, many times faster than in Python."""
    import pyarrow.compute as pc

    coded = array.dictionary_encode().combine_chunks()
    order = pc.sort_indices(coded.dictionary).to_numpy()
    ranks = np.full(len(order) + 1, MISSING, np.int32)
    ranks[order] = np.arange(len(order))
    codes = coded.indices.fill_null(MISSING) if coded.null_count else coded.indices
    levels = coded.dictionary.take(order).to_numpy(zero_copy_only=False).tolist()
    return Categories(ranks.take(codes.to_numpy()), levels)


def _as_levels(distinct: np.ndarray) -> list[Any]:
    if is_zoned(distinct):
        return zoned_texts(distinct)
    if distinct.dtype.kind == "M":
        return list(map(_spelling, clock_texts(distinct)))
    if distinct.dtype.kind == "m":
        distinct = distinct / np.timedelta64(1, "D")
    if distinct.dtype.kind != "f":
        return distinct.tolist()
    # Through text, a float32's 0.1 is the 0.1 of other storages.
    exact = distinct if distinct.itemsize == 8 else distinct.astype(str).astype(float)
    return [int(x) if x.is_integer() and abs(x) < _LARGEST_EXACT else x for x in exact.tolist()]


def _spelling(level: Any) -> Hashable:
    """Return one text for all the ways in which storages write a value: 3, 3.0 and " 3"."""
    if isinstance(level, tuple):
        return tuple(map(_spelling, level))
    text = str(level)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")
    text = text.strip().strip("\ufeff\u200b")
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    if moment := _MOMENT.fullmatch(text):
        return moment[1] if moment[2] == "00:00:00" else f"{moment[1]} {moment[2]}"
    if moment := _ZONED.fullmatch(text):
        with suppress(ValueError, OverflowError):  # An instant, whichever zone it is written in.
            instant = datetime.fromisoformat(text).astimezone(UTC).replace(microsecond=0)
            return instant, (moment[1] or "").rstrip("0.")
    return text.lower() if text.lower() in ("true", "false") else text


def number_in(level: Any) -> float | None:
    """Return the number that a level is or spells, if any."""
    try:
        return float(level)
    except (TypeError, ValueError, OverflowError):
        return None


def are_numbers(levels: Sequence[Any]) -> bool:
    """Tell whether all levels are numbers, and not merely spell them."""
    return all(isinstance(level, Number | np.bool_) for level in levels)


def level_name(level: Any) -> str:
    """Write a level as the name of a coefficient has it."""
    return ":".join(map(str, level)) if isinstance(level, tuple) else str(level)


@dataclass(frozen=True)
class Levels:
    """A coding with one dummy for each of ``values``, of which a term may omit the baseline's."""

    values: tuple[Any, ...]
    baseline: int = 0

    def __getstate__(self) -> dict[str, Any]:
        return {"values": self.values, "baseline": self.baseline}

    def positions(self, values: Values) -> Integers:
        """Return each row's position among the levels, or else `MISSING` or `UNSEEN`."""
        column = as_categories(values)
        levels, table = self.__dict__.get("_last_match", (None, None))
        if levels is not column.levels:
            table = self.matched(column.levels)
            self.__dict__["_last_match"] = column.levels, table
        return column.mapped(table, MISSING)

    def matched(self, levels: Sequence[Any]) -> Integers:
        """Return the position of each of some other levels, or `UNSEEN`.

        A level matches an equal one or, failing that, the only one that another storage would
        write for it.
        """
        if len(levels) == len(self.values) and all(map(is_, levels, self.values)):
            return np.arange(len(levels), dtype=np.int32)  # They were learned from this column.
        find = self._by_value.get
        table = np.array([find(level, UNSEEN) for level in levels], np.int32)
        for k in np.flatnonzero(table == UNSEEN).tolist():
            table[k] = self._by_spelling.get(_spelling(levels[k]), UNSEEN)
            if table[k] == UNSEEN:
                position = self._by_number.get(number_in(levels[k]), UNSEEN)
                # As texts, "07" and "7" are different codes.
                if position >= 0 and (
                    are_numbers([levels[k]]) or are_numbers([self.values[position]])
                ):
                    table[k] = position
        return table

    @cached_property
    def _by_value(self) -> dict[Any, int]:
        return dict(zip(self.values, range(len(self.values)), strict=True))

    @cached_property
    def _by_spelling(self) -> dict[Any, int]:
        return self._unambiguous(_spelling)

    @cached_property
    def _by_number(self) -> dict[Any, int]:
        return self._unambiguous(number_in) | {None: UNSEEN}

    def _unambiguous(self, key: Callable[[Any], Hashable]) -> dict[Any, int]:
        index: dict[Any, int] = {}
        for position, name in enumerate(map(key, self.values)):
            index[name] = UNSEEN if name in index else position
        return index


@dataclass(frozen=True)
class LevelsSeen:
    """A summary of a categorical column. Each piece has the levels that occur as its rows.

    Attributes
    ----------
    occurring, weighted : list of Categories
        The levels of any rows, and of rows that have a positive weight.
    """

    occurring: list[Categories]
    weighted: list[Categories]

    @classmethod
    def of(cls, column: Categories, has_weight: Flags | None) -> LevelsSeen:
        occurring = _distinct([column])
        weighted = occurring if has_weight is None else _distinct([column[has_weight]])
        return cls([occurring], [weighted])

    def __add__(self, other: LevelsSeen) -> LevelsSeen:
        return LevelsSeen(
            _compacted(self.occurring + other.occurring), _compacted(self.weighted + other.weighted)
        )


def _distinct(pieces: Sequence[Categories]) -> Categories:
    column: Any = joined(pieces)
    occurs = np.zeros(len(column.levels), bool)
    occurs[column.codes] = True
    return Categories(np.flatnonzero(occurs), column.levels, column.is_declared)


def _compacted(pieces: list[Categories]) -> list[Categories]:
    """Merge only when the first piece is outweighed, so that all merges take linear time."""
    is_due = sum(len(piece.levels) for piece in pieces[1:]) >= len(pieces[0].levels)
    return [_distinct(pieces)] if is_due else pieces


def _present(pieces: Sequence[Categories]) -> tuple[list[Any], bool]:
    column = _distinct(pieces)
    occurs = np.zeros(len(column.levels), bool)
    occurs[column.codes] = True
    return list(compress(column.levels, occurs.tolist())), column.is_declared


@dataclass(frozen=True)
class FindLevels:
    """The recipe for `Levels`: those that occur, in their declared order or else sorted.

    The baseline is the first level that has any weight, unless the user chose one. With
    ``needs_weight``, a level that has none is left out.
    """

    baseline: Any = None
    order: tuple[Any, ...] | None = None
    needs_weight: bool = False

    def summarise(self, values: Values, has_weight: Flags | None) -> LevelsSeen:
        return LevelsSeen.of(as_categories(values), has_weight)

    def finish(self, seen: LevelsSeen, name: str) -> Levels:
        found, is_declared = _present(seen.weighted if self.needs_weight else seen.occurring)
        if self.order is not None:
            places = Levels(self.order).matched(found)
            if places.min() < 0:
                raise InputError(
                    f"{name} has the level {found[places.argmin()]!r}, which the formula's list "
                    "of levels lacks. Add it there."
                )
            found = [found[k] for k in np.argsort(places)]
        elif not is_declared:
            found = _sorted(found)
        levels = Levels(tuple(found))
        if self.baseline is None and len(_distinct(seen.weighted)) == len(found):
            return levels
        has_weight = set(_present(seen.weighted)[0])
        if self.baseline is None:
            return Levels(levels.values, next(k for k, x in enumerate(found) if x in has_weight))
        position = int(levels.matched([self.baseline])[0])
        if position < 0 or found[position] not in has_weight:
            choices = listed([repr(level) for level in found if level in has_weight], 8)
            raise InputError(
                f"The baseline {self.baseline!r} is not among the levels of {name} in the rows "
                f"that count. Those are {choices}."
            )
        return Levels(levels.values, position)


def _sorted(levels: list[Any]) -> list[Any]:
    """Sort levels, as text if they cannot be compared."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)
