"""Starts for the S-estimate of a sample, after the M-S method of Maronna and Yohai (2000).

Random subsets with a row for each rare category would never be free of outliers, and a dummy has no
outlying values. So subsets search only the continuous columns, and an ℓ1 fit finds the rest.
"""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import Cholesky
from rowsift.regression._order_statistics import weighted_quantile
from rowsift.regression.methods._mm._scale import Estimate
from rowsift.regression.methods._mm._subsets import best_planes
from rowsift.rows import Block, as_block
from rowsift.rows.blocks import dense

_RARE = 0.1  # A column is rare if less of the weight than this is away from its usual value.
_ROWS, _ROWS_PER_COLUMN = 400, 10  # On which subsets are ranked.
_FAR = 4.0  # Median deviations, beyond which a rare column's value costs its row weight.
# Reweighting by 1/|r| tends to the ℓ1 fit. Then 1/r² moves it onto the nearest crowd of rows.
_POWERS = (1,) * 20 + (2,) * 4
_SETTLED = 0.02  # Of the median residual: a start needs no more.


def starts(block: Block, intercept: bool, share: float, rng: np.random.Generator) -> list[Estimate]:
    """Return a few fits of a sample, the most promising first, each with a rough scale.

    ``share`` is the target of the scale's equation, over the total weight.
    """
    block = block.take(np.arange(block.n_rows))  # The copy stores its intercept.
    weights = block.weights / block.weights.sum()
    searched, X, trust = _searched_columns(block, weights)
    others = np.delete(np.arange(block.n_columns), searched)
    rest = _Rest(block.recombined(others, np.empty((block.n_columns, 0))), weights * trust)
    found = []
    for slopes, predictions in _planes(rest, X, block.y, weights, intercept, share, rng):
        # Medians by category do not add up, so categories are fitted anew to the plane's slopes.
        target = block.y if len(others) > intercept else predictions
        coef = np.empty(block.n_columns)
        coef[searched], coef[others] = slopes, rest.fit(target - X @ slopes)[0]
        found.append(Estimate(coef, _spread(block.y - block.matvec(coef), weights)))
    return found


class _Rest:
    """The columns that are not searched."""

    def __init__(self, block: Block, weights: Floats) -> None:
        self.block, self.weights = block, weights

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """Fit some values roughly but robustly; return the coefficients and the residuals."""
        block, coef = self.block, np.zeros(self.block.n_columns)
        if not block.n_columns:
            return coef, values
        residuals = values - weighted_quantile(values, self.weights, 0.5)
        is_settled = False
        for power in _POWERS:
            if power == 1 and is_settled:
                continue
            sizes = np.abs(residuals)
            unit = _spread(sizes, self.weights)
            reweights = self.weights / np.clip(sizes / unit, 0.1 * power**2, 1e12) ** power
            coef = Cholesky(block.gram(reweights)).solve(block.rmatvec(reweights * values))
            before, residuals = residuals, values - block.matvec(coef)
            is_settled = np.abs(residuals - before).max() < _SETTLED * unit
        return coef, residuals


def _planes(
    rest: _Rest,
    X: Floats,
    y: Floats,
    weights: Floats,
    intercept: bool,
    share: float,
    rng: np.random.Generator,
) -> list[tuple[Floats, Floats]]:
    """Take the other columns out of X and y, and search. Return slopes and their predictions."""
    points = np.column_stack([rest.fit(values)[1] for values in (*X.T, y)])
    units = np.array([_spread(column, weights) for column in points.T])
    points = np.column_stack([np.ones((len(y), int(intercept))), points / units])
    if points.shape[1] == 1:
        return [(np.empty(0), y)]
    some, size = points, _ROWS + _ROWS_PER_COLUMN * X.shape[1]
    if len(points) > size:
        # One random start and even steps draw each row nearly as often as its weight says.
        marks = (rng.random() + np.arange(size)) / size
        some, weights = points[np.cumsum(weights)[:-1].searchsorted(marks)], np.full(size, 1 / size)
    planes = best_planes(some[:, :-1], some[:, -1], weights, share, rng)
    slopes = planes[:, int(intercept) :] * units[-1] / units[:-1]
    residuals = (points[:, -1] - planes @ points[:, :-1].T) * units[-1]
    return list(zip(slopes, y - residuals, strict=True))


def _searched_columns(block: Block, weights: Floats) -> tuple[Integers, Floats, Floats]:
    """Return the columns to search, their values, and how far the others' values trust each row."""
    stored, trust = block.stored(), np.ones(block.n_rows)
    present = as_block((stored != 0).astype(np.float64)).rmatvec(weights)
    least, greatest = block.stored_range()
    sums = as_block(abs(stored)).rmatvec(weights)
    # A rare dummy is known by its sums, so that thousands of them are never made dense.
    is_dummy = np.isclose(sums, present * (greatest - least), rtol=1e-9, atol=0)
    columns = stored if isinstance(stored, np.ndarray) else stored.tocsc()
    continuous = []
    for column in np.flatnonzero((least < greatest) & ~(is_dummy & (present < _RARE))):
        values = dense(columns[:, [column]]).ravel()
        is_unusual = values != weighted_quantile(values, weights, 0.5)
        unusual = values[is_unusual]
        if weights @ is_unusual >= _RARE:
            is_binary = ((values == least[column]) | (values == greatest[column])).all()
            continuous += [] if is_binary else [column]
        elif np.ptp(unusual) > 0:  # As a rare category's own slope.
            sizes = np.abs(unusual - np.median(unusual))
            limit = _FAR * _spread(sizes, weights[is_unusual])
            trust[is_unusual] *= (limit / np.maximum(sizes, limit)) ** 2
    searched = np.array(continuous, np.int64)
    return searched, dense(columns[:, searched]), trust


def _spread(values: Floats, weights: Floats) -> float:
    """Return the median size of those centred values that are not zero."""
    sizes, weights = np.abs(values[values != 0]), weights[values != 0]
    return weighted_quantile(sizes, weights, 0.5) if len(sizes) else 1.0
