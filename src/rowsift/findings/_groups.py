"""Rows that lie far from all others together, which leverage can miss.

The bulk of the table is found by the concentration steps of Rousseeuw and Van Driessen (1999), from
a single start at the medians, on a sample. In place of their cut-off, which marks the whole tail
of any skewed column, rows count as apart only beyond an empty gap.
"""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.files import slices
from rowsift.findings._features import features_of
from rowsift.findings._trials import uniform_sample
from rowsift.findings._vectors import Vector, ascending, true_rows
from rowsift.rows import Block, RowSource

_SAMPLE_ROWS = 5000
_MOST_COLUMNS = 100
_ROWS_PER_COLUMN = 10
_BULK = 0.7
_STEPS = 20
_FARTHEST = 1e100  # Squares must not overflow.
_GAP = 3.0  # The nearest row that is apart is this many times as far out as the next.


def rows_apart(rows: RowSource, rng: np.random.Generator) -> Integers:
    """Return the rows beyond a gap in the numeric columns."""
    none = np.empty(0, np.int64)
    numeric = [feature.span.start for feature in features_of(rows) if feature.is_number]
    if not 0 < len(numeric) <= _MOST_COLUMNS:
        return none
    selection = (np.arange(rows.n_columns)[:, None] == numeric).astype(float)
    sample = uniform_sample(rows, _SAMPLE_ROWS, rng)
    values = sample.matmul(selection)[sample.weights > 0]
    if len(values) < _ROWS_PER_COLUMN * len(numeric):
        return none
    medians = np.median(values, axis=0)
    spreads = np.median(np.abs(values - medians), axis=0)
    if not spreads.any():
        return none
    scales = np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0)

    def scaled(points: Floats) -> Floats:
        return np.clip((points - medians) * scales, -_FARTHEST, _FARTHEST)

    centre, whitener = _bulk(scaled(values))

    def distance(block: Block) -> Floats:
        points = (scaled(block.matmul(selection)) - centre) @ whitener
        return np.where(block.weights > 0, np.linalg.norm(points, axis=1), np.nan)

    distances = rows.per_row(distance)
    edge = _first_gap(*ascending(distances))
    return none if edge is None else true_rows(distances > edge)


def _first_gap(ordered: Vector, count: int) -> float | None:
    """Return the last distance before the first gap outside the bulk."""
    for rows, _ in slices(ordered):
        outer = ordered[max(rows.start, int(_BULK * count) - 1) : rows.stop + 1]
        gaps = np.flatnonzero((outer[1:] > _GAP * outer[:-1]) & (outer[:-1] > 0))
        if len(gaps):
            return float(outer[gaps[0]])
    return None


def _bulk(points: Floats) -> tuple[Floats, Floats]:
    """Return the centre of the most compact rows, and a whitener of the directions they span."""
    centre, whitener = np.zeros(points.shape[1]), np.eye(points.shape[1])
    for _ in range(_STEPS):
        distances = np.linalg.norm((points - centre) @ whitener, axis=1)
        kept = points[np.argsort(distances, kind="stable")[: int(_BULK * len(points))]]
        centre = kept.mean(axis=0)
        variances, axes = np.linalg.eigh((kept - centre).T @ (kept - centre) / len(kept))
        is_spanned = variances > 1e-10 * variances[-1]
        whitener = axes[:, is_spanned] / np.sqrt(variances[is_spanned])
    return centre, whitener
