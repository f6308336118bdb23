"""Choosing a few rows that keep a sample's rank."""

from typing import Any

import numpy as np
from scipy.linalg import qr

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, Metric
from rowsift.rows.blocks import BorderedWhitener

_LOST = 1e-13  # A leverage this small, in the directions not yet spanned, is rounding error.
_SOUND_PIVOT = 1e-3  # Of the first; smaller ones wait for a round with longer rows.


def spanning_rows(sample: Block, directions: Any, *priorities: Floats) -> Integers:
    """Pick as many independent rows of ``sample @ directions`` as its rank, greedily by volume.

    That product must be about orthonormal under the sample's weights. A priority multiplies the
    rows' squared lengths, and should have no ties. The next is used when it finds no more rows.
    """
    chosen: list[Integers] = [np.empty(0, np.intp)]
    if isinstance(directions, BorderedWhitener):
        chosen[0], directions = _one_for_each_level(sample, directions, priorities)
    waiting = list(priorities)
    while waiting and (n_left := directions.shape[1]):
        priority = waiting[0]
        lengths = sample.row_norms(Metric(directions))
        merit = np.where(lengths * sample.weights > _LOST, lengths * priority, 0.0)
        count = min(8 * n_left + 64, np.count_nonzero(merit))
        if not count:
            del waiting[0]
            continue
        # Pivoting on a short list is much cheaper. What it leaves, the next round finds.
        short = np.argpartition(-merit, count - 1)[:count]
        vectors = sample.take(short).matmul(directions) * np.sqrt(priority[short, None])
        turn, triangle, pivots = qr(vectors.T, pivoting=True, check_finite=False)
        heights = np.abs(triangle.diagonal())
        n_sound = np.count_nonzero(heights > _SOUND_PIVOT * heights[0])
        chosen.append(short[pivots[:n_sound]])
        directions = directions @ turn[:, n_sound:]
    return np.concatenate(chosen)


def _one_for_each_level(
    sample: Any, whitener: BorderedWhitener, priorities: tuple[Floats, ...]
) -> tuple[Integers, Floats]:
    """Pick a row of each level, and return the directions that those rows leave undetermined."""
    lengths = sample.row_norms(Metric(whitener))
    order = np.lexsort([-lengths * priority for priority in reversed(priorities)])
    codes, first = np.unique(sample.codes[order], return_index=True)
    chosen = order[first[codes >= 0]]
    of_levels = np.zeros((sample.n_dummies, len(whitener.within)))
    of_levels[codes[codes >= 0]] = -sample.take(chosen).border.matmul(whitener.within)
    return chosen, np.vstack([of_levels, whitener.within])
