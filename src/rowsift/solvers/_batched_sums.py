"""One pass of the batched solver: values, gradients and Hessians at many points at once.

Rows are scaled to unit length in the frame and carry their Lewis weights, so that one smoothing
radius suits all of them. Below p = 2, ``|r|`` is smoothed to ``sqrt(r² + radius²)``.
"""

from typing import NamedTuple

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, DenseBlock, Metric, add
from rowsift.rows._compile import COLUMNS, FLOAT, MATRIX, OFFSETS, OUT_MATRIX, VECTOR, kernel
from rowsift.rows._sparse import SparseBlock

#: The current point and the two before it.
DEPTH = 3
_TILE_ENTRIES = 1 << 15  # Rows times points; a tile's arrays stay in the second-level cache.
_TILE_POINTS = 64
_WIDEST_FOR_PAIRS = 40


class Sums(NamedTuple):
    """Sums over the rows, with one entry for each point along the first axis.

    Attributes
    ----------
    smoothed : ndarray
        The smoothed objective.
    primal : ndarray
        At least the true objective, and equal to it at p = 1 and above 2.
    dual : ndarray
        The sum of residual times slope, which is at least the slopes' q-th power sum.
    stiffness : ndarray
        The derivative of ``smoothed`` in the squared radius, over p/2.
    gradient, hessian : ndarray
        Of ``smoothed / p``, in the frame.
    """

    smoothed: Floats
    primal: Floats
    dual: Floats
    stiffness: Floats
    gradient: Floats
    hessian: Floats


@kernel(MATRIX, MATRIX, MATRIX, VECTOR, VECTOR, MATRIX, FLOAT, OUT_MATRIX, OUT_MATRIX, OUT_MATRIX)
def _row_terms(
    now: Floats,
    last: Floats,
    first: Floats,
    scales: Floats,
    weights: Floats,
    squared_radii: Floats,
    p: float,
    slopes: Floats,
    curvatures: Floats,
    totals: Floats,
) -> None:
    """Turn residuals (rows by points) into slopes and curvatures, and add up the scalar sums.

    A primal-dual method would store a dual value for every row and point. Here it is rebuilt from
    the residuals at the two earlier points, so that nothing of length n outlives the pass.
    """
    count = now.shape[1]
    inverse, power = np.empty(count), np.empty(count)
    for i in range(len(now)):
        scale, weight = scales[i], weights[i]
        if p > 2:
            for k in range(count):
                power[k] = abs(now[i, k] * scale)
            if p != 3:
                for k in range(count):
                    power[k] = power[k] ** (p - 2)
            for k in range(count):
                r, factor = now[i, k] * scale, weight * power[k]
                slopes[i, k] = factor * r * scale
                curvatures[i, k] = (p - 1) * factor * scale * scale
                totals[0, k] += factor * r * r
            continue
        for k in range(count):
            r = now[i, k] * scale
            power[k] = inverse[k] = 1 / np.sqrt(r * r + squared_radii[0, k])
        if p == 1.5:
            for k in range(count):
                power[k] = np.sqrt(inverse[k])
        elif p != 1:
            for k in range(count):
                power[k] = inverse[k] ** (2 - p)
        for k in range(count if len(squared_radii) > 1 else 0):
            r, r1, r2 = now[i, k] * scale, last[i, k] * scale, first[i, k] * scale
            inverse1 = 1 / np.sqrt(r1 * r1 + squared_radii[1, k])
            inverse2 = 1 / np.sqrt(r2 * r2 + squared_radii[2, k])
            dual = min(max((r1 - (r2 * inverse2) ** 2 * (r1 - r2)) * inverse2, -1.0), 1.0)
            dual = min(max((r - dual * r1 * inverse1 * (r - r1)) * inverse1, -1.0), 1.0)
            bend = 1 - (2 - p) * dual * r * inverse[k]
            curvatures[i, k] = weight * power[k] * bend * scale * scale
        for k in range(count):
            r, factor = now[i, k] * scale, weight * power[k]
            slopes[i, k] = factor * r * scale
            totals[0, k] += factor * r * r
            totals[1, k] += factor
        for k in range(count):
            r = now[i, k] * scale
            totals[2, k] += weight * power[k] * abs(r) * (r * r + squared_radii[0, k]) * inverse[k]


@kernel(VECTOR, COLUMNS, OFFSETS, MATRIX, OUT_MATRIX)
def _sparse_pairs(
    data: Floats, columns: Integers, starts: Integers, weights: Floats, out: Floats
) -> None:
    """Add each column of weights' Gram matrix, as a packed lower triangle, to a column of out."""
    for i in range(len(weights)):
        for left in range(starts[i], starts[i + 1]):
            column = np.int64(columns[left])
            for right in range(starts[i], left + 1):
                pair = np.uint64(column * (column + 1) // 2 + columns[right])
                product = data[left] * data[right]
                for k in range(weights.shape[1]):
                    out[pair, k] += product * weights[i, k]


class _Tile:
    """A few rows, prepared to meet many points."""

    def __init__(self, block: Block, lengths: Floats, p: float, n_points: int) -> None:
        self.block, self.p = block, p
        self.scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        self.weights = block.weights * lengths**p
        self.values = block.stored()
        self.pairs = None
        width = block.n_columns
        if isinstance(block, DenseBlock) and width <= min(n_points / 2, _WIDEST_FOR_PAIRS):
            left, right = np.tril_indices(width)
            columns = block.values.T.copy()
            self.pairs = columns[left] * columns[right]

    def sums(self, points: Floats, squared_radii: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the scalar sums, gradients and packed Hessians, with a column for each point."""
        now = last = first = self.values @ points[0]
        curved = len(points) > 1
        if curved and self.p <= 2:
            last, first = self.values @ points[1], self.values @ points[2]
        slopes, curvatures = np.empty_like(now), np.empty_like(now)
        totals = np.zeros((3, now.shape[1]))
        rows = self.scales, self.weights
        _row_terms(now, last, first, *rows, squared_radii, self.p, slopes, curvatures, totals)
        return totals, self.values.T @ slopes, self._grams(curvatures) if curved else totals[:0]

    def _grams(self, weights: Floats) -> Floats:
        block, width = self.block, self.block.n_columns
        if self.pairs is not None:
            return self.pairs @ weights
        if isinstance(block, SparseBlock) and weights.shape[1] >= 4:
            packed = np.zeros((width * (width + 1) // 2, weights.shape[1]))
            _sparse_pairs(block.data, block.columns, block.starts, weights, packed)
            return packed
        lower = np.tri(width, dtype=bool)
        columns = np.maximum(weights.T, 0.0, order="C")
        return np.array([block.gram(column)[lower] for column in columns]).T


def packed_sums(
    block: Block, metric: Metric, p: float, whiten_rows: bool, points: Floats, radii: Floats
) -> tuple[Floats, ...]:
    """Sum over one block, for `unpacked`.

    ``points`` (DEPTH x points x d) are in the frame if ``whiten_rows``, else in the block's own
    coordinates; ``radii`` is DEPTH x points. With a depth of 1 no Hessians are formed.
    """
    count, width = points.shape[1:]
    groups = [
        (
            np.ascontiguousarray(points[:, at : at + _TILE_POINTS].transpose(0, 2, 1)),
            np.ascontiguousarray(radii[:, at : at + _TILE_POINTS] ** 2),
        )
        for at in range(0, count, _TILE_POINTS)
    ]
    height = _TILE_ENTRIES // min(count, _TILE_POINTS)
    if isinstance(block, SparseBlock) or width > _WIDEST_FOR_PAIRS:
        height *= 4  # Each call costs more here.
    total: tuple[Floats, ...] = ()
    with np.errstate(over="ignore", invalid="ignore"):  # A wild trial point is rejected later.
        for start in range(0, block.n_rows, height):
            part = block.take(np.arange(start, min(start + height, block.n_rows)))
            lengths = np.sqrt(np.where(part.weights > 0, part.row_norms(metric), 0.0))
            if whiten_rows:
                part = DenseBlock(part.matmul(metric.factor)).replace(weights=part.weights)
            tile = _Tile(part, lengths, p, count if len(points) > 1 else 0)
            pieces = zip(*(tile.sums(*group) for group in groups), strict=True)
            sums = tuple(np.hstack(piece) for piece in pieces)
            total = add(total, sums) if total else sums
    return total


def unpacked(packed: tuple[Floats, ...], p: float, radii: Floats, frame: Floats | None) -> Sums:
    """Finish the merged results of `packed_sums`; ``frame`` is None if the rows were whitened."""
    (dual, stiffness, absolute), gradient, triangles = packed
    hessian = triangles.T
    if len(triangles):
        left, right = np.tril_indices(len(gradient))
        position = np.empty((len(gradient), len(gradient)), dtype=np.intp)
        position[left, right] = position[right, left] = np.arange(len(left))
        hessian = hessian.take(position, axis=1)
        hessian = hessian if frame is None else frame.T @ hessian @ frame
    gradient = gradient.T if frame is None else gradient.T @ frame
    padding = radii**2 * stiffness
    # Two bounds on |r|^p that need no further power: |r| ρ^(p-1), and a tangent in ρ².
    primal = dual if p > 2 else np.minimum(absolute, dual + (1 - p / 2) * padding)
    return Sums(dual + padding, primal, dual, stiffness, gradient, hessian)
