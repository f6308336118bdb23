"""Sums by key, for any number of keys, that merge across blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats, Integers

_TABLE_PER_KEY = 8  # A table of every possible key beats a sort while it is at most this sparse.


def distinct(keys: Integers) -> tuple[Integers, Integers]:
    """Return the different keys in order, and each key's position among them. None is negative."""
    size = int(keys.max(initial=0)) + 1
    if size > _TABLE_PER_KEY * len(keys):
        return np.unique(keys, return_inverse=True)
    places = np.zeros(size, np.int64)
    places[keys] = 1
    found = np.flatnonzero(places)
    places[found] = np.arange(len(found))
    return found, places[keys]


@dataclass(frozen=True)
class Tally:
    """A row of sums for each key. Parts are merged once they outgrow the first, not every time."""

    parts: tuple[tuple[Integers, Floats], ...]

    @classmethod
    def of(cls, keys: Integers, sums: Floats) -> Tally:
        """Start from distinct keys in order."""
        return cls(((keys, sums),))

    def __add__(self, other: Tally) -> Tally:
        both = Tally(self.parts + other.parts)
        if len(both.parts) == 2 and np.array_equal(both.parts[0][0], both.parts[1][0]):
            return Tally.of(both.parts[0][0], both.parts[0][1] + both.parts[1][1])
        first, *rest = (len(keys) for keys, _ in both.parts)
        return Tally.of(*both.totals()) if sum(rest) > first else both

    def totals(self) -> tuple[Integers, Floats]:
        """Return the keys in order, and their sums."""
        if len(self.parts) == 1:
            return self.parts[0]
        keys, places = distinct(np.concatenate([keys for keys, _ in self.parts]))
        totals, start = np.zeros((len(keys), self.parts[0][1].shape[1])), 0
        for part_keys, sums in self.parts:
            totals[places[start : start + len(part_keys)]] += sums
            start += len(part_keys)
        return keys, totals
