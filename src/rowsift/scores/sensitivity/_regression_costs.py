"""ℓp regression costs from sensitivities: Appendix D of Padmanabhan et al. (2023)."""

import numpy as np

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.losses import Lp, with_response_for
from rowsift.rows import Data, ProgressLike, RowSource
from rowsift.scores._open import open_matrix
from rowsift.scores.sensitivity._exact import (
    Scorer,
    check_power,
    check_rtol,
    dense_basis,
    warn_if_open,
)
from rowsift.scores.sensitivity._queries import Queries
from rowsift.scores.sensitivity._results import RegressionCost


def regression_cost(
    X: MatrixLike,
    y: ColumnLike = None,
    p: float | None = None,
    *,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    fit_intercept: bool = True,
    rtol: float = 1e-6,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> RegressionCost:
    """Bracket the least ``Σ |y - X b - b0|^p`` by one sensitivity.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    y : array of shape (n,) or str
    p : float
        At least 1. It must be given.
    formula, offset, drop_missing
        As in `fit`.
    fit_intercept : bool
        Whether there is a ``b0``.
    rtol : float
        ``upper <= lower * (1 + rtol)``.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's loss.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    RegressionCost
        ``estimate``, ``lower`` and ``upper``, all 0 for an exact fit. For coefficients, use `fit`.

    Notes
    -----
    The cost is 1 over the sensitivity of the last unit vector against ``[X, y]``. Theorem D.1 of
    Padmanabhan, Woodruff and Zhang (2023) appends that vector, times λ, as a row. Scoring it as a
    query is the limit λ → 0, which has no additive error. It takes 10 to 30 passes of n d².

    Examples
    --------
    >>> import rowsift as rs
    >>> round(rs.regression_cost([[0], [1], [2], [3]], [0, 1, 9, 3], p=1).estimate, 4)
    7.0
    """
    p, rtol = check_power(p), check_rtol(rtol)
    data = Data(X, y, sample_weight, offset, formula, drop_missing)
    with data.open(intercept=fit_intercept, progress=progress) as rows:
        rows, _ = with_response_for(Lp(p), rows)
        width = rows.n_columns + 1
        joined = rows.transformed(lambda block: block.with_response_column(), width)
        estimate, lower, upper = _costs(joined, np.eye(1, width, width - 1), p, rtol)[:, 0].tolist()
    return RegressionCost(estimate, lower, upper, p)


def leave_one_out_costs(
    A: MatrixLike,
    p: float,
    *,
    rtol: float = 1e-6,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> RegressionCost:
    """Bracket, for each column, the least ``Σ |residual|^p`` of its regression on the others.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: only a formula adds an intercept.
    p : float
        At least 1.
    rtol : float
        ``upper <= lower * (1 + rtol)``.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's loss.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    RegressionCost
        ``estimate``, ``lower`` and ``upper`` of shape (d,). A column that is a combination of the
        others costs 0.

    Notes
    -----
    Column j's cost is 1 over the sensitivity of the j-th unit vector. This is Lemma D.2 of
    Padmanabhan, Woodruff and Zhang (2023) in the limit λ → 0, which removes its penalty. All
    regressions share 10 to 30 passes, each of cost n d³.

    Examples
    --------
    >>> import rowsift as rs
    >>> rs.leave_one_out_costs([[1, 1], [1, 2], [1, 6]], p=1).estimate.round(4)
    array([1.5, 5. ])
    """
    p, rtol = check_power(p), check_rtol(rtol)
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        estimate, lower, upper = _costs(rows, np.eye(rows.n_columns), p, rtol)
    return RegressionCost(estimate, lower, upper, p)


def _costs(rows: RowSource, units: Floats, p: float, rtol: float) -> Floats:
    """Return the estimates, lower bounds and upper bounds, each as a row."""
    basis, unit = dense_basis(rows, p)
    brackets = Queries.of(rows, basis, units).solve(basis.rows, Scorer.of(basis, p), rtol)
    with np.errstate(divide="ignore", over="ignore"):
        estimate, upper, lower = unit / brackets.T
    warn_if_open(lower, upper, rtol, stacklevel=4)
    return np.array([estimate, lower, upper])
