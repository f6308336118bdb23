"""ℓp Lewis weights.

With sample weights s, the Lewis matrix M solves ``M = Σ s_i q_i^(p/2 - 1) a_i a_iᵀ``, where
``q_i = a_iᵀ M⁻¹ a_i``, and row i's Lewis weight is ``s_i q_i^(p/2)``. The iteration keeps a
whitener W of its guess at M. One pass forms the right-hand side T in W's coordinates, and
``log T`` is the error of the guess.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import rq

from rowsift._typing import EPSILON, ColumnLike, Floats, MatrixLike
from rowsift.checks import check_number
from rowsift.errors import ConvergenceWarning
from rowsift.linalg import Basis, Cholesky, narrowed, whiten
from rowsift.messages import Message
from rowsift.rows import Block, DenseBlock, Metric, ProgressLike, RowSource
from rowsift.scores._open import open_matrix

_HISTORY = 8  # Steps that Anderson's extrapolation looks back; more gain nothing.
_LONGEST_LOG_STEP = 20.0  # Keeps a poor extrapolation from overflowing.
_LEAST_EIGENVALUE = 1e-14  # Of the mean: anything smaller is rounding error.
_MODERATE_WEIGHT = 1e20  # Weights within this factor of 1 keep the powers of lengths in range.


@dataclass(frozen=True)
class Lewis:
    """Lewis weights as a function of the row, for blocks of the rows that were solved.

    Attributes
    ----------
    metric : Metric
        Gives q up to a constant. Its factor W is upper triangular, and ``W @ W.T`` is a multiple
        of the inverse of M. For small p, M itself is beyond the range of floating point.
    p : float
    mass : float
        What that constant leaves to be applied to the weights.
    spectrum : tuple of float
        The least and the greatest eigenvalue of T. Both are 1 at the fixed point, and bounds
        that hold there hold for this iterate after scaling by them.
    """

    metric: Metric
    p: float
    mass: float
    spectrum: tuple[float, float]

    @property
    def error(self) -> float:
        """The largest relative error of a weight, to first order."""
        return float(np.abs(np.log(self.spectrum)).max()) * max(1.0, self.p / 2)

    def weights(self, block: Block) -> Floats:
        """Return the block's Lewis weights. Over all rows they sum to the rank."""
        norms = np.where(block.weights > 0, block.row_norms(self.metric), 0.0)
        return block.weights * self.mass * norms ** (self.p / 2)


@dataclass(frozen=True)
class _Iterate:
    """A whitener, scaled so that the longest row has length 1, and what its pass showed."""

    whitener: Floats
    lewis: Lewis
    log_error: Floats
    potential: float  # Geodesically convex in M, and least at the fixed point.
    inflation: float  # How much a Gram matrix's rounding errors grow in these coordinates.


def _right_side(
    rows: RowSource, metric: Metric, p: float, whitener: Floats | None = None
) -> tuple[float, Any]:
    """Make one pass for the largest q, and for T with every q divided by that.

    Given a ``whitener``, T is formed from the whitened rows.
    """

    def on_block(block: Block) -> tuple[float, Any]:
        norms = block.row_norms(metric)
        norms[block.weights == 0] = 0.0
        # Powers are taken relative to the largest norm, so that no p overflows.
        peak = max(float(norms.max()), 1e-300)
        relative = np.maximum(norms / peak, 1e-280)
        factors = block.weights * relative ** (p / 2) / relative
        factors[norms == 0] = 0.0
        target = block if whitener is None else DenseBlock(block.matmul(whitener))
        return peak, target.gram(factors / peak)

    def merge(left: tuple[float, Any], right: tuple[float, Any]) -> tuple[float, Any]:
        low, high = (left, right) if left[0] <= right[0] else (right, left)
        return high[0], high[1] + low[1] * (low[0] / high[0]) ** (p / 2)

    return rows.reduce(on_block, merge)


def _evaluate(rows: RowSource, whitener: Floats, p: float, whiten_rows: bool) -> _Iterate:
    rank = len(whitener)
    # Rotating to triangular form leaves row norms alone and halves their cost.
    metric = Metric(rq(whitener, mode="r"))
    peak, gram = _right_side(rows, metric, p, whitener if whiten_rows else None)
    whitened = gram if whiten_rows else whitener.T @ gram @ whitener
    mean = np.trace(whitened) / rank
    inflation = np.inf if whiten_rows else gram.diagonal() @ (whitener**2).sum(axis=1) / mean
    values, vectors = np.linalg.eigh(whitened / mean)
    values = np.maximum(values, _LEAST_EIGENVALUE)
    scale, spectrum = peak**-0.5, (float(values[0]), float(values[-1]))
    return _Iterate(
        whitener=whitener * scale,
        lewis=Lewis(Metric(metric.factor * scale), p, float(1 / mean), spectrum),
        log_error=(vectors * np.log(values)) @ vectors.T,
        potential=rank * np.log(mean) / p - np.log(np.abs(scale * metric.factor.diagonal())).sum(),
        inflation=float(inflation),
    )


def _moved(whitener: Floats, step: Floats) -> Floats:
    """Multiply M by ``exp(step)``, along a geodesic of the positive definite matrices."""
    values, vectors = np.linalg.eigh(step)
    return (
        whitener
        @ (vectors * np.exp(-np.clip(values, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP) / 2))
        @ vectors.T
    )


def _anderson_step(errors: list[Floats], steps: list[Floats], damping: float) -> Floats:
    """Extrapolate from the last few steps to where the error should vanish."""
    if not steps:
        return damping * errors[-1]
    changes = np.diff(errors, axis=0)
    flat = changes.reshape(len(steps), -1).T
    mix = np.linalg.lstsq(flat, errors[-1].ravel(), rcond=1e-8)[0]
    return damping * errors[-1] - np.tensordot(mix, np.array(steps) + damping * changes, 1)


def whiten_reweighted(rows: RowSource, keep_levels: bool = False) -> tuple[Basis, float]:
    """Whiten rows after dividing extreme weights by a constant, which is returned too.

    No row's share of a loss depends on it, and the powers of lengths then stay in range.
    """
    basis = whiten(rows, keep_levels=keep_levels)
    unit = basis.total_weight / rows.n_rows
    if 1 / _MODERATE_WEIGHT < unit < _MODERATE_WEIGHT or not basis.rank:
        return basis, 1.0
    rows = rows.transformed(lambda block: block.replace(weights=block.weights / unit))
    return whiten(rows, keep_levels=keep_levels), unit


def norm_ratios(rows: RowSource, metric: Metric, other: Metric) -> tuple[float, float]:
    """Make one pass for the least and the greatest ratio of a row's squared norms."""

    def extremes(block: Block) -> Floats:
        above, below = block.row_norms(metric), block.row_norms(other)
        live = (block.weights > 0) & (below > 0)
        ratios = above[live] / below[live]
        return np.array([-ratios.min(initial=np.inf), ratios.max(initial=0.0)])

    least, greatest = rows.reduce(extremes, np.maximum).tolist()
    return -least, greatest


def _solve_with_levels(rows: RowSource, gram: Any, p: float, tol: float, max_passes: int) -> Lewis:
    """Iterate on M itself, since its logarithm would be dense in the levels."""
    damping = min(4 / (p + 2), 1.0)
    for remaining in reversed(range(max_passes)):
        system = Cholesky(gram)
        metric = Metric(system.whitener())
        peak, right = _right_side(rows, metric, p)
        mean = system.trace_of_solve(right) / len(gram)
        right = right / mean
        lewis = Lewis(Metric(metric.factor * peak**-0.5), p, 1 / mean, (1.0, 1.0))
        # The diagonal shows most errors without a pass.
        ratios = right.diagonal() / gram.diagonal()
        if replace(lewis, spectrum=(ratios.min(), ratios.max())).error <= tol or not remaining:
            spectrum = norm_ratios(rows, metric, Metric(Cholesky(right).whitener()))
            if (lewis := replace(lewis, spectrum=spectrum)).error <= tol:
                break
        gram = (1 - damping) * gram + damping * right
    return lewis


def solve_lewis(rows: RowSource, gram: Any, p: float, tol: float, max_passes: int = 1000) -> Lewis:
    """Iterate until `Lewis.error` is at most ``tol``; the caller checks that it got there.

    The rows have full rank, and the iteration starts from their Gram matrix. A ``tol`` of 0.2 is
    enough for sampling, and takes a few passes.
    """
    whitener = Cholesky(gram).whitener() if len(gram) else gram
    if p == 2 or not len(gram):
        return Lewis(Metric(whitener), p, 1.0, (1.0, 1.0))
    if not isinstance(gram, np.ndarray):
        return _solve_with_levels(rows, gram, p, tol, max_passes)
    # The error's Jacobian has eigenvalues between 1 and p/2, for which this damping is best.
    damping = 4 / (p + 2)
    current = best = _evaluate(rows, whitener, p, whiten_rows=False)
    errors, step_scale = [current.log_error], 1.0
    steps: list[Floats] = []
    passes_at_best = 0
    for passes in range(1, max_passes):
        if best.lewis.error <= tol or passes > passes_at_best + 50 + 5 * p:
            break
        step = _anderson_step(errors, steps, step_scale * damping)
        whiten_rows = current.inflation * EPSILON > 0.1 * tol
        trial = _evaluate(rows, _moved(current.whitener, step), p, whiten_rows)
        rounding = 1e-13 * len(gram) * (1 + abs(current.potential))
        closer = trial.lewis.error < current.lewis.error
        if trial.potential < current.potential + rounding * closer:
            current, step_scale = trial, min(2 * step_scale, 1.0)
            errors, steps = [*errors[-_HISTORY:], trial.log_error], [*steps, step][-_HISTORY:]
            if current.lewis.error < best.lewis.error:
                best, passes_at_best = current, passes
        else:
            errors, steps, step_scale = (
                [current.log_error],
                [],
                step_scale if steps else step_scale / 4,
            )
    return best.lewis


def lewis_weights(
    A: MatrixLike,
    p: float,
    *,
    tol: float = 1e-6,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> Any:
    """Compute the ℓp Lewis weights, the sampling scores that preserve ``|A x|_p`` for all x.

    They are the unique w for which w_i is the leverage of row i of ``diag(w)^(1/2 - 1/p) A``.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: only a formula adds an intercept.
    p : float
        Any positive number. At 2 the weights are the leverage scores.
    tol : float
        The relative error allowed in each weight.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's ``|a x|^p``.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    ndarray of shape (n,)
        Weights in [0, 1] that sum to the rank of ``A``. Lazy for Dask input.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` was not reached.

    Notes
    -----
    The fixed point is that of Cohen and Peng (2015), whose plain iteration contracts only for
    p < 4. Here the step is taken on the d x d matrix along a geodesic, damped by 4 / (p + 2),
    extrapolated (Anderson) and accepted only if a convex potential falls, which serves every p.
    Each step is one pass of cost n d²; p = 1 takes about 10 of them and p = 8 about 25. With a
    categorical column of many levels the step is a plain damped one, and d leaves them out.

    Examples
    --------
    >>> import rowsift as rs
    >>> rs.lewis_weights([[1, 0], [3, 0], [0, 5]], p=1).round(4)
    array([0.25, 0.75, 1.  ])
    """
    p, tol = check_number("p", p, above=0), check_number("tol", tol, above=0)
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        basis, _ = whiten_reweighted(narrowed(rows), keep_levels=True)
        lewis = solve_lewis(basis.rows, basis.gram, p, tol / 2)
        if lewis.error > tol:
            warnings.warn(
                Message(
                    "The Lewis weights reached a relative error of {error:.1e}, not {tol:g}. "
                    "Raise {$tol}, or choose {$p} nearer to 2.",
                    error=lewis.error,
                    tol=tol,
                ),
                ConvergenceWarning,
                stacklevel=2,
            )
        return rows.aligned(basis.rows.per_row(lambda block: np.minimum(lewis.weights(block), 1.0)))
