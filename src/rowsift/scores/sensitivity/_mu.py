"""μ-complexity: how near a classification problem is to being separable."""

import warnings

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.losses import with_signed_labels
from rowsift.messages import Message
from rowsift.rows import ProgressLike, RowSource, open_rows
from rowsift.scores._lewis import whiten_reweighted
from rowsift.scores.sensitivity._exact import Scorer
from rowsift.solvers import dual_norms

_RTOL = 1e-7
_ACCEPTABLE_RTOL = 1e-3
_SEPARATED = 1e-10  # 1 - t below this cannot be told from 0.


def mu_complexity(
    X: MatrixLike,
    y: ColumnLike,
    *,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> float:
    """Compute μ, which says how large a coreset for the logistic, hinge or ReLU loss must be.

    It is the largest ratio, over all linear classifiers, of the sum of all absolute margins to
    the sum of those on the wrong side.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    y : array of shape (n,) or str
        Any two labels.
    fit_intercept : bool
        Whether the classifiers have an intercept.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's margin.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    float
        At least 2, and as a rule right to seven digits. It is ``inf`` when some classifier makes
        no mistake, ties allowed; values above 2e10 cannot be told from that.

    Warns
    -----
    ConvergenceWarning
        If rounding kept the bounds on μ more than 0.1% apart. The lower one is returned.

    Notes
    -----
    This is μ at p = 1 as Munteanu and Omlor (2024) define it; papers that divide the right side
    by the wrong one get 1 less. With t the ℓ1 sensitivity of the sum of the label-signed rows,
    μ = 2 / (1 - t), so the cost is that of one sensitivity: 20 to 50 passes of n d².

    Examples
    --------
    >>> import rowsift as rs
    >>> round(rs.mu_complexity([[0], [1], [2], [3]], [0, 1, 0, 1]), 4)
    4.0
    >>> rs.mu_complexity([[0], [1], [2], [3]], [0, 0, 1, 1])
    inf
    """
    with open_rows(
        X, y, sample_weight=sample_weight, intercept=fit_intercept, progress=progress
    ) as rows:
        if not rows.schema.has_response:
            raise InputError(Message("mu_complexity needs the labels; pass {$y}."))
        lower, upper = mu_bounds(with_signed_labels(rows)[0])
    if upper > lower * (1 + _ACCEPTABLE_RTOL):
        warnings.warn(
            f"μ lies between {lower:.6g} and {upper:.6g}; rounding allows no narrower bracket, as "
            "the classes are all but separable.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return lower


def mu_bounds(rows: RowSource, rtol: float = _RTOL) -> tuple[float, float]:
    """Bound μ for rows whose responses are -1 and +1."""
    basis, _ = whiten_reweighted(rows)
    if basis.rank == 0:
        return 2.0, 2.0
    signed_sum = basis.rows.reduce(lambda block: block.rmatvec(block.weights * block.y))

    def goal(lower: Floats, _: Integers) -> Floats:
        margin = 1 - lower
        return np.where(margin > _SEPARATED, lower + np.maximum(rtol * margin, 1e-11), np.inf)

    frame = Scorer.of(basis, 1.0, tol=0.3).frame
    norms = dual_norms(basis.rows, frame, signed_sum[None], rtol, goal)
    wide, narrow = 1 - float(norms.lower[0]), 1 - float(norms.upper[0])
    if wide <= _SEPARATED:
        return np.inf, np.inf
    return 2 / wide, 2 / narrow if narrow > 0 else np.inf
