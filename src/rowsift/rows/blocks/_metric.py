"""The small matrix behind a row score."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import LANES
from rowsift.rows.blocks._bordered import BorderedWhitener, dense


class Metric:
    """The squared norm ``|a @ factor|^2`` of rows ``a``, prepared once for many blocks.

    An upper triangular factor costs half as much as a full one. So does a ``rough`` metric,
    which lets wide dense blocks multiply in single precision; its factor must be well scaled.
    A `LevelBlock` also takes a `BorderedWhitener` for the factor.
    """

    def __init__(self, factor: Any, *, rough: bool = False) -> None:
        bordered = isinstance(factor, BorderedWhitener)
        self.factor: Any = factor if bordered else np.ascontiguousarray(factor, dtype=np.float64)
        self.single = self.factor.astype(np.float32) if rough and not bordered else None

    @cached_property
    def within(self) -> Metric:
        """For a bordered factor: the metric of the border's deviations from the levels' means."""
        return Metric(self.factor.within)

    @cached_property
    def level_norms(self) -> Floats:
        """For a bordered factor: what each level adds to a row's squared norm."""
        return self.factor.scales**2

    @cached_property
    def dense_means(self) -> Floats:
        """For a bordered factor: the levels' means, as an array."""
        return np.ascontiguousarray(dense(self.factor.means))

    @cached_property
    def sparse_means(self) -> Any:
        """For a bordered factor: the levels' means, compressed by rows."""
        from scipy import sparse

        return sparse.csr_array(self.factor.means).sorted_indices()

    @cached_property
    def square(self) -> Floats:
        """The matrix of the quadratic form."""
        return self.factor @ self.factor.T

    @cached_property
    def packed_panels(self) -> tuple[Floats, Integers]:
        """Groups of eight columns, each contiguous, and the rows in which each is nonzero."""
        heights = np.arange(1, len(self.factor) + 1)[:, None]
        reach = np.max(heights * (self.factor != 0), axis=0, initial=1).tolist()
        # The odd group goes first, where a triangular factor is shallowest.
        stops = range(len(reach), 0, -LANES)
        groups = [slice(max(stop - LANES, 0), stop) for stop in stops]
        packed = np.zeros((len(groups), len(self.factor), LANES))
        for target, group in zip(packed, groups, strict=True):
            target[:, : group.stop - group.start] = self.factor[:, group]
        depths = np.array([max(reach[group]) for group in groups], dtype=np.int64)
        return packed.reshape(len(groups), len(self.factor) * LANES), depths
