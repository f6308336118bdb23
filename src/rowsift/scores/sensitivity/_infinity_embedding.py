"""A few rows that keep ``|A x|_∞`` for every x, up to a factor near the root of the rank.

Take weights u on some rows that sum to 1, and ``M = Σ u_i a_i a_iᵀ``. If every row of the table has
``aᵀ M⁻¹ a <= κ``, then ``(a·x)² <= κ xᵀ M x <= κ max_i (a_i·x)²`` over the chosen rows. John's
ellipsoid has κ equal to the rank, and Khachiyan's iteration nears it with few rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import qr

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.rows import Block, Metric, RowSource, stack
from rowsift.scores.sensitivity._exact import top_rows

_ENOUGH = 1.5  # κ over the rank.
_POOL_ENOUGH = 1.2  # The same within the pool, which leaves room for the other rows.
_ADDED_PER_COLUMN = 16  # Rows that join the pool in a pass.


@dataclass(frozen=True)
class InfinityEmbedding:
    """Rows S of A with ``|S x|_∞ <= |A x|_∞ <= distortion * |S x|_∞``.

    A row with sample weight s counts as ``s^(1/p) a``.
    """

    subset: Block
    distortion: float


def embed_infinity(rows: RowSource, frame: Floats, p: float, start: Block) -> InfinityEmbedding:
    """Grow a pool from the rows ``start``, which span the table, until its ellipsoid holds all.

    ``frame`` maps rows to well conditioned coordinates.
    """
    rank, pool = len(frame), start
    while True:
        points = pool.matmul(frame) * pool.weights[:, None] ** (1 / p)
        shares = _design(points)
        whitener = Cholesky((points.T * shares) @ points).whitener()
        radii = partial(_squared_radii, metric=Metric(frame @ whitener), p=p)
        farthest, index = top_rows(rows, radii, _ADDED_PER_COLUMN * rank)
        outside = np.setdiff1d(index[farthest > _POOL_ENOUGH * rank], pool.index)
        if farthest[0] <= _ENOUGH * rank or not len(outside):
            return InfinityEmbedding(pool.take(shares > 0), float(np.sqrt(farthest[0])))
        pool = stack([pool, rows.take(outside)])


def _squared_radii(block: Block, metric: Metric, p: float) -> Floats:
    return np.where(block.weights > 0, block.row_norms(metric), 0.0) * block.weights ** (2 / p)


def _design(points: Floats) -> Floats:
    """Return sparse weights for a nearly least ellipsoid around the points."""
    rank = points.shape[1]
    shares = np.zeros(len(points))
    first = qr(points.T, mode="r", pivoting=True)[1][:rank]
    shares[first] = 1 / rank
    # In these coordinates the first ellipsoid is the unit ball, however the points are scaled.
    points = np.linalg.solve(points[first].T, points.T).T * np.sqrt(rank)
    inverse, radii = np.eye(rank), np.einsum("ij,ij->i", points, points)
    while (farthest := radii.max()) > _POOL_ENOUGH * rank:
        row = int(radii.argmax())
        step = (farthest / rank - 1) / (farthest - 1)
        shares *= 1 - step
        shares[row] += step
        solved = inverse @ points[row]
        gain = step / (1 - step + step * farthest)
        inverse = (inverse - gain * np.outer(solved, solved)) / (1 - step)
        radii = (radii - gain * (points @ solved) ** 2) / (1 - step)
    return shares
