"""Reading the largest rows of a matrix back from its CountSketches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rowsift._typing import Floats, Integers
from rowsift.linalg import Cholesky
from rowsift.linalg._sketches import SparseSigns

CHUNK = 1 << 13
_MAX_ROUNDS = 10
_MARGIN = 1.6  # Over the Gaussian bound on a false row, which fitting many at once exceeds.
_ROUNDING = 1e-14  # Of a squared norm, where the matrix has orthonormal columns.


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
        The squared norm below which a row cannot be told from noise.
    """

    indices: Integers
    vectors: Floats
    rest: Floats
    noise: float
    resolution: float

    @property
    def is_complete(self) -> bool:
        """Whether all other rows are zero."""
        return self.resolution <= _ROUNDING


def recover(signs: SparseSigns, sketch: Floats, n_rows: int) -> Recovery:
    """Find the large rows of ``U`` from ``signs @ U`` by subspace pursuit.

    Each round adds the rows whose buckets are all full, fits them jointly, and keeps the largest
    (Dai and Milenkovic 2009). Subtracting those uncovers smaller rows that share their buckets.
    """
    capacity = signs.buckets // 8
    indices: Integers = np.empty(0, np.int64)
    residual, energy = sketch, np.inf
    for _ in range(_MAX_ROUNDS):
        indices = np.union1d(indices, _suspects(signs, residual, n_rows, capacity))
        vectors = _fitted(signs, sketch, indices)
        indices = indices[_largest(squared_norms(vectors), capacity)]
        vectors = _fitted(signs, sketch, indices)
        residual = sketch - signs.columns(indices) @ vectors
        previous, energy = energy, float(np.vdot(residual, residual))
        if energy > 0.98 * previous or energy < _ROUNDING:
            break

    # Fitting the largest of many empty rows takes more than their share out of the residual.
    covariance = residual.T @ residual / (signs.size - 2 * len(indices))
    # Laurent and Massart (2000) bound the largest of n_rows Gaussian errors with this covariance.
    spectrum, surprise = np.linalg.eigvalsh(covariance), math.log(100 * n_rows)
    noise = float(spectrum.sum())
    ghost = noise + 2 * math.sqrt(surprise * (spectrum @ spectrum)) + 2 * surprise * spectrum[-1]
    squares = squared_norms(vectors)
    crowded_out = 2 * squares.min() if len(indices) == capacity else 0.0
    resolution = float(max(_MARGIN * ghost, crowded_out, _ROUNDING))
    clear = _largest(squares, int(np.sum(squares >= resolution)))
    indices, vectors = indices[clear], vectors[clear]
    residual = sketch - signs.columns(indices) @ vectors
    return Recovery(indices, vectors, residual.T @ residual, noise, resolution)


@dataclass(frozen=True)
class HeavyRows:
    """The heavy rows, and the map from rows to an orthonormal basis that they help to refine."""

    factor: Floats
    indices: Integers
    scores: Floats
    resolution: float

    @classmethod
    def of(cls, signs: SparseSigns, sketch: Floats, factor: Floats, n_rows: int) -> HeavyRows:
        if not factor.shape[1]:
            return cls(factor, np.empty(0, np.int64), np.empty(0), 0.0)
        found = recover(signs, sketch @ factor, n_rows)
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


def _suspects(signs: SparseSigns, residual: Floats, n_rows: int, count: int) -> Integers:
    """Return the rows that best explain the residual: by bucket sizes, then by agreement."""
    sizes = squared_norms(residual)
    indices: Integers = np.empty(0, np.int64)
    levels, bar = np.empty(0), 0.0
    for first in range(0, n_rows, CHUNK):
        index = np.arange(first, min(first + CHUNK, n_rows))
        # The second smallest, since another row may have cancelled this one in a bucket.
        level = np.sort(sizes[signs.entries(index)[0]], axis=1)[:, 1]
        above = level > bar
        indices, levels = np.append(indices, index[above]), np.append(levels, level[above])
        if len(indices) > 16 * count:
            best = _largest(levels, 8 * count)
            indices, levels, bar = indices[best], levels[best], levels[best[-1]]
    indices = indices[_largest(levels, 8 * count)]
    agreement, pairs = np.empty(len(indices)), np.triu_indices(signs.depth, 1)
    for first in range(0, len(indices), count):
        targets, values = signs.entries(indices[first : first + count])
        copies = residual[targets] / values[:, :, None]
        products = copies @ copies.transpose(0, 2, 1)
        agreement[first : first + count] = np.median(products[:, *pairs], axis=1)
    return indices[_largest(agreement, count)]


def _fitted(signs: SparseSigns, sketch: Floats, indices: Integers) -> Floats:
    """Return the values of these rows that explain the sketch best."""
    columns = signs.columns(indices)
    # Rows seldom share a bucket, so this is nearly the identity. The shift covers exact twins.
    normal = columns.T @ columns + 1e-12 * sparse.eye_array(len(indices))
    return splu(normal.tocsc()).solve(columns.T @ sketch)
