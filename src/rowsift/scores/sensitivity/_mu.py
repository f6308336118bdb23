"""μ-complexity: how near a classification problem is to being separable."""

import warnings
from functools import partial

import numpy as np

from rowsift._typing import ColumnLike, Floats, Integers, MatrixLike
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis
from rowsift.losses import with_signed_labels
from rowsift.messages import Message
from rowsift.rows import Block, Data, ProgressLike, RowSource
from rowsift.scores._lewis import whiten_reweighted
from rowsift.scores._open import require_few_levels
from rowsift.scores.leverage import exact_leverage
from rowsift.scores.sensitivity._exact import Scorer, check_power, top_rows
from rowsift.solvers import BatchedLBFGS, dual_norms

_RTOL, _ACCEPTABLE_RTOL = 1e-7, 1e-3  # What rounding allows as a rule, and what needs no warning.
_N_STARTS, _MAX_STEPS, _PATIENCE = 15, 200, 20  # Of the search above p = 1.
_SEPARATED = 1e-10  # 1 - t below this cannot be told from 0.


def mu_complexity(
    X: MatrixLike,
    y: ColumnLike = None,
    *,
    p: float = 1,
    formula: str | None = None,
    offset: ColumnLike = None,
    drop_missing: bool = False,
    fit_intercept: bool = True,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> float:
    """Compute μ, which says how large a coreset for the logistic, hinge or ReLU loss must be.

    It is the largest ratio, over all linear classifiers, of the sum of all absolute margins to
    the sum of those on the wrong side, each to the power p.

    Parameters
    ----------
    X : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
    y : array of shape (n,) or str
        Any two labels.
    p : float
        At least 1. The logistic and hinge losses depend on p = 1, and ``"relu:p"`` on its own p.
    formula, offset, drop_missing
        As in `fit`. An offset counts as one more column, since the classifiers of every size and
        their negatives are compared.
    fit_intercept : bool
        Whether the classifiers have an intercept.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's margin.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    float
        At least 2. For p = 1 it is as a rule right to seven digits. For p > 1 it is a **lower
        bound**: some classifier attains it, and another may exceed it. For every p it is ``inf``
        when some classifier makes no mistake, ties allowed; a μ above 2e10 at p = 1 cannot be told
        from that.

    Warns
    -----
    ConvergenceWarning
        If rounding kept the bounds on μ more than 0.1% apart. The lower one is returned.

    Notes
    -----
    This is Definition 1.4 of Munteanu and Omlor (2024); papers that divide the right side by the
    wrong one get 1 less. With t the ℓ1 sensitivity of the sum of the label-signed rows, μ at p = 1
    is 2 / (1 - t), so the cost is that of one sensitivity: 20 to 50 passes of n d². For p > 1 the
    problem is not convex. The ratio is then maximised by L-BFGS, in up to 200 more passes, from the
    best classifier at p = 1 and from the directions of the rows with the highest leverage.

    Examples
    --------
    >>> import rowsift as rs
    >>> round(rs.mu_complexity([[0], [1], [2], [3]], [0, 1, 0, 1]), 4)
    4.0
    >>> rs.mu_complexity([[0], [1], [2], [3]], [0, 0, 1, 1])
    inf
    """
    p = check_power(p)
    data = Data(X, y, sample_weight, offset, formula, drop_missing)
    with data.open(intercept=fit_intercept, progress=progress) as rows:
        if not rows.schema.has_response:
            raise InputError(Message("mu_complexity needs the labels; pass {$y}."))
        require_few_levels(rows, "the μ-complexity")
        lower, upper = mu_bounds(with_signed_labels(rows)[0], p)
    if p == 1 and upper > lower * (1 + _ACCEPTABLE_RTOL):
        warnings.warn(
            f"μ lies between {lower:.6g} and {upper:.6g}; rounding allows no narrower bracket, as "
            "the classes are all but separable.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return lower


def mu_bounds(rows: RowSource, p: float = 1.0, rtol: float = _RTOL) -> tuple[float, float]:
    """Bound μ for rows whose responses are -1 and +1. Above p = 1 the upper bound is inf."""
    if rows.schema.has_offset:
        rows = rows.transformed(_with_offset_column, rows.n_columns + 1)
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
    if p > 1:
        return _attained_ratio(basis, p, norms.witnesses[0]), np.inf
    return 2 / wide, 2 / narrow if narrow > 0 else np.inf


def _with_offset_column(block: Block) -> Block:
    return block.replace(y=block.offset).with_response_column().replace(y=block.y, vectors={})


def _attained_ratio(basis: Basis, p: float, start: Floats) -> float:
    """Maximise the logarithm of the right side's sum over the wrong side's, from several starts."""
    axes = basis.whitener
    index = top_rows(basis.rows, exact_leverage(basis), _N_STARTS)[1]
    heavy = basis.rows.take(np.sort(index))
    positions = np.vstack([start @ basis.gram @ axes, heavy.matmul(axes) * heavy.y[:, None]])
    positions /= np.maximum(np.linalg.norm(positions, axis=1, keepdims=True), 1e-300)

    def log_ratios(positions: Floats, _: Integers) -> tuple[Floats, Floats]:
        points = axes @ positions.T
        logs, slopes = basis.rows.reduce(partial(_log_sums, points=points, p=p), _merged_log_sums)
        sound = np.asarray(np.isfinite(logs).all(axis=0))
        values = np.where(sound, logs[0], -np.inf) - np.where(sound, logs[1], 0.0)
        return values, sound[:, None] * (slopes[0] - slopes[1]) @ axes

    runs = BatchedLBFGS.start(positions, np.ones(len(positions)), np.arange(len(positions)))
    runs.restart(log_ratios)
    with np.errstate(invalid="ignore", over="ignore"):
        runs.run(log_ratios, _MAX_STEPS, patience=_PATIENCE)
        return float(1 + np.exp(max(runs.value.max(), 0.0)))


def _log_sums(block: Block, points: Floats, p: float) -> tuple[Floats, Floats]:
    """Return ``log Σ |margin|^p`` on the right and the wrong side, and its gradients."""
    margins = block.matmul(points) * (block.y * (block.weights > 0))[:, None]
    logs, slopes = [], []
    for sign in 1, -1:
        sizes = np.maximum(sign * margins, 0.0)
        peaks = sizes.max(axis=0, initial=1e-300)  # Relative to these, no power overflows.
        factors = block.weights[:, None] * (sizes / peaks) ** (p - 1)
        totals = np.sum(factors * sizes / peaks, axis=0)
        with np.errstate(divide="ignore"):
            logs.append(np.log(totals) + p * np.log(peaks))
        gradients = block.rmatmul(factors * block.y[:, None])
        slopes.append((sign * p * gradients / np.maximum(totals * peaks, 1e-300)).T)
    return np.array(logs), np.array(slopes)


def _merged_log_sums(
    left: tuple[Floats, Floats], right: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    logs = np.logaddexp(left[0], right[0])
    share = np.exp(left[0] - np.where(np.isfinite(logs), logs, 0.0))[..., None]
    return logs, share * left[1] + (1 - share) * right[1]
