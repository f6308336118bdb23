"""Standard errors, with what it takes to turn them into tests and intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from rowsift._typing import Floats
from rowsift.regression.inference._doubts import Doubt

_NORMAL_DF = 1e15  # Stands in for infinity, which SciPy's t distribution does not take.


@dataclass(frozen=True, eq=False)
class Errors:
    """The uncertainty of some coefficients. NaN marks what is undefined.

    Attributes
    ----------
    std_error, df : ndarray
        Each coefficient's error, and the degrees of freedom of its t distribution.
    common_df : float
        Those of a coefficient that rests on all rows or clusters alike.
    matrix : callable
        Returns a covariance that has the right correlations. It can be pickled.
    notes : tuple of str
        How the errors were found, and then what holds for all of them.
    vcov, weight_kind : str
        What was used, never "auto".
    level : float
    percentiles : ndarray of shape (2, k) or None
        The ends of a bootstrap's intervals, less the estimates.
    draws : tuple
        For each term of a bootstrap's variance, its sign and each draw's deviation from the
        estimates. A draw that did not converge keeps its row, as NaN.
    doubts : tuple of Doubt
        What holds for some. On each topic, the more telling ones come first.
    """

    std_error: Floats
    df: Floats
    common_df: float
    matrix: Callable[[], Floats]
    notes: tuple[str, ...]
    vcov: str
    weight_kind: str
    level: float
    percentiles: Floats | None = None
    draws: tuple[tuple[int, Floats], ...] = ()
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def constant(
        cls, value: float, size: int, note: str, *, vcov: str, weight_kind: str, level: float
    ) -> Self:
        """Return errors that are all 0 or all undefined, for the reason in the note."""
        matrix = partial(np.full, (size, size), value)
        df = np.full(size, np.inf)
        return cls(np.full(size, value), df, np.inf, matrix, (note,), vcov, weight_kind, level)

    def statistics(self, estimate: Floats) -> Floats:
        """Return each estimate over its error; an error of 0 supports no test."""
        return estimate / np.where(self.std_error > 0, self.std_error, np.nan)

    def p_values(self, estimate: Floats) -> Floats:
        """Return the two-sided p-values of the hypotheses that a coefficient is 0."""
        df = np.minimum(self.df, _NORMAL_DF)
        return 2 * special.stdtr(df, -np.abs(self.statistics(estimate)))

    def interval(self, estimate: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper ends of the confidence intervals."""
        ends = np.outer([-1, 1], critical_value(self.df, self.level) * self.std_error)
        if self.percentiles is not None:
            ends = np.where(np.isnan(self.percentiles + ends), ends, self.percentiles)
        return estimate + ends[0], estimate + ends[1]

    def covariance(self) -> Floats:
        """Return the covariance matrix, whose diagonal holds the squared errors."""
        matrix = self.matrix()
        given = np.sqrt(np.abs(matrix.diagonal()))
        scale = self.std_error / np.where(given > 0, given, np.inf)
        matrix = (matrix + matrix.T) / 2 * scale * scale[:, None]
        np.fill_diagonal(matrix, self.std_error**2)
        return matrix


def critical_value(df: Floats | float, level: float) -> Floats:
    """Return the half-width of a t interval, in standard errors."""
    distinct, which = np.unique(np.minimum(df, _NORMAL_DF), return_inverse=True)
    return special.stdtrit(distinct, (1 + level) / 2)[which]
