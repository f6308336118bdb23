"""A sharper ceiling on sensitivities below p = 2, from fourth moments.

The Lewis bound allows ``A x`` to sit on a few rows. In most tables no x does that, which the fourth
moments can prove: with rows of unit length weighed by their Lewis weights, and m_k the sum of
``|residual|^k``, Hölder's inequality gives ``m_p >= m_2^(2 - p/2) / m_4^(1 - p/2)``.
"""

from dataclasses import replace

import numpy as np

from rowsift._typing import Floats
from rowsift.rows import Block, RowSource, tiles
from rowsift.solvers import Frame

_WIDEST = 64  # The matrix of fourth moments has d⁴ / 4 entries.


def sharpening_cost(frame: Frame) -> float:
    """Return about how many rows could be screened in the time of `sharpened`."""
    rank = len(frame.metric.factor)
    if frame.p >= 2 or not 1 < rank <= _WIDEST:
        return np.inf
    return 0.03 * (rank * (rank + 1) / 2) ** 2 / (2 + rank / 8)


def sharpened(rows: RowSource, frame: Frame) -> Frame:
    """Make one pass, and return the frame with a ceiling that is no higher."""
    rank, p = len(frame.metric.factor), frame.p
    left, right = np.tril_indices(rank)
    # In these coordinates x xᵀ is a unit vector, and m_4 is a quadratic form in it.
    scale = np.where(left == right, 1.0, np.sqrt(2))

    def fourth_moments(block: Block) -> Floats:
        total = np.zeros((len(left), len(left)))
        for _, part in tiles(block, 1024):
            lengths = frame.lengths(part)
            roots = (part.weights * lengths**p) ** 0.25 / np.where(lengths > 0, lengths, 1.0)
            columns = (part.matmul(frame.metric.factor) * roots[:, None]).T.copy()
            pairs = columns[left] * columns[right]
            total += pairs @ pairs.T
        return total

    form = rows.reduce(fourth_moments) * np.outer(scale, scale)
    # Every x xᵀ has trace 1, which fixes its part along the identity, where the form is largest.
    identity, rest = (left == right) / rank, np.eye(len(left))
    rest -= rank * np.outer(identity, identity)
    free = 1 - 1 / rank
    largest = (
        identity @ form @ identity
        + 2 * np.sqrt(free) * np.linalg.norm(rest @ form @ identity)
        + free * np.linalg.eigvalsh(rest @ form @ rest)[-1]
    )
    least = frame.ceiling**-p  # Of m_2, which is what the Lewis ceiling rests on.
    ceiling = (largest ** (1 - p / 2) / least ** (2 - p / 2)) ** (1 / p)
    return replace(frame, ceiling=min(frame.ceiling, float(ceiling)))
