"""The largest values of a pass, in memory that does not grow with the table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats, Integers


@dataclass(frozen=True)
class Largest:
    """The ``count`` largest positive values so far, with any labels. ``+`` merges two."""

    count: int
    parts: tuple[tuple[Floats, Integers | None], ...]

    @classmethod
    def of(cls, count: int, values: Floats, labels: Integers | None = None) -> Largest:
        if len(values) > count and labels is None:
            values = np.partition(values, -count)[-count:].copy()
        elif len(values) > count and labels is not None:
            places = np.argpartition(values, -count)[-count:]
            values, labels = values[places], labels[places]
        positive = np.flatnonzero(values > 0)
        return cls(count, ((values[positive], None if labels is None else labels[positive]),))

    def __add__(self, other: Largest) -> Largest:
        merged = Largest(self.count, self.parts + other.parts)
        # Selecting only now and then keeps the whole cost linear.
        is_long = sum(len(values) for values, _ in merged.parts) > 3 * self.count
        return merged._selected() if is_long else merged

    def _selected(self) -> Largest:
        values, labels = zip(*self.parts, strict=True)
        joined = None if labels[0] is None else np.concatenate(labels)
        return Largest.of(self.count, np.concatenate(values), joined)

    def descending(self) -> tuple[Floats, Integers]:
        """Return the values and their labels."""
        values, labels = self._selected().parts[0]
        assert labels is not None
        order = np.argsort(-values)
        return values[order], labels[order]

    def sums(self) -> Floats:
        """Return the most that k values can sum to, for k from 1 to ``count``."""
        values = np.sort(self._selected().parts[0][0])[::-1]
        return np.cumsum(np.pad(values, (0, self.count - len(values))))
