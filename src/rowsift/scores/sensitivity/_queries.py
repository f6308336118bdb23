"""Vectors that are scored against a table without being rows of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats
from rowsift.linalg import Basis, in_row_space
from rowsift.rows import DenseBlock, RowFunction, RowSource
from rowsift.scores.sensitivity._exact import Scorer


@dataclass(frozen=True)
class Queries:
    """Queries in the coordinates of a basis.

    Attributes
    ----------
    inside : ndarray of bool
        Which of them lie in the table's row space. The other attributes describe only those.
    vectors : ndarray
    errors : ndarray
        Bounds on what rounding did to each entry, where offsets or other columns were taken out.
    """

    inside: Flags
    vectors: Floats
    errors: Floats

    @classmethod
    def of(cls, rows: RowSource, basis: Basis, queries: Floats) -> Queries:
        """Convert queries in the columns of ``rows``, which the basis was made from."""
        vectors = queries @ basis.to_original
        cancelled = np.abs(queries) @ np.abs(basis.to_original) - np.abs(vectors)
        inside = in_row_space(rows, basis, queries)
        return cls(inside, vectors[inside], 2 * EPSILON * np.abs(cancelled[inside]))

    def brackets(self, scorer: Scorer, bracket: RowFunction) -> Floats:
        """Apply ``bracket`` and allow for the errors; outside the row space all is infinite."""
        frame, factor = scorer.frame, scorer.frame.metric.factor
        peaks = np.abs(self.vectors @ factor).max(axis=1, initial=1e-300)[:, None]
        scales = np.where((peaks < 1e-100) | (peaks > 1e100), peaks, 1.0)  # Lengths get squared.
        norms = bracket(DenseBlock(self.vectors / scales)) ** (1 / frame.p) * scales
        norms += np.outer(frame.ceiling * _lengths(self.errors @ np.abs(factor)), [0, -1, 1])
        brackets = np.full((len(self.inside), 3), np.inf)
        brackets[self.inside] = scorer.powers(np.maximum(norms, 0.0))
        return brackets

    def solve(self, rows: RowSource, scorer: Scorer, rtol: float) -> Floats:
        """Return exact brackets against the basis's rows. Half of ``rtol`` is for the errors."""
        return self.brackets(scorer, lambda block: scorer.solve(rows, block.to_dense(), rtol / 2))


def _lengths(vectors: Floats) -> Floats:
    return np.hypot.reduce(vectors, axis=1, initial=0.0)
