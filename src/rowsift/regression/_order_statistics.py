"""Weighted quantiles: of an array, of a row function without storing its values, and as windows."""

import numpy as np
from scipy import special

from rowsift._typing import Floats
from rowsift.rows import Block, RowFunction, RowSource

_Z = 1.96  # Of a 95% interval.
_MARGIN = 1 + 1e-6  # Far above rounding error, and far below the gap between two rows.


def weighted_quantile(values: Floats, weights: Floats, level: float, total: float = 0.0) -> float:
    """Return a quantile as for repeated values: the mean of two where the level falls between.

    ``total`` is the weight against which rounding is judged, if these are only some of the values.
    """
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    wanted, fuzz = level * cumulative[-1], 1e-12 * (total or cumulative[-1])
    places = np.searchsorted(cumulative, [wanted - fuzz, wanted + fuzz])
    return float(values[order[np.minimum(places, len(values) - 1)]].mean())


def weighted_median(
    rows: RowSource, function: RowFunction, total_weight: float, guess: float, margin: float
) -> float:
    """Return the weighted median, in one pass if it lies within the margin of the guess."""
    low, high = guess - margin, guess + margin
    while True:

        def bracket(block: Block, low: float = low, high: float = high) -> tuple[float, list, list]:
            values = function(block)
            inside = np.flatnonzero((values >= low) & (values <= high) & (block.weights > 0))
            return float(block.weights @ (values < low)), [values[inside]], [block.weights[inside]]

        below, *parts = rows.reduce(bracket)
        values, weights = map(np.concatenate, parts)
        wanted, inside, fuzz = total_weight / 2 - below, weights.sum(), 1e-11 * total_weight
        if fuzz < wanted < inside - fuzz:
            return weighted_quantile(values, weights, wanted / inside, total_weight)
        margin = max(8 * margin, 1e-3 * abs(guess)) or np.inf
        low, high = (low - margin, high) if wanted <= fuzz else (low, high + margin)


def hall_sheather_share(level: float, n_rows: float) -> float:
    """Return the share of the rows, on each side of a quantile, from which to estimate a density.

    It is Hall and Sheather's (1988) bandwidth for 95% intervals.
    """
    score = special.ndtri(level)
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    return float(np.cbrt(_Z**2 * 1.5 * density**2 / (2 * score**2 + 1) / n_rows))


def window_holding(sizes: Floats, weights: Floats, share: float) -> float:
    """Return a bound on that share of the sizes, clear of the last, where rounding would decide."""
    return _MARGIN * weighted_quantile(sizes, weights, min(share, 1.0))
