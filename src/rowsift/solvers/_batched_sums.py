"""One pass of the batched solver: values, gradients and Hessians at many points at once.

Rows are scaled to unit length in the frame and carry their Lewis weights, so that one smoothing
radius suits all of them. Below p = 2, ``|r|`` is smoothed to ``sqrt(r² + radius²)``.
"""

from typing import NamedTuple

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import FLOAT, MATRIX, OUT_MATRIX, VECTOR, kernel
from rowsift.rows import Block, DenseBlock, ManyVectors, RowFunction, add, batch_height, tiles

#: The current point and the two before it.
DEPTH = 3
_TILE_POINTS = 64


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
    working_weights : ndarray
        The derivative of ``smoothed`` in the squared radius, over p/2.
    gradient, hessian : ndarray
        Of ``smoothed / p``, in the frame.
    """

    smoothed: Floats
    primal: Floats
    dual: Floats
    working_weights: Floats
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
    """Turn residuals (points by rows) into slopes and curvatures, and write the scalar sums.

    A primal-dual method would store a dual value for every row and point. Here it is rebuilt from
    the residuals at the two earlier points, so that nothing of length n outlives the pass.
    """
    count = now.shape[1]
    inverse, power = np.ones(count), np.empty(count)
    for k in range(len(now)):
        squared = squared_radii[0, k]
        if p > 2:
            for i in range(count):
                power[i] = abs(now[k, i] * scales[i])
            for i in range(count if p != 3 else 0):
                power[i] = power[i] ** (p - 2)
            for i in range(count):
                curvatures[k, i] = (p - 1) * weights[i] * power[i] * scales[i] ** 2
        else:
            for i in range(count):
                power[i] = inverse[i] = 1 / np.sqrt((now[k, i] * scales[i]) ** 2 + squared)
            for i in range(count if p == 1.5 else 0):
                power[i] = np.sqrt(inverse[i])
            for i in range(count if p != 1 and p != 1.5 else 0):
                power[i] = inverse[i] ** (2 - p)
        if p <= 2 and len(squared_radii) > 1:
            squared1, squared2 = squared_radii[1, k], squared_radii[2, k]
            for i in range(count):
                r, r1, r2 = now[k, i] * scales[i], last[k, i] * scales[i], first[k, i] * scales[i]
                inverse1, inverse2 = (
                    1 / np.sqrt(r1 * r1 + squared1),
                    1 / np.sqrt(r2 * r2 + squared2),
                )
                dual = min(max((r1 - (r2 * inverse2) ** 2 * (r1 - r2)) * inverse2, -1.0), 1.0)
                dual = min(max((r - dual * r1 * inverse1 * (r - r1)) * inverse1, -1.0), 1.0)
                curving = 1 - (2 - p) * dual * r * inverse[i]
                curvatures[k, i] = weights[i] * power[i] * curving * scales[i] ** 2
        moment = working_weights = absolute = 0.0
        for i in range(count):
            r, factor = now[k, i] * scales[i], weights[i] * power[i]
            slopes[k, i] = factor * r * scales[i]
            moment += factor * r * r
            working_weights += factor
            absolute += factor * abs(r) * (r * r + squared) * inverse[i]
        totals[k, 0], totals[k, 1], totals[k, 2] = moment, working_weights, absolute


class _Tile:
    """A few rows, prepared to meet many points."""

    def __init__(self, block: Block, lengths: Floats, p: float, n_hessians: int) -> None:
        self.rows, self.p = ManyVectors(block, n_hessians), p
        self.scales = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        self.weights = block.weights * lengths**p

    def sums(self, points: Floats, squared_radii: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the scalar sums, gradients and packed Hessians, with a row for each point."""
        now = last = first = self.rows.matvecs(points[0])
        curved = len(points) > 1
        if curved and self.p <= 2:
            last, first = self.rows.matvecs(points[1]), self.rows.matvecs(points[2])
        slopes, curvatures, totals = np.empty_like(now), np.empty_like(now), np.empty((len(now), 3))
        rows = self.scales, self.weights
        _row_terms(now, last, first, *rows, squared_radii, self.p, slopes, curvatures, totals)
        hessians = self.rows.grams(curvatures) if curved else totals[:, :0]
        return totals, self.rows.rmatvecs(slopes), hessians


def packed_sums(
    block: Block,
    lengths: RowFunction,
    p: float,
    whitener: Floats | None,
    points: Floats,
    radii: Floats,
) -> tuple[Floats, ...]:
    """Sum over one block, for `unpacked`.

    ``points`` (DEPTH x points x d) apply to the rows times the ``whitener``, if there is one.
    ``radii`` is DEPTH x points. With a depth of 1 no Hessians are formed.
    """
    depth, count, _ = points.shape
    groups = [
        (points[:, at : at + _TILE_POINTS], np.square(radii[:, at : at + _TILE_POINTS], order="C"))
        for at in range(0, count, _TILE_POINTS)
    ]
    height = batch_height(block, min(count, _TILE_POINTS))
    total: tuple[Floats, ...] = ()
    all_lengths = lengths(block)
    with np.errstate(
        over="ignore", invalid="ignore"
    ):  # A trial point that overflows is rejected later.
        for place, part in tiles(block, height):
            if whitener is not None:
                part = DenseBlock(part.matmul(whitener)).replace(weights=part.weights)
            tile = _Tile(part, all_lengths[place], p, count if depth > 1 else 0)
            pieces = zip(*(tile.sums(*group) for group in groups), strict=True)
            sums = tuple(np.vstack(piece) for piece in pieces)
            total = add(total, sums) if total else sums
    return total


def unpacked(packed: tuple[Floats, ...], p: float, radii: Floats, frame: Floats | None) -> Sums:
    """Finish the merged results of `packed_sums`; ``frame`` is None if the rows were whitened."""
    totals, gradient, hessian = packed
    dual, working_weights, absolute = totals.T
    if hessian.size:
        width = gradient.shape[1]
        left, right = np.tril_indices(width)
        position = np.empty((width, width), dtype=np.intp)
        position[left, right] = position[right, left] = np.arange(len(left))
        hessian = hessian.take(position, axis=1)
        hessian = hessian if frame is None else frame.T @ hessian @ frame
    gradient = gradient if frame is None else gradient @ frame
    padding = radii**2 * working_weights
    # Two bounds on |r|^p that need no further power: |r| ρ^(p-1), and a tangent in ρ².
    primal = dual if p > 2 else np.minimum(absolute, dual + (1 - p / 2) * padding)
    return Sums(dual + padding, primal, dual, working_weights, gradient, hessian)
