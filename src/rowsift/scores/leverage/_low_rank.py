"""Leverage with respect to a rank: Algorithms 4 and 5 of Drineas et al. (2012), and exactly.

Every method finds orthonormal directions in the row space, and then takes the best approximation
of that rank within them. Nothing of length n is stored, and no d x d matrix when d is large.
"""

import math

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from rowsift._typing import Floats
from rowsift.rows import Block, Metric, RowSource, require_finite

_DIRECT = 1500  # Up to this many rows or columns, factoring beats iterating.
_DIRECT_ENTRIES = 1 << 25
_TRUSTED = 1e-5  # A Gram matrix resolves eigenvalues down to this share of its largest.
_NEGLIGIBLE = 1e-13  # Below this share of the largest, a singular value is rounding error.


def low_rank_metric(
    rows: RowSource, rank: int, directions: int | None, steps: int, rng: np.random.Generator
) -> tuple[RowSource, Metric]:
    """Return rows, and the metric in which their weighted squared norms are the scores.

    That many random ``directions`` take ``steps`` steps of subspace iteration; None is exact.
    """
    rows, size = _moderated(rows)
    if directions is None:
        span = _leading_span(rows, rank, size)
    else:
        span = rng.standard_normal((rows.n_columns, directions))
        for _ in range(steps):
            span = _orthonormal(_gram_times(rows, span))
    return rows, Metric(_best_within(rows, span, rank))


def iteration_plan(shape: tuple[int, int], rank: int, eps: float, norm: str) -> tuple[int, int]:
    """Return the number of random directions and of products with ``A.T @ A``."""
    if norm == "frobenius":
        return rank + max(math.ceil(rank / eps) + 1, 10), 3
    # Equation 16, with the 1/2 moved out of its denominator and eps in place of eps/10.
    half = max(rank, 10)
    start = 1 + math.sqrt(half / (half - 1)) + math.e * math.sqrt(2 * (min(shape) - rank) / half)
    return rank + half, 1 + math.ceil(math.log(start) / (2 * math.log1p(eps)) - 0.5)


def iteration_pays(shape: tuple[int, int], directions: int, steps: int) -> bool:
    """Tell whether subspace iteration should be faster than the exact scores."""
    return min(shape) > _DIRECT or 4 * steps * directions < min(shape)


def _moderated(rows: RowSource) -> tuple[RowSource, float]:
    """Refuse NaN and scale the matrix if its squares would overflow; bound its weighted entries."""

    def peaks(block: Block) -> Floats:
        present = block.weights > 0
        everywhere = np.abs(block.stored_range()).max()
        if present.all() or not np.isfinite(everywhere):
            return np.array([everywhere, block.weights.max()])
        used = np.abs(block.take(present).stored_range()).max() if present.any() else 0.0
        return np.array([used, block.weights.max()])

    entry, weight = rows.reduce(peaks, np.maximum).tolist()
    if not math.isfinite(entry):
        require_finite(rows)
    if entry == 0 or (1e-30 < entry < 1e30 and 1e-60 < weight < 1e60):
        return rows, entry * math.sqrt(weight)
    scale = np.full(rows.n_columns, math.ldexp(1.0, min(-math.frexp(entry)[1], 1000)))
    shift = np.zeros(rows.n_columns)
    return rows.transformed(
        lambda block: block.rescaled(scale, shift).replace(weights=block.weights / weight)
    ), entry * scale[0]


def _gram_times(rows: RowSource, span: Floats) -> Floats:
    def add_to(block: Block, total: Floats) -> None:
        total += block.rmatmul(block.matmul(span) * block.weights[:, None])

    return rows.accumulate(add_to, span.shape)


def _orthonormal(columns: Floats) -> Floats:
    return np.ascontiguousarray(linalg.qr(columns, mode="economic", check_finite=False)[0])


def _best_within(rows: RowSource, span: Floats, rank: int) -> Floats:
    """Return the map from rows to the leading left singular vectors of ``A @ span``."""

    def triangle(matrix: Floats) -> Floats:
        return np.asarray(np.linalg.qr(matrix, mode="r"))

    upper = rows.reduce(
        lambda block: triangle(block.matmul(span) * np.sqrt(block.weights)[:, None]),
        lambda left, right: triangle(np.vstack([left, right])),
    )
    _, values, right = np.linalg.svd(upper, full_matrices=False)
    count = int(np.sum(values[:rank] > _NEGLIGIBLE * values[0]))
    return span @ (right[:count].T / values[:count]) if count else np.zeros((len(span), 1))


def _leading_span(rows: RowSource, rank: int, size: float) -> Floats:
    """Return orthonormal directions among which are the leading right singular vectors."""
    n_rows, width = rows.n_rows, rows.n_columns
    if size == 0:
        return np.eye(width, 1)
    if n_rows < width and n_rows <= _DIRECT and n_rows * width <= _DIRECT_ENTRIES:
        return _orthonormal(rows.collect(lambda block: block.take(block.weights > 0)).to_dense().T)
    if width > max(_DIRECT, 4 * rank):
        return _lanczos_span(rows, rank, size)
    gram = rows.reduce(lambda block: block.gram(block.weights))
    values, vectors = np.linalg.eigh(gram)
    if values[-rank] > _TRUSTED * values[-1]:
        return np.ascontiguousarray(vectors[:, -rank:])
    return np.eye(width)


def _lanczos_span(rows: RowSource, rank: int, size: float) -> Floats:
    """Run ARPACK on ``A.T @ A``, and again on what is left until nothing larger remains.

    One run can miss a copy of a repeated eigenvalue, and cannot resolve the very small ones.
    """
    width, starts = rows.n_columns, np.random.default_rng(0)
    span, found = np.empty((width, 0)), np.empty(0)

    def remainder(vector: Floats) -> Floats:
        inside = vector - span @ (vector @ span)
        image = rows.reduce(lambda block: block.rmatvec(block.matvec(inside) * block.weights))
        # ARPACK's tolerance turns absolute for small eigenvalues, so they are scaled up.
        return (image - span @ (image @ span)) * (1e30 / size**2)

    operator = LinearOperator((width, width), matvec=remainder, dtype=float)
    while (start := remainder(starts.standard_normal(width))).any():
        if len(found):
            needed = np.sort(found)[-rank] if len(found) >= rank else 0.0
            largest = eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0]
            if largest <= max(needed * (1 + 1e-9), _NEGLIGIBLE**2 * found.max()):
                break
        values, vectors = eigsh(operator, max(rank - len(found), 1), v0=start, tol=1e-13)
        trusted = values >= _TRUSTED * values.max()
        span = _orthonormal(np.hstack([span, vectors[:, trusted]]))
        found = np.concatenate([found, values[trusted]])
    return span if len(found) else np.eye(width, 1)
