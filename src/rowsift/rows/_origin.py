"""The way back from the rows in use to the table as the user gave it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Integers
from rowsift.design import Batch, Categories, Factor, are_numbers, inputs_of
from rowsift.rows._loader import Loader
from rowsift.rows._source import Excerpt
from rowsift.rows.storage import Storage, positions_among_all


@dataclass(frozen=True)
class TableOrigin:
    """An `Origin` in any storage. ``has_left_side`` tells that a formula gives the response."""

    storage: Storage
    loader: Loader
    dropped: Integers
    has_left_side: bool

    def positions(self, numbers: Integers) -> Integers:
        return positions_among_all(numbers, self.dropped) if len(self.dropped) else numbers

    def aligned(self, values: Any) -> Any:
        return self.storage.spread(values, self.dropped) if len(self.dropped) else values

    def excerpt(self, numbers: Integers) -> Excerpt:
        design, vectors = self.loader.design, dict(self.loader.vectors)
        factors = list(design.factors) if design else []
        if self.has_left_side:
            factors.append(vectors.pop("y"))
        apart = [vectors.get("y"), vectors.get("offset")]
        names = list(inputs_of([*factors, *filter(None, apart)]))
        positions = self.positions(np.asarray(numbers, np.int64))
        batch, X = self.storage.excerpt(positions, names, list(inputs_of(factors)), design)
        return Excerpt(X, *(factor and _as_given(factor, batch) for factor in apart))


def _as_given(factor: Factor, batch: Batch) -> Any:
    values = batch.columns[factor.column]
    if not isinstance(values, Categories):
        return values
    labels = np.array(values.levels)[values.codes]
    # An array would lose the order, and with it which class is the positive one.
    if values.is_declared and not factor.levels and _is_reversed_pair(values.levels):
        import pyarrow as pa

        return pa.DictionaryArray.from_arrays(values.codes, values.levels, ordered=True)
    if not (values.is_declared and factor.levels) or _is_sorted(factor.levels):
        return labels
    import polars as pl

    texts = list(map(str, factor.levels))
    return pl.Series(factor.name, texts, pl.Enum(texts)).gather(factor.coding.positions(values))


def _is_reversed_pair(levels: Sequence[Any]) -> bool:
    return len(levels) == 2 and are_numbers(levels) and levels[0] > levels[1]


def _is_sorted(labels: tuple[Any, ...]) -> bool:
    return list(labels) == sorted(labels, key=str)
