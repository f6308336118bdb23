"""Reading the largest rows of a matrix back from its CountSketches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rowsift._typing import Floats, Integers
from rowsift.linalg import Cholesky, SparseSigns

CHUNK = 1 << 11  # Rows that are hashed at a time.
_MAX_ROUNDS = 10  # Of subspace pursuit; it stops sooner once it stalls.
_SHORTLIST = 8  # Rows whose buckets are compared, for each that is chosen.
_FALSE_ROW = 0.01  # The probability, in the Gaussian case, that noise passes for any row.
_STALLED = 0.98  # A round that leaves this share of the residual has found nothing new.
_MARGIN = 1.6  # Over the Gaussian bound on a false row, which fitting many at once exceeds.
_ROUNDING = 1e-14  # Of a squared norm, where the matrix has orthonormal columns.
# Rounding leaves about 1e-16 of a deleted row in each of its buckets, and with the same signs, so
# that it looks like a row. This share of the churn allows for many changes to one entry.
_RESIDUE = 1e-13
_BUCKETS_PER_ROW = 8  # With fewer, fitting the rows jointly gets unstable.


@dataclass(frozen=True)
class Recovery:
    """The rows that stand out from the noise of a sketch, largest first.

    Attributes
    ----------
    indices, vectors : ndarray
        Their numbers and their estimated values.
    rest : ndarray
        The Gram matrix of all other rows.
    noise : float
        What the other rows add, on average, to an estimate's squared norm.
    resolution : float
        The squared norm below which a row cannot be told from noise, or from what rounding left of
        deleted rows.
    is_complete : bool
        Whether all other rows are zero, to rounding.
    """

    indices: Integers
    vectors: Floats
    rest: Floats
    noise: float
    resolution: float
    is_complete: bool


class _Residual:
    """``sketch @ factor`` less the best fit of some rows. Stored, it would rival the sketch."""

    def __init__(
        self, signs: SparseSigns, sketch: Floats, factor: Floats, indices: Integers
    ) -> None:
        self.sketch, self.factor, self.indices = sketch, factor, indices
        columns = signs.columns(indices)
        # Rows seldom share a bucket, so this is nearly the identity. The shift covers exact twins.
        normal = columns.T @ columns + 1e-12 * sparse.eye_array(len(indices))
        self.vectors = splu(normal.tocsc()).solve(columns.T @ sketch @ factor)
        self._columns = columns

    def at(self, positions: Integers | slice) -> Floats:
        values = self.sketch[positions] @ self.factor
        values -= self._columns[positions] @ self.vectors
        return values

    def sizes(self) -> Floats:
        return np.concatenate([squared_norms(self.at(part)) for part in pieces(self.sketch)])

    def gram(self) -> Floats:
        total = np.zeros((self.factor.shape[1],) * 2)
        for values in map(self.at, pieces(self.sketch)):
            total += values.T @ values
        return total


def pieces(table: Floats) -> Iterator[slice]:
    """Cut a table into a few parts, so that no copy of it is more than a small share."""
    height = len(table) // 16 + 1
    return (slice(first, first + height) for first in range(0, len(table), height))


def recover(
    signs: SparseSigns, sketch: Floats, churn: Floats, factor: Floats, n_rows: int
) -> Recovery:
    """Find the large rows of ``A @ factor`` from the sketch ``signs @ A`` by subspace pursuit.

    Each round adds the rows whose buckets are all full, fits them jointly, and keeps the largest
    (Dai and Milenkovic 2009). Subtracting those uncovers smaller rows that share their buckets.
    ``churn`` has the sum of the squares of all that was ever added to each of the sketch's columns.
    """
    rounding = max(_ROUNDING, float(np.sum((_RESIDUE * np.sqrt(churn)[:, None] * factor) ** 2)))
    capacity, without = signs.buckets // _BUCKETS_PER_ROW, partial(_Residual, signs, sketch, factor)
    residual, energy = without(np.empty(0, np.int64)), np.inf
    for _ in range(_MAX_ROUNDS):
        indices = np.union1d(residual.indices, _suspects(signs, residual, n_rows, capacity))
        residual = without(indices[_largest(squared_norms(without(indices).vectors), capacity)])
        previous, energy = energy, float(residual.sizes().sum())
        if energy > _STALLED * previous or energy < rounding:
            break

    indices, vectors = residual.indices, residual.vectors
    # Fitting the largest of many empty rows takes more than their share out of the residual.
    covariance = residual.gram() / (signs.size - 2 * len(indices))
    # Laurent and Massart (2000) bound the largest of n_rows Gaussian errors with this covariance.
    spectrum, surprise = np.linalg.eigvalsh(covariance), math.log(n_rows / _FALSE_ROW)
    noise = float(spectrum.sum())
    largest_error = (
        noise + 2 * math.sqrt(surprise * (spectrum @ spectrum)) + 2 * surprise * spectrum[-1]
    )
    squares = squared_norms(vectors)
    crowded_out = 2 * squares.min() if len(indices) == capacity else 0.0
    resolution = float(max(_MARGIN * largest_error, crowded_out, rounding))
    clear = _largest(squares, int(np.sum(squares >= resolution)))
    rest = without(indices[clear]).gram()
    return Recovery(indices[clear], vectors[clear], rest, noise, resolution, resolution <= rounding)


@dataclass(frozen=True)
class HeavyRows:
    """The heavy rows, and the map from rows to an orthonormal basis that they help to refine."""

    factor: Floats
    indices: Integers
    scores: Floats
    resolution: float

    @classmethod
    def of(
        cls, signs: SparseSigns, sketch: Floats, churn: Floats, factor: Floats, n_rows: int
    ) -> HeavyRows:
        if not factor.shape[1]:
            return cls(factor, np.empty(0, np.int64), np.empty(0), 0.0)
        found = recover(signs, sketch, churn, factor, n_rows)
        # Collisions between heavy rows are the largest error in the sketch, and can now be undone.
        # The other rows are only sketched, so their part is enlarged against the inversion bias.
        rest = found.rest / (1 - found.rest.trace() / signs.size)
        refined = Cholesky(found.vectors.T @ found.vectors + rest).whitener()
        scores = np.minimum(squared_norms(found.vectors @ refined) - found.noise, 1.0)
        order = np.argsort(-scores, kind="stable")
        return cls(factor @ refined, found.indices[order], scores[order], found.resolution)


def squared_norms(vectors: Floats) -> Floats:
    """Return the squared norm of each row."""
    return np.einsum("ij,ij->i", vectors, vectors)


def _largest(values: Floats, count: int) -> Integers:
    return np.argsort(-values, kind="stable")[:count]


def _suspects(signs: SparseSigns, residual: _Residual, n_rows: int, count: int) -> Integers:
    """Return the rows that best explain the residual: by bucket sizes, then by agreement."""
    sizes = residual.sizes()
    indices: Integers = np.empty(0, np.int64)
    levels, bar = np.empty(0), 0.0
    for first in range(0, n_rows, CHUNK):
        index = np.arange(first, min(first + CHUNK, n_rows))
        # The second smallest, since another row may have cancelled this one in a bucket.
        level = np.sort(sizes[signs.entries(index)[0]], axis=1)[:, 1]
        above = level > bar
        indices, levels = np.append(indices, index[above]), np.append(levels, level[above])
        if len(indices) > 2 * _SHORTLIST * count:
            best = _largest(levels, _SHORTLIST * count)
            indices, levels, bar = indices[best], levels[best], levels[best[-1]]
    indices = indices[_largest(levels, _SHORTLIST * count)]
    agreement, pairs = np.empty(len(indices)), np.triu_indices(signs.depth, 1)
    for part in pieces(agreement):
        targets, values = signs.entries(indices[part])
        copies = residual.at(targets.ravel()).reshape(*targets.shape, -1) / values[:, :, None]
        products = copies @ copies.transpose(0, 2, 1)
        agreement[part] = np.median(products[:, *pairs], axis=1)
    return indices[_largest(agreement, count)]
