"""The way back from the rows in use to the table as the user gave it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rowsift._typing import Integers
from rowsift.design import Batch, Categories, Factor, inputs_of
from rowsift.rows._loader import Loader
from rowsift.rows._source import Excerpt
from rowsift.rows.storage import Storage, positions_among_all, with_order


@dataclass(frozen=True)
class TableOrigin:
    """An `Origin` in any storage. ``has_left_side`` tells that a formula gives the response."""

    storage: Storage
    loader: Loader
    dropped: Integers
    has_left_side: bool

    def positions(self, numbers: Integers) -> Integers:
        return positions_among_all(numbers, self.dropped)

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
    if not values.is_declared:
        return labels
    return with_order(labels, factor.levels or values.levels, factor.name)
