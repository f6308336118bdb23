"""Symmetric systems. LAPACK is called directly, since these run in inner loops."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from rowsift._typing import EPSILON, Floats
from rowsift.rows.blocks import (
    BorderedGram,
    BorderedWhitener,
    UpdatedGram,
    as_block,
    dense,
    join,
    scaled_rows,
    split,
)

_FIRST_SHIFT = 8 * EPSILON  # Relative to the diagonal: about its rounding error.
_SHIFT_GROWTH = 30  # A dozen attempts then cover every shift up to the diagonal itself.
_LEAST_PADDING = 1e-280  # For a matrix of zeros; its reciprocal must not overflow.
_DENSE_ENTRIES = 1 << 22  # Of a scratch array, when many right sides are solved for in turn.


class Cholesky:
    """A positive semidefinite matrix, factored once and applied often.

    A matrix that is singular to rounding gets the least diagonal shift that lets it be factored,
    relative to each diagonal entry, and is marked as ``shifted``. A `BorderedGram` gets a factor
    with the same methods that is never dense in its levels.
    """

    def __new__(cls, matrix: Any = None) -> Cholesky:
        return object.__new__(_STRUCTURED.get(type(matrix), cls))

    def __init__(self, matrix: Any) -> None:
        self._lower, self.shifted = _factor(matrix, matrix.diagonal())

    def solve(self, right: Floats) -> Floats:
        """Return the solution for a vector or a matrix on the right."""
        return lapack.dpotrs(self._lower, right, lower=True)[0] if len(right) else right.copy()

    def whitener(self) -> Any:
        """Return the triangular ``W`` for which ``W.T @ matrix @ W`` is the identity."""
        return _inverse(self._lower).T if len(self._lower) else self._lower

    def trace_of_solve(self, other: Any) -> float:
        """Return the trace of ``solve(other)``, for a symmetric matrix."""
        return float(np.trace(self.solve(dense(other))))

    def sandwich_diagonal(self, meat: Any, maps: Any) -> Floats:
        """Return the diagonal of ``maps @ inverse @ meat @ inverse @ maps.T``."""
        variances = np.empty(maps.shape[0])
        for rows in _groups(*maps.shape):
            solved = self.solve(dense(maps[rows]).T)
            variances[rows] = np.einsum("ij,ij->j", solved, meat @ solved)
        return variances


def _factor(matrix: Floats, diagonal: Floats) -> tuple[Floats, bool]:
    """Return the lower factor, and whether a multiple of this diagonal had to be added."""
    # The transpose is in LAPACK's order already, and the lower factor takes a third less time.
    lower, failed = lapack.dpotrf(matrix.T, lower=True) if len(matrix) else (matrix, False)
    shifted, shift = bool(failed), _FIRST_SHIFT
    while failed:
        if shift > 1:
            raise np.linalg.LinAlgError("the matrix is not positive semidefinite")
        padding = np.where(diagonal > 0, shift * diagonal, max(diagonal.max(), _LEAST_PADDING))
        lower, failed = lapack.dpotrf(matrix.T + np.diag(padding), lower=True)
        shift *= _SHIFT_GROWTH
    return lower, shifted


def _inverse(lower: Floats) -> Floats:
    return lapack.dtrtri(lower, lower=True)[0]


def _groups(count: int, width: int) -> list[slice]:
    height = max(_DENSE_ENTRIES // max(width, 1), 1)
    return [slice(first, min(first + height, count)) for first in range(0, count, height)]


def plus_diagonal(matrix: Any, values: Floats | float) -> Any:
    """Add a number, or one for each column, to the diagonal of an array or a `BorderedGram`."""
    values = np.broadcast_to(values, len(matrix))
    if not isinstance(matrix, BorderedGram):
        return matrix + np.diag(values)
    border, of_levels = split(values, matrix.levels)
    return replace(matrix, corner=matrix.corner + np.diag(border), counts=matrix.counts + of_levels)


class Elimination:
    """A `BorderedGram` with positive counts, after its levels have been eliminated.

    Attributes
    ----------
    scales : ndarray
        The inverse square roots of the counts.
    cross, counts
        Those of the Gram matrix.
    schur : ndarray
        The Schur complement: the Gram matrix of the border's deviations from the levels' means.
    """

    def __init__(self, gram: BorderedGram) -> None:
        self.levels, self.scales = gram.levels, 1 / np.sqrt(gram.counts)
        self.cross, self.counts = gram.cross, gram.counts
        scaled = scaled_rows(gram.cross, self.scales)
        if isinstance(scaled, np.ndarray):
            self.schur = gram.corner - scaled.T @ scaled
        else:
            self.schur = gram.corner - as_block(scaled).gram(np.ones(len(self.scales)))

    @property
    def means(self) -> Any:
        """Each level's weighted mean of the border."""
        return scaled_rows(self.cross, 1 / self.counts)

    def whitener(self, within: Floats) -> BorderedWhitener:
        """Extend a whitener of the Schur complement to the levels."""
        return BorderedWhitener(within, self.cross, self.counts, self.scales, self.levels)


class _BorderedCholesky(Cholesky):
    """The factor of a `BorderedGram`, with its levels eliminated first."""

    def __init__(self, matrix: BorderedGram) -> None:
        empty = matrix.counts <= 0
        if padded := bool(empty.any()):
            if matrix.counts.min() < 0:
                raise np.linalg.LinAlgError("the matrix is not positive semidefinite")
            padding = max(matrix.diagonal().max(), _LEAST_PADDING)
            matrix = replace(matrix, counts=np.where(empty, padding, matrix.counts))
        self._levels = Elimination(matrix)
        self._lower, shifted = _factor(self._levels.schur, matrix.corner.diagonal())
        self.shifted = shifted or padded
        self._extra: Floats | None = None
        if matrix.downdate is not None:  # By the Woodbury identity.
            solved = self._solve_bordered(matrix.downdate)
            identity = np.eye(solved.shape[1])
            lower, shifted = _factor(identity - matrix.downdate.T @ solved, identity.diagonal())
            self._extra, self.shifted = solved @ _inverse(lower).T, self.shifted or shifted

    def solve(self, right: Floats) -> Floats:
        return self._solve_bordered(right)

    def _solve_bordered(self, right: Floats) -> Floats:
        levels = self._levels
        border, of_levels = split(right, levels.levels)
        inverses = 1 / levels.counts
        border = super().solve(border - levels.cross.T @ scaled_rows(of_levels, inverses))
        of_levels = scaled_rows(of_levels - levels.cross @ border, inverses)
        solved = join(border, of_levels, levels.levels)
        return solved if self._extra is None else solved + self._extra @ (self._extra.T @ right)

    def whitener(self) -> BorderedWhitener:
        return replace(self._levels.whitener(super().whitener()), extra=self._extra)

    def _within(self, other: BorderedGram) -> Floats:
        """Return another matrix's form on the border's deviations from this one's means."""
        means = self._levels.means
        half = dense(means.T @ (other.cross - scaled_rows(means, other.counts / 2)))
        return other.corner - half - half.T

    def trace_of_solve(self, other: Any) -> float:
        if not isinstance(other, BorderedGram):
            return super().trace_of_solve(other)
        trace = other.counts @ self._levels.scales**2 + np.trace(super().solve(self._within(other)))
        if self._extra is not None:
            trace += np.sum(self._extra * (replace(other, downdate=None) @ self._extra))
        if other.downdate is not None:
            trace -= np.sum(other.downdate * self.solve(other.downdate))
        return float(trace)

    def sandwich_diagonal(self, meat: Any, maps: Any) -> Floats:
        from scipy import sparse

        plain = isinstance(meat, BorderedGram) and meat.downdate is None and self._extra is None
        if not (plain and sparse.issparse(maps)):
            return super().sandwich_diagonal(meat, maps)
        # A row of maps, solved for, is its levels' part over the counts plus a part on the border.
        border, levels = split(np.arange(maps.shape[1]), self._levels.levels)
        means, within = self._levels.means, self._within(meat)
        of_border, of_levels = maps[:, border], maps[:, levels]
        direct = of_levels @ sparse.diags_array(self._levels.scales**2)
        mixed = meat.cross - scaled_rows(means, meat.counts)
        variances = direct.power(2) @ meat.counts
        for rows in _groups(maps.shape[0], len(border)):
            solved = super().solve(dense(of_border[rows] - of_levels[rows] @ means).T).T
            variances[rows] += np.sum(solved * (solved @ within + 2 * direct[rows] @ mixed), axis=1)
        return variances


class _UpdatedCholesky(_BorderedCholesky):
    """Solves with an `UpdatedGram` by the Sherman-Morrison formula, and does nothing else."""

    def __init__(self, matrix: UpdatedGram) -> None:
        # A dense sum would be rounded by as much, and the row alone may fix some direction.
        super().__init__(plus_diagonal(matrix.base, _FIRST_SHIFT * matrix.row**2))
        self._row = matrix.row
        solved = self._solve_bordered(matrix.row)
        self._correction = solved / (1 + matrix.row @ solved)

    def solve(self, right: Floats) -> Floats:
        solved = self._solve_bordered(right)
        return solved - np.multiply.outer(self._correction, self._row @ solved)

    def whitener(self) -> BorderedWhitener:
        raise NotImplementedError("a Gram matrix with a dense row has no whitener")


_STRUCTURED: dict[type, type[Cholesky]] = {
    BorderedGram: _BorderedCholesky,
    UpdatedGram: _UpdatedCholesky,
}
