"""The sum of all rows' ℓp sensitivities."""

from rowsift._typing import ColumnLike, MatrixLike, RngLike
from rowsift.checks import check_choice, check_rng
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.rows import ProgressLike
from rowsift.scores._open import open_matrix
from rowsift.scores.sensitivity._exact import (
    Scorer,
    check_power,
    check_rtol,
    dense_basis,
    exact_cost,
    exact_rows,
    warn_if_open,
)
from rowsift.scores.sensitivity._results import TotalSensitivity
from rowsift.scores.sensitivity._sampling import (
    FIRST_SOLVES,
    lewis_interval,
    recursive_interval,
    sample_until_narrow,
)

_EXACT_SECONDS = 0.5  # About what sampling takes.
_EXACT_RTOL = 1e-3  # It costs hardly more than a rough solve.
_LEWIS_TOL = 0.02  # Their error adds to the variance of a sample.


def total_sensitivity(
    A: MatrixLike,
    p: float,
    *,
    method: str = "auto",
    rtol: float = 0.05,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    rng: RngLike = None,
    progress: ProgressLike = False,
) -> TotalSensitivity:
    """Compute the total ℓp sensitivity, which sets the size of a sensitivity sample.

    It lies between d and ``d^(p/2)``, where d is the rank.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: only a formula adds an intercept.
    p : float
        At least 1. At 2 the total is the rank.
    method : {"auto", "exact", "lewis", "recursive"}
        ``"exact"`` solves every row. ``"lewis"`` solves rows drawn by their Lewis weights: a few
        hundred whatever n is, and far more above p = 4. ``"recursive"`` (p = 1 only) draws them
        from buckets of similar leverage. ``"auto"`` is exact for small tables and otherwise
        ``"lewis"``.
    rtol : float
        The relative error allowed in ``estimate``. The exact method keeps to 1e-3 or less. The
        others sample until their 99% confidence interval is that near, at a cost that grows as
        ``1 / rtol³``.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's ``|a x|^p``.
    rng : int or numpy.random.Generator, optional
        The exact method does not use it.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    TotalSensitivity
        ``estimate``, ``lower``, ``upper``, ``certified`` and ``n_solved``. The interval of a
        sampling method is not certified: its level comes from a normal approximation.

    Warns
    -----
    ConvergenceWarning
        If rounding kept the interval wider than ``rtol``.

    Notes
    -----
    The sampling methods are Algorithm 2 and Algorithms 4 and 5 of Padmanabhan, Woodruff and Zhang
    (2023). Here they draw without replacement, stop by their measured error and not at the sizes
    in the proofs, and are not inflated into upper bounds. The embedding grows until the bias that
    it causes, which one pass measures, is small too.

    Examples
    --------
    >>> import rowsift as rs
    >>> total = rs.total_sensitivity([[1, 0], [3, 0], [0, 5], [1, 1]], p=1)
    >>> round(total.estimate, 2), total.certified
    (1.83, True)
    """
    p, rtol, generator = check_power(p), check_rtol(rtol), check_rng(rng)
    method = check_choice("method", method, ("auto", "exact", "lewis", "recursive"))
    if method == "recursive" and p != 1:
        raise InputError(
            Message("{$method='recursive'} needs p = 1, not {p:g}; use {$method='lewis'}.", p=p)
        )
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        basis, _ = dense_basis(rows, p, narrow=True)
        closed_form = p == 2 or basis.rank == 0
        if method == "auto":
            is_short = rows.n_rows * rtol <= FIRST_SOLVES
            cheap = is_short or exact_cost(basis, rows.n_rows) <= _EXACT_SECONDS
            method = "exact" if cheap or closed_form else "lewis"
        if closed_form:
            rank = float(basis.rank)
            return TotalSensitivity(rank, rank, rank, True, method, p, 0)

        scorer = Scorer.of(basis, p, tol=_LEWIS_TOL)
        if method == "exact":
            brackets = exact_rows(basis, scorer, None, min(rtol, _EXACT_RTOL))
            estimate, lower, upper = brackets.sum(axis=0).tolist()
            warn_if_open(lower, upper, rtol)
            return TotalSensitivity(estimate, lower, upper, True, method, p, rows.n_rows)

        estimator = lewis_interval if method == "lewis" else recursive_interval
        interval, n_solved = sample_until_narrow(estimator, basis, scorer, rtol, generator)
    estimate = float(interval.middle)
    radius = float(interval.bias + interval.margin + scorer.slack * estimate)
    warn_if_open(estimate, estimate + radius, rtol)
    return TotalSensitivity(
        estimate, estimate - radius, estimate + radius, False, method, p, n_solved
    )
