"""Summaries of a numeric column that merge with ``+``, so that any batches give the whole."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import Floats, Integers

_MOST_DISTINCT = 1 << 20  # 16 MB. A tally that may be approximate is thinned beyond that,
_THINNED = 1 << 17  # to this many values: few enough that it is seldom thinned again.
_LANCZOS_VALUES = 1 << 16  # Lanczos keeps a vector of this length for each degree.


@dataclass(frozen=True)
class Moments:
    """The count, the mean and the sum of squared deviations."""

    count: int
    mean: float
    squares: float

    @classmethod
    def of(cls, x: Floats) -> Moments:
        mean = float(x.mean()) if len(x) else 0.0
        return cls(len(x), mean, float(np.square(x - mean).sum()))

    def __add__(self, other: Moments) -> Moments:
        """Merge after Chan, Golub and LeVeque (1979), which a large mean does not spoil."""
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + step * self.count * share * step
        return Moments(count, self.mean + step * share, squares)


@dataclass(frozen=True)
class Tally:
    """The distinct values and how often each occurs.

    Attributes
    ----------
    pieces : list
        Pairs of ascending values and their counts.
    may_thin : bool
        Whether to bound the memory by counting some values as the next one that is kept.
    slack : int
        By how much a rank can be too low for that reason.
    """

    pieces: list[tuple[Floats, Integers]]
    may_thin: bool = False
    slack: int = 0

    @classmethod
    def of(cls, x: Floats, may_thin: bool = False) -> Tally:
        return cls([np.unique(x, return_counts=True)], may_thin)

    def __add__(self, other: Tally) -> Tally:
        both = Tally(self.pieces + other.pieces, self.may_thin, self.slack + other.slack)
        sizes = [len(values) for values, _ in both.pieces]
        if sum(sizes[1:]) < sizes[0]:  # Merging only now and then takes linear time in all.
            return both
        values, counts = both.merged
        if not self.may_thin or len(values) <= _MOST_DISTINCT:
            return Tally([both.merged], self.may_thin, both.slack)
        ranks = np.cumsum(counts)
        kept = np.unique(np.searchsorted(ranks, np.linspace(1, ranks[-1], _THINNED).round()))
        pooled = np.diff(ranks[kept], prepend=0)
        return Tally(
            [(values[kept], pooled)], True, both.slack + int((pooled - counts[kept]).max())
        )

    @cached_property
    def merged(self) -> tuple[Floats, Integers]:
        """All distinct values, ascending, and their counts."""
        if len(self.pieces) == 1:
            return self.pieces[0]
        values, counts = map(np.concatenate, zip(*self.pieces, strict=True))
        distinct, places = np.unique(values, return_inverse=True)
        return distinct, np.bincount(places, counts, len(distinct)).astype(np.int64)

    def quantiles(self, levels: Floats) -> Floats:
        """Interpolate between order statistics, as NumPy and R do. Exact if there is no slack."""
        values, counts = self.merged
        ranks = np.cumsum(counts)
        place = levels * (ranks[-1] - 1)
        low, high = (values[np.searchsorted(ranks, r + 1)] for r in (place // 1, np.ceil(place)))
        return low + place % 1 * (high - low)

    def brackets(self, levels: Floats) -> tuple[Floats, Floats]:
        """Return intervals that hold the order statistics behind these ascending quantiles."""
        values, counts = self.merged
        ranks = np.cumsum(counts)
        place = levels * (ranks[-1] - 1)
        below = np.maximum(np.searchsorted(ranks + self.slack, place // 1 + 1) - 1, 0)
        return values[below], values[np.searchsorted(ranks, np.ceil(place) + 1)]


@dataclass(frozen=True)
class Quadrature:
    """At most ``size`` weighted nodes that have the column's moments up to ``2 * size - 1``.

    That is its Gaussian quadrature rule (Golub and Welsch 1969), and so has the column's
    orthogonal polynomials of degree below ``size``.
    """

    nodes: Floats
    weights: Floats
    size: int

    @classmethod
    def of(cls, x: Floats, size: int) -> Quadrature:
        rule = cls(x[:0], x[:0], size)
        for first in range(0, len(x), _LANCZOS_VALUES):
            part = x[first : first + _LANCZOS_VALUES]
            rule += cls(part, np.ones(len(part)), size)
        return rule

    def __add__(self, other: Quadrature) -> Quadrature:
        nodes, places = np.unique(np.append(self.nodes, other.nodes), return_inverse=True)
        both_weights = np.append(self.weights, other.weights)
        weights = np.bincount(places, both_weights, len(nodes)).astype(np.float64)
        both = Quadrature(nodes, weights, self.size)
        if len(nodes) <= self.size:
            return both
        shifts, norms = both.recurrence()
        jacobi = np.diag(shifts - shifts[0]) + np.diag(norms, -1)
        nodes, vectors = np.linalg.eigh(jacobi)
        return Quadrature(nodes + shifts[0], weights.sum() * vectors[0] ** 2, self.size)

    def recurrence(self) -> tuple[Floats, Floats]:
        """Return the diagonal and the subdiagonal of the Jacobi matrix, by Lanczos' method."""
        shares = self.weights / self.weights.sum()
        mean = shares @ self.nodes
        x, vectors, norms = self.nodes - mean, np.empty((self.size, len(shares))), []
        vectors[0] = np.sqrt(shares)
        for k in range(1, self.size):
            vector = x * vectors[k - 1]
            for _ in range(2):  # Twice is enough for orthogonality to rounding.
                vector -= (vectors[:k] @ vector) @ vectors[:k]
            norms.append(np.linalg.norm(vector))
            vectors[k] = vector / norms[-1]
        return mean + vectors**2 @ x, np.array(norms)
