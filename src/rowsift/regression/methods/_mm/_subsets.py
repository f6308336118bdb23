"""Fast-S (Salibian-Barrera and Yohai 2006) on a small dense matrix, for many starts at once."""

import numpy as np

from rowsift._typing import Floats
from rowsift.regression.methods._mm._scale import slack

# With 40% bad rows, one of these subsets is clean 99 times in 100 for up to 9 columns. Beyond that
# the halves of the data take over.
_SUBSETS = 500
_SKEWED_DIRECTIONS = 8  # Along which the rows are cut in halves.
_FIRST_STEPS, _MORE_STEPS = 2, 20  # Of reweighting: for all candidates, and for the best of them.
_PROMISING, _FINALISTS = 16, 4  # How many candidates go on after each.
_CHEAP_ENTRIES = 50_000  # A tiny table has many local optima, and can afford more candidates.
_SCALE_STEPS = 6  # They bring a scale near enough to rank by.
_ENTRIES = 4_000_000  # Of the weighted copies of the matrix that are held at once.
_PIVOT = 1e-7  # Of the size of its terms: a smaller pivot would make a subset singular.
_SAME = 0.25  # Scales, within which two planes lie on most rows if they are one optimum.
_LEAST_SCALE = 1e-13  # The response is about 1 in size.


def best_planes(
    X: Floats, y: Floats, weights: Floats, share: float, rng: np.random.Generator
) -> Floats:
    """Return a few different local S-estimates as rows, the best first.

    X and y are robustly centred and scaled. ``share`` is the target over the weights' sum, 1.
    """
    n_subsets = min(_SUBSETS, max(_ENTRIES // X.size, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        halves = _weighted_fits(X, y, weights * _halves(np.column_stack([X, y]), weights))
        planes = np.vstack([halves, _through_random_rows(X, y, weights, n_subsets, rng)])
        residuals = y - planes @ X.T
        scales = np.median(np.abs(residuals), axis=1) + _LEAST_SCALE
        n_promising = max(_PROMISING, _CHEAP_ENTRIES // X.size)
        for n_steps, n_kept in (_FIRST_STEPS, n_promising), (_MORE_STEPS, n_promising):
            for _ in range(n_steps):
                scales = _rescaled(residuals, weights, share, scales, 1)
                reweights = weights * slack(residuals, scales[:, None]) ** 2
                planes += _weighted_fits(X, residuals, reweights)
                residuals = y - planes @ X.T
            scales = _rescaled(residuals, weights, share, scales, _SCALE_STEPS)
            kept = np.argsort(scales)[:n_kept]
            planes, residuals, scales = planes[kept], residuals[kept], scales[kept]
        return planes[_different(residuals, scales)]


def _rescaled(
    residuals: Floats, weights: Floats, share: float, scales: Floats, n_steps: int
) -> Floats:
    for _ in range(n_steps):
        room = slack(residuals, scales[:, None])
        totals = np.maximum(1 - (room * room * room) @ weights, 0.0)
        scales = np.maximum(scales * np.sqrt(totals / share), _LEAST_SCALE)
    return scales


def _different(residuals: Floats, scales: Floats) -> list[int]:
    """Return the first few candidates that are not near an earlier one."""
    kept: list[int] = []
    left = np.arange(len(scales))
    while len(left) and len(kept) < _FINALISTS:
        first, left = left[0], left[1:]
        kept.append(first)
        is_far = np.abs(residuals[left] - residuals[first]) > _SAME * scales[first]
        left = left[is_far.mean(axis=1) > 0.1]
    return kept


def _weighted_fits(X: Floats, responses: Floats, weights: Floats) -> Floats:
    """Solve least squares for each row of weights, with a trace of ridge against singularity."""
    grams, height = np.empty((len(weights), X.shape[1], X.shape[1])), max(_ENTRIES // X.size, 1)
    columns = np.ascontiguousarray(X.T)
    for first in range(0, len(weights), height):
        some = slice(first, first + height)
        grams[some] = (weights[some, None] * columns) @ X
    diagonals = np.einsum("kii->ki", grams)
    diagonals += 1e-12 * diagonals + 1e-30
    solved = np.linalg.solve(grams, ((weights * responses) @ X)[..., None])
    return solved[..., 0].astype(np.float64)


def _halves(points: Floats, weights: Floats) -> Floats:
    """Mark sets of half the rows, one of which a cluster of outliers is likely to miss.

    They are the rows nearest to the centre, and each side of the directions in which the rows are
    most skewed, among the columns and the principal axes (after Peña and Yohai 1999).
    """
    norms = np.linalg.norm(points, axis=1)
    signs = points / np.maximum(norms, 1e-300)[:, None]
    axes = np.linalg.eigh((signs.T * weights) @ signs)[1]
    along = np.vstack([points.T, (points @ axes).T])
    low, middle, high = np.quantile(along, [0.1, 0.5, 0.9], axis=1)
    skew = np.abs(high + low - 2 * middle) / np.maximum(high - low, 1e-300)
    chosen = np.argsort(-skew)[:_SKEWED_DIRECTIONS]
    sides = along[chosen] - middle[chosen, None]
    return np.vstack([norms <= np.median(norms), sides <= 0, sides >= 0])


def _through_random_rows(
    X: Floats, y: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Return planes through as many random rows as there are columns.

    This is Gaussian elimination that passes over any row which would make the subset singular
    (Koller and Stahel 2017). A column that has no other row keeps the coefficient 0.
    """
    n_rows, width = X.shape
    planes, free = np.zeros((count, width)), np.tile(np.eye(width), (count, 1, 1))
    for column, rows in enumerate(rng.choice(n_rows, (width, count), p=weights)):
        move = free[:, column]  # It leaves the plane where it is at the rows so far.
        terms = X[rows] * move
        is_usable = np.abs(terms.sum(axis=1)) > _PIVOT * np.abs(terms).sum(axis=1)
        if len(stuck := np.flatnonzero(~is_usable)):
            usable = np.abs(move[stuck] @ X.T) > _PIVOT * (np.abs(move[stuck]) @ np.abs(X.T))
            odds = usable * weights / rng.exponential(size=usable.shape)
            rows[stuck], is_usable[stuck] = odds.argmax(axis=1), usable.any(axis=1)
        x = X[rows]
        move = move / np.where(is_usable, (x * move).sum(axis=1), np.inf)[:, None]
        planes += move * (y[rows] - (x * planes).sum(axis=1))[:, None]
        later = free[:, column + 1 :]
        later -= (later @ x[..., None]) * move[:, None]
    return planes
