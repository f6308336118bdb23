"""Multiscale weights, which generalise Lewis weights to losses that are not a single power.

At scale s, with ``τ_i = a_iᵀ M⁻¹ a_i``, row i's weight is ``w_i = f_i(√τ_i) / (s τ_i)``, and M must
equal ``Σ w_i a_i a_iᵀ``. The iteration keeps a whitener of its guess at M, so that a weight is a
function of the row. Each scale starts from the one below it.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import rq

from rowsift._typing import ColumnLike, Floats, MatrixLike
from rowsift.checks import check_number
from rowsift.errors import ConvergenceWarning, InputError
from rowsift.linalg import Basis, Cholesky, whiten
from rowsift.losses import Loss, as_loss
from rowsift.messages import Message
from rowsift.rows import Block, Metric, ProgressLike, RowSource
from rowsift.scores._bends import bend_range, symmetric_value, with_unit_threshold
from rowsift.scores._lewis import norm_ratios
from rowsift.scores._open import open_matrix, require_few_levels

_MAX_SCALES = 2100  # As many as there are in floating point.
_MAX_STEPS = 30  # At one scale.
_FLAT = 0.1  # A loss that grows at a lower power than this is as good as bounded.
_NUDGE = 1.05  # The factor over which the power of growth is measured.
_NEARLY_ALL = 0.9  # With this share of the rows beyond the bend, larger scales add nothing.
_ACCEPTABLE_ALPHA = 4.0  # A sample by such weights needs only a few times the rows.
_ALPHA = 1.2  # What each scale is iterated to. One step more would gain little.
_MOST_RESIZING = 1e8  # In one step, so that a nearly flat loss does not overflow.


@dataclass(frozen=True)
class ScaleWeights:
    """The weights at one scale, as a function of the row, for blocks of ``basis.rows``.

    Attributes
    ----------
    loss : Loss
    scale : float
    metric : Metric
        Gives τ under the guess at M.
    gram : ndarray
        The matrix ``Σ w_i a_i a_iᵀ`` that the weights really have.
    error : float
        The largest factor between that matrix and the guess.
    total : float
        The sum of the scores, which is the rank once the guess is right.
    """

    loss: Loss
    scale: float
    metric: Metric
    gram: Floats
    error: float
    total: float

    def weights(self, block: Block) -> Floats:
        """Return w. It is 0 for a row of zeros."""
        squares = block.row_norms(self.metric)
        return _per_square(_shares(self.loss, self.scale, block, squares), squares)

    def scores(self, block: Block) -> Floats:
        """Return ``w τ``, which is the leverage under the weights to within `error`."""
        return _shares(self.loss, self.scale, block, block.row_norms(self.metric))


def _shares(loss: Loss, scale: float, block: Block, squares: Floats) -> Floats:
    lengths = np.sqrt(np.where(block.weights > 0, squares, 0.0))
    return block.weights / scale * symmetric_value(loss._on(block), lengths)


def _per_square(shares: Floats, squares: Floats) -> Floats:
    return np.divide(shares, squares, out=np.zeros(len(shares)), where=squares > 0)


def _step(
    rows: RowSource, loss: Loss, scale: float, whitener: Floats, tail: float
) -> tuple[ScaleWeights, Floats, float, float]:
    """Make one pass.

    Returns the weights of this guess, the next guess, the power at which the loss grows on average,
    and the share of the rows beyond ``tail``, by score or by weight, whichever is less.
    """
    is_dense = isinstance(whitener, np.ndarray)
    metric = Metric(rq(whitener, mode="r") if is_dense else whitener)

    def sums(block: Block) -> tuple[Floats, Floats]:
        squares = block.row_norms(metric)
        shares = _shares(loss, scale, block, squares)
        nudged = _shares(loss, scale, block, _NUDGE**2 * squares)
        far = (squares >= tail * tail) & (squares > 0)
        totals = [
            shares.sum(),
            nudged.sum(),
            shares @ far,
            block.weights @ far,
            block.weights @ (squares > 0),
        ]
        return block.gram(_per_square(shares, squares)), np.array(totals)

    gram, (total, nudged, far_total, far_weight, weight) = rows.reduce(sums)
    if not (0 < total < np.inf and np.isfinite(gram.diagonal()).all()):
        raise InputError(
            Message(
                "The {loss} loss overflows or vanishes at the scale {scale:g}. Rescale the data, "
                "or pass a narrower range as {$scales=}.",
                loss=loss,
                scale=scale,
            )
        )
    rank, power = len(gram), float(np.log(nudged / total) / np.log(_NUDGE))
    # The paper's step, but damped where it would not contract, and with the overall size of M
    # corrected by Newton's method: on a nearly flat loss that alone would take hundreds of steps.
    size = float(
        np.clip((rank / total) ** (1 / max(power, _FLAT)), 1 / _MOST_RESIZING, _MOST_RESIZING)
    )
    if is_dense:
        values, vectors = np.linalg.eigh(metric.factor.T @ gram @ metric.factor)
        values = np.maximum(values, 1e-14 * values[-1])
        shape = (values * rank / total) ** (-min(1.0, 4 / (power + 2)) / 2)
        least, greatest, guess = values[0], values[-1], metric.factor @ vectors * shape
    else:  # Eigenvectors would be dense in the levels, so the step goes undamped.
        guess = Cholesky(gram).whitener()
        least, greatest = norm_ratios(rows, metric, Metric(guess))
        guess = guess * np.sqrt(total / rank)
    at_scale = ScaleWeights(loss, scale, metric, gram, float(max(greatest, 1 / least)), total)
    return at_scale, guess * size, power, min(far_total / total, far_weight / weight)


def _lowest_scale(basis: Basis, loss: Loss, bend: float) -> tuple[float, Floats]:
    """Return the scale below which no row's argument reaches the bend, and a whitener for it."""
    metric = basis.metric
    longest = basis.rows.reduce(
        lambda block: float(np.max(block.row_norms(metric) * (block.weights > 0))), max
    )
    whitener = basis.whitener * (bend / np.sqrt(longest))
    start = Metric(whitener)
    total = basis.rows.reduce(lambda b: float(_shares(loss, 1.0, b, b.row_norms(start)).sum()))
    return total / basis.rank, whitener


def solve_multiscale(
    basis: Basis,
    loss: Loss,
    least: float | None,
    greatest: float | None,
    alpha: float,
    stride: int = 1,
) -> list[ScaleWeights]:
    """Find weights within the factor ``alpha`` at the scales ``2^j``, j rising by ``stride``.

    By default they run from where every row is below the loss's bend to where nearly all rows
    are beyond it; outside, the scores hardly change. They stop early where a bounded loss cannot
    reach the scale. The caller checks `ScaleWeights.error`.
    """
    bends = bend_range(loss)
    lowest, whitener = _lowest_scale(basis, loss, bends[0] if bends else 1.0)
    tail = bends[1] if bends else 0.0
    first, last = np.floor(np.log2(least or lowest)), np.ceil(np.log2(greatest or np.inf))
    scheme: list[ScaleWeights] = []
    for exponent in first + stride * np.arange(_MAX_SCALES):
        scale = float(2 ** min(exponent, last))
        for _ in range(_MAX_STEPS):
            at_scale, whitener, power, beyond = _step(basis.rows, loss, scale, whitener, tail)
            # A flat loss whose scores sum to more than the rank has only overshot.
            if at_scale.error <= alpha or (power < _FLAT / 100 and at_scale.total < basis.rank):
                break
        if at_scale.error > alpha and power < _FLAT:
            if scheme:
                break
            raise InputError(
                Message(
                    "The {loss} loss cannot reach the scale {scale:g} on these rows. Lower the "
                    "least of {$scales}, or omit it.",
                    loss=loss,
                    scale=scale,
                )
            )
        scheme.append(at_scale)
        if exponent >= last or (greatest is None and (beyond > _NEARLY_ALL or power < _FLAT)):
            break
        whitener = whitener * 2 ** (stride / max(power, 5 * _FLAT))
    return scheme


def check_scales(scales: Any) -> tuple[float, float] | None:
    """Return a ``scales=`` argument as two ascending positive numbers, or None."""
    if scales is None:
        return None
    if np.shape(scales) != (2,):
        raise InputError(
            Message("{$scales} is {scales!r}; pass two values, (least, greatest).", scales=scales)
        )
    least = check_number("The least of scales", scales[0], above=0)
    return least, check_number("The greatest of scales", scales[1], at_least=least)


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleWeights:
    """A weight scheme, and the sampling scores that follow from it.

    Attributes
    ----------
    scales : ndarray of shape (k,)
        Consecutive powers of 2: values of the total loss.
    weights : ndarray of shape (n, k)
        Column j holds the weights at ``scales[j]``. A row of zeros, or of no weight, has 0.
    scores : ndarray of shape (n,)
        Each row's largest leverage in ``diag(√weights[:, j]) A`` over the scales.
    alpha : float
        The least α, as measured, for which this is an α-approximate weight scheme.
    """

    scales: Floats
    weights: Any
    scores: Any
    alpha: float

    def __repr__(self) -> str:
        return (
            f"MultiscaleWeights({len(self.scales)} scales from {self.scales[0]:g} to "
            f"{self.scales[-1]:g}, alpha={self.alpha:.3g})"
        )


def _laid_out(rows: RowSource, scheme: list[ScaleWeights]) -> MultiscaleWeights:
    """Measure α against the matrices that the weights really have, and lay the weights out."""
    metrics = [Metric(Cholesky(at_scale.gram).whitener()) for at_scale in scheme]

    def weights(block: Block) -> Floats:
        return np.column_stack([at_scale.weights(block) for at_scale in scheme])

    def leverages(block: Block) -> Floats:
        return weights(block) * np.column_stack([block.row_norms(metric) for metric in metrics])

    def worst_factor(block: Block) -> float:
        factor, below = 1.0, None
        for at_scale, metric in zip(scheme, metrics, strict=True):
            here, squares = at_scale.weights(block), block.row_norms(metric)
            live = here > 0
            wanted = _shares(at_scale.loss, at_scale.scale, block, squares)
            ratios = wanted[live] / (here * squares)[live]
            factor = max(factor, ratios.max(initial=1.0), 1 / ratios.min(initial=1.0))
            if below is not None:
                factor = max(factor, (here[live] / below[live]).max(initial=1.0))
            below = here
        return float(factor)

    return MultiscaleWeights(
        scales=np.array([at_scale.scale for at_scale in scheme]),
        weights=rows.aligned(rows.per_row(weights)),
        scores=rows.aligned(rows.per_row(lambda b: np.minimum(leverages(b).max(axis=1), 1.0))),
        alpha=rows.reduce(worst_factor, max),
    )


def multiscale_weights(
    A: MatrixLike,
    loss: Loss | str,
    *,
    scales: tuple[float, float] | None = None,
    formula: str | None = None,
    drop_missing: bool = False,
    sample_weight: ColumnLike = None,
    progress: ProgressLike = False,
) -> MultiscaleWeights:
    """Compute the weights by which to sample ``Σ loss(a_i x)`` at every scale of x.

    Parameters
    ----------
    A : array, sparse matrix, data frame, Table or Dask collection of shape (n, d)
        Taken as it is: for a regression, add the intercept and the response as columns.
    loss : Loss or str
        A regression loss. One that is not symmetric is replaced by the mean of its two sides.
        ``"huber"`` stands for the threshold 1 here.
    scales : (float, float), optional
        The least and the greatest total loss to cover. By default, the range over which the
        scores change: from where all rows are below the loss's threshold to where 90% of
        them are beyond it. Scales that a bounded loss cannot reach are left out.
    formula, drop_missing
        As in `leverage_scores`.
    sample_weight : array of shape (n,) or str, optional
        Multiplies each row's loss.
    progress : bool or callable
        Draws a progress bar, or is called with ``(pass_number, rows_done, n_rows)``.

    Returns
    -------
    MultiscaleWeights
        With ``M = Aᵀ diag(w) A`` and ``τ_i = a_iᵀ M⁻¹ a_i``, the weights w at scale s have
        ``loss(√τ_i) / (w_i τ_i)`` within a factor ``alpha`` of s in every row, and no weight grows
        by more than ``alpha`` from one scale to the next. The arrays are lazy for Dask input.

    Warns
    -----
    ConvergenceWarning
        If ``alpha`` is above 4. A bounded loss causes that at scales which the few rows of a rare
        category cannot reach.

    Notes
    -----
    These are Definitions 1.7 and 1.8 of Jambulapati, Lee, Liu and Sidford (2024), found by the
    contractive iteration of their section 2.1. The paper takes one step a scale. Here each scale
    is iterated until it is within 20%, the overall size of M is corrected by Newton's method,
    and growth beyond the second power is damped, so Tukey's loss and powers of 4 or more work
    too. The cost is one or two passes of n d² for each of about log₂ n scales.

    Examples
    --------
    >>> import numpy as np, rowsift as rs
    >>> A = np.random.default_rng(0).standard_t(2, (2000, 3))
    >>> scheme = rs.multiscale_weights(A, "huber:1", scales=(1, 100))
    >>> scheme.weights.shape, scheme.alpha < 1.5
    ((2000, 8), True)
    """
    loss, scales = with_unit_threshold(as_loss(loss)), check_scales(scales)
    if not loss.of_residual:
        raise InputError(
            f"Multiscale weights are for regression losses of the residual, not {loss}. "
            "Use Lewis weights with p = 1."
        )
    with open_matrix(A, formula, drop_missing, sample_weight, progress) as rows:
        loss._check_length(rows.n_rows)
        if needs_damping := loss.growth[1] > 2:
            require_few_levels(rows, "a loss that grows faster than the square", "Lewis weights")
        basis = whiten(rows, keep_levels=not needs_damping)
        if basis.rank == 0:
            zeros = rows.aligned(rows.per_row(lambda block: np.zeros((block.n_rows, 1))))
            return MultiscaleWeights(np.ones(1), zeros, zeros[:, 0], 1.0)
        least, greatest = scales or (None, None)
        scheme = _laid_out(basis.rows, solve_multiscale(basis, loss, least, greatest, alpha=_ALPHA))
    if not scheme.alpha <= _ACCEPTABLE_ALPHA:
        warnings.warn(
            f"The multiscale weights only reached alpha={scheme.alpha:.3g}. Check that the loss "
            "can take the values in scales, in rare categories too, and that its growth is stated "
            "correctly.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return scheme
