"""Vectors that are scored against a table without being rows of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Flags, Floats
from rowsift.linalg import Basis
from rowsift.rows import Block, DenseBlock, RowFunction, RowSource
from rowsift.scores._sensitivity_exact import Scorer

_NOISE = 4e-13  # What computing a value from others may leave in it, relative to them.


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
        # A combination of rows misses a dependence by at most its length times what they miss.
        inherited = np.outer(_lengths(vectors @ basis.whitener), _misses(rows, basis))
        allowed = inherited + _NOISE * np.abs(queries) @ np.abs(basis.null)
        inside = np.asarray(np.all(np.abs(queries @ basis.null) <= allowed, axis=1))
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


def _misses(rows: RowSource, basis: Basis) -> Floats:
    """Bound the weighted norm of each column of ``A @ basis.null``, in a pass if there is one."""
    sizes = basis.column_norms @ np.abs(basis.null)
    if not sizes.any():
        return sizes
    null = np.divide(basis.null, sizes, out=np.zeros(basis.null.shape), where=sizes > 0)

    def squares(block: Block) -> tuple[Floats, float]:
        present = block.take(block.weights > 0)
        return present.weights @ present.matmul(null) ** 2, float(present.weights.sum())

    total, weight = rows.reduce(squares)
    return sizes * (_NOISE + 2 * np.sqrt(total / weight * basis.total_weight))
