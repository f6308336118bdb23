"""Statements about all quantiles at once, from the largest standardised deviation of each draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from rowsift._typing import Flags, Floats

_NORMAL_DF = 1e15  # Stands in for infinity, which SciPy's t distribution does not take.
_NOISE = 1e-7  # Of a coefficient's error: a contrast that varies less is constant.

Terms = Sequence[tuple[int, Floats]]


class JointDraws(NamedTuple):
    """Deviations by draw, quantile and coefficient, with the errors and degrees of freedom.

    Two-way clusters have a set of deviations for each way and, with the sign -1, for their cells.
    An undefined error is NaN.
    """

    terms: Terms
    std_error: Floats
    df: Floats

    def critical_values(self, level: float) -> Floats:
        """Return how many errors wide a band must be to hold a coefficient at every quantile."""
        defined = self.std_error > 0
        largest = [_largest(draws, defined) for sign, draws in self.terms if sign > 0]
        normal = np.max([np.quantile(one, level, axis=0, method="weibull") for one in largest], 0)
        normal = np.maximum(normal, special.ndtri((1 + level) / 2))
        return -special.stdtrit(np.minimum(self.df, _NORMAL_DF), special.ndtr(-normal))

    def constancy(self, estimate: Floats, slopes: Flags) -> tuple[Floats, float]:
        """Test whether each coefficient is the same at all quantiles, and whether all slopes are.

        The statistic is the largest standardised distance of an estimate from its mean over the
        quantiles. Return the p-values.
        """
        defined = self.std_error > 0
        spread = _spread(self.terms)
        defined &= spread > 0
        # Precise quantiles count for more in the mean.
        shares = np.divide(1, self.std_error, out=np.zeros(defined.shape), where=defined)
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        scale = np.divide(self.std_error, spread, out=np.zeros(defined.shape), where=defined)

        def contrasts(values: Floats) -> Floats:
            return values - (shares * values).sum(axis=-2, keepdims=True)

        terms = [(sign, contrasts(draws * scale)) for sign, draws in self.terms]
        errors = _spread(terms)
        defined &= errors > _NOISE * self.std_error
        ratios = np.abs(contrasts(estimate)) / np.where(defined, errors, np.inf)
        df = np.minimum(np.where(defined, self.df, 1.0), _NORMAL_DF)
        observed = -special.ndtri(special.stdtr(df, -ratios)).min(axis=0)
        largest = [_largest(draws, defined) for sign, draws in terms if sign > 0]
        each = np.max([_p_value(one, observed) for one in largest], axis=0)
        slopes = slopes & defined.any(axis=0)
        joint = np.nan
        if slopes.any():
            most = observed[slopes].max()
            joint = max(float(_p_value(one[:, slopes].max(axis=1), most)) for one in largest)
        return np.where(defined.any(axis=0), each, np.nan), joint


def _spread(terms: Terms) -> Floats:
    """Return the standard deviations. Where two ways cancel, take the larger way alone."""
    parts = np.array([sign * draws.var(axis=0, ddof=1) for sign, draws in terms])
    total = parts.sum(axis=0)
    return np.sqrt(np.where(total > 0, total, parts.max(axis=0)))


def _largest(draws: Floats, defined: Flags) -> Floats:
    """Return each draw's largest deviation, in errors from the other draws, as an estimate's is."""
    # Refits of a piecewise linear loss are off centre by chance, and the estimate itself is not.
    draws = draws - draws.mean(axis=0)
    spread, others = draws.std(axis=0, ddof=1), len(draws) - 1
    largest = (np.abs(draws) / np.where(defined & (spread > 0), spread, np.inf)).max(axis=1)
    return largest * np.sqrt(others / np.maximum(len(draws) - largest**2, 1.0))


def _p_value(draws: Floats, observed: Floats) -> Floats:
    return (1 + (draws >= observed).sum(axis=0)) / (1 + len(draws))
