"""Small symmetric systems. LAPACK is called directly, since these run in inner loops."""

import numpy as np
from scipy.linalg import lapack

from rowsift._typing import EPSILON, Floats


class Cholesky:
    """A positive semidefinite matrix, factored once and applied often.

    A matrix that is singular to rounding gets the least diagonal shift that lets it be factored,
    relative to each diagonal entry, and is marked as ``shifted``.
    """

    def __init__(self, matrix: Floats) -> None:
        self._upper, failed = lapack.dpotrf(matrix)
        self.shifted = bool(failed)
        shift = 8 * EPSILON
        while failed:
            if shift > 1:
                raise np.linalg.LinAlgError("the matrix is not positive semidefinite")
            diagonal = matrix.diagonal()
            floor = max(diagonal.max(), 1e-280)
            padding = np.where(diagonal > 0, shift * diagonal, floor)
            self._upper, failed = lapack.dpotrf(matrix + np.diag(padding))
            shift *= 30

    @property
    def lower(self) -> Floats:
        """The factor ``L`` of ``L @ L.T``."""
        return self._upper.T

    def solve(self, right: Floats) -> Floats:
        """Return the solution for a vector or a matrix on the right."""
        return lapack.dpotrs(self._upper, right)[0]

    def whitener(self) -> Floats:
        """Return the upper triangular ``W`` for which ``W.T @ matrix @ W`` is the identity."""
        return lapack.dtrtri(self._upper)[0]
