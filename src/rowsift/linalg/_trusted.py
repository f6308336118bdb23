"""Which columns a Gram matrix can be trusted for, and how much rounding error a column holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rowsift._typing import EPSILON, Flags, Floats, Integers

_MAX_INFLATION = 1e6  # Of a trusted column's variance; rounding errors grow by this factor.
_STORED_NOISE = 4 * EPSILON  # Relative to a column's values: how exactly they can be stored.
_COMPUTED_NOISE = 2e-13  # Relative to its spread: what computing it from others may have left.
_SUBTRACTION_ERROR = 1e-9  # Of a square, after a projection: a few times inflation by epsilon.
_PANEL = 128  # Columns that are taken one by one between two matrix products.


def column_noise(sizes: Floats, spreads: Floats) -> Floats:
    """Bound the rounding error in columns of these norms, before and after centring."""
    return _STORED_NOISE * sizes + _COMPUTED_NOISE * spreads


@dataclass(frozen=True)
class Trusted:
    """The columns that a Gram matrix shows to be well apart, their whitener, and the others."""

    columns: Integers
    whitener: Floats
    others: Integers

    @classmethod
    def of(cls, gram: Floats, squares: Floats, noise: Floats | float = 0.0) -> Trusted:
        """Choose among the columns that are larger than their noise.

        ``squares`` is the diagonal as it was summed, before any levels were eliminated.
        """
        everything, usable = np.arange(len(gram)), np.sqrt(squares) > noise
        if not len(gram):
            return cls(everything, np.empty((0, 0)), everything)
        if usable.all():
            upper, failed = lapack.dpotrf(gram)
            whitener = upper if failed else lapack.dtrtri(upper)[0]
            if not failed and (squares @ whitener**2).max() <= _MAX_INFLATION:
                return cls(everything, whitener, everything[:0])
        columns, whitener = _in_order(gram, squares, usable)
        return cls(columns, whitener, np.setdiff1d(everything, columns))

    def solve(self, right: Floats) -> Floats:
        return self.whitener @ (self.whitener.T @ right)

    def residual_map(self, gram: Floats) -> Floats:
        """Return the matrix that maps rows to the other columns' residuals against the trusted."""
        mix = np.zeros((len(gram), len(self.others)))
        mix[self.columns] = -self.solve(gram[np.ix_(self.columns, self.others)])
        mix[self.others, np.arange(len(self.others))] = 1.0
        return mix

    def unexplained(self, gram: Floats, squares: Floats) -> Floats:
        """Bound the norms of the columns after the trusted ones, once those are projected out."""
        count = len(self.columns)
        explained = np.sum((self.whitener.T @ gram[:count, count:]) ** 2, axis=0)
        left = np.maximum(gram.diagonal()[count:] - explained, 0.0)
        return np.sqrt(left + _SUBTRACTION_ERROR * squares[count:])

    def resolution(self, squares: Floats, noise: Floats) -> float:
        """Return about the largest error of a leverage score, when every column is trusted."""
        inflation = float((squares @ self.whitener**2).sum())
        cancellation = float((noise / np.sqrt(squares)).max(initial=0.0)) / _COMPUTED_NOISE
        return 8 * EPSILON * (inflation + cancellation)


def _in_order(gram: Floats, squares: Floats, usable: Flags) -> tuple[Integers, Floats]:
    """Take each column that is well apart from those taken before it. Return them, whitened.

    The order makes the later of two aliased columns the one to go.
    """
    candidates, whitener = np.flatnonzero(usable), np.zeros(gram.shape)
    chosen = candidates[:0]
    for first in range(0, len(candidates), _PANEL):
        panel, count = candidates[first : first + _PANEL], len(chosen)
        known = whitener[:count, :count]
        overlap = known.T @ gram[np.ix_(chosen, panel)]
        projection = known @ overlap
        taken, within = _one_by_one(
            gram[np.ix_(panel, panel)] - overlap.T @ overlap,
            np.diag(squares[panel]) + projection.T * squares[chosen] @ projection,
        )
        new = slice(count, count + len(taken))
        whitener[:count, new], whitener[new, new] = -projection[:, taken] @ within, within
        chosen = np.append(chosen, panel[taken])
    return chosen, whitener[: len(chosen), : len(chosen)].copy()


def _one_by_one(gram: Floats, term_squares: Floats) -> tuple[list[int], Floats]:
    """Do so in one panel; the form ``term_squares`` sums the squared terms of a combination."""
    whitener = np.zeros(gram.shape)
    taken: list[int] = []
    for column in range(len(gram)):
        count, stop = len(taken), column + 1
        known = whitener[:stop, :count]  # A column that was not taken has a row of zeros.
        overlap = gram[column, :stop] @ known
        residual = -(known @ overlap)
        residual[column] = 1.0
        left = gram[column, column] - overlap @ overlap
        if residual @ term_squares[:stop, :stop] @ residual <= _MAX_INFLATION * left:
            whitener[:stop, count] = residual / np.sqrt(left)
            taken.append(column)
    return taken, whitener[taken, : len(taken)]
