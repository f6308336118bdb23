"""A rough fit on a sample, which tells where the optimum is and which rows decide it.

It minimises a smoothed loss under a weak proximal term. Unlike an exact fit it exists for every
loss, separable classes included, and moves smoothly with the data, so rounding errors cannot
change which rows are drawn.
"""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.coresets._problem import Problem, row_losses
from rowsift.linalg import Cholesky
from rowsift.losses import Logistic, Loss, Lp
from rowsift.penalties import Penalty
from rowsift.regression import THRESHOLD_PER_MEDIAN
from rowsift.rows import Block
from rowsift.solvers import Model, newton

_MAX_ROUNDS, _MAX_STEPS, _RTOL = 6, 15, 1e-4  # A few digits are enough to sample by.
_SMOOTHING = 0.3  # Of a typical residual, while fitting. Gradients are smoothed a third as much.
_DAMPING = 4e-5  # Keeps the margins of separable classes finite.
_FLOOR, _EXACT = 1e-3, 1e-13  # Of the mean residual: the least smoothing, and rounding error.
_ORDINARY = 30.0  # A residual of more than this many medians is an outlier's.
_QUANTILE_ROWS = 4000  # Enough to find a typical residual to a few percent.
_MEDIANS_PER_DECILE = 5.0  # The ratio for normal residuals.


@dataclass(frozen=True)
class Pilot:
    """A point near the optimum, the loss with its threshold set, and a typical residual there."""

    point: Floats
    loss: Loss
    typical: float

    def total(self, block: Block) -> float:
        """Return the weighted sum of the rows' losses."""
        return float(block.weights @ row_losses(self.loss, block, self.point))

    def gradients(self, block: Block) -> Floats:
        """Return each row's derivative in its linear predictor, averaged across any sharp bend."""
        own, y, eta = self.loss._on(block), block.y, block.linear_predictor(self.point)
        reach = self.typical * _SMOOTHING / 3
        with np.errstate(over="ignore", invalid="ignore"):
            change = own.value(y, eta + reach) - own.value(y, eta - reach)
        return np.nan_to_num(change / (2 * reach), nan=1e100, posinf=1e100, neginf=-1e100)

    def information(self, block: Block) -> Floats:
        """Return each row's expected curvature, for a likelihood."""
        with np.errstate(over="ignore"):
            found = self.loss.information(block.y, block.linear_predictor(self.point))
        return np.minimum(found, 1e100)


def positive_at_zero(loss: Loss) -> bool:
    """Tell whether a loss of the margin charges rows that lie on the boundary."""
    return loss.of_margin and bool(loss.value(1.0, 0.0) > 0)


def pilot_fit(problem: Problem, sample: Block) -> Pilot:
    """Minimise the loss on a weighted sample of ``problem.rows`` to a few digits.

    As in `fit`, a loss that is not convex descends from the ℓ1 fit.
    """
    loss = problem.loss
    if not loss.of_residual:
        # Zero would minimise a loss that charges nothing on the boundary.
        loss = Logistic() if loss.of_margin and not positive_at_zero(loss) else loss
        rough = loss.start(sample.y, sample.weights)
        rough = rough if sample.offset is None else rough - sample.offset
        start = _least_squares(problem, sample, sample.weights, rough)
        return Pilot(_minimise(sample, loss, start, 1.0), loss, 1.0)
    convex = loss if loss.convex else Lp(1)
    pilot = descend(sample, convex, problem.origin)
    if trimmed := _past_outliers(problem, sample, pilot.point):
        pilot = descend(sample, convex, *trimmed)
    if convex is loss:
        return pilot
    return descend(sample, _with_threshold(loss, pilot.typical), pilot.point, pilot.typical / 10)


def descend(sample: Block, loss: Loss, point: Floats, floor: float = np.inf) -> Pilot:
    """Minimise a loss of the residual, smoothing it less for as long as the residuals shrink.

    A typical residual is at least ``floor`` or a small share of the mean, whichever is less.
    """
    before = np.inf
    for _ in range(_MAX_ROUNDS):
        decile, median, mean = _sizes(sample.y - sample.matvec(point), sample.weights)
        # A local minimum may fit fewer than half of the rows.
        median = median if loss.convex else min(median, _MEDIANS_PER_DECILE * decile)
        typical = max(median, min(_FLOOR * mean, floor), 1e-150)
        if typical > before / 2:
            break
        point, before = _minimise(sample, _with_threshold(loss, typical), point, typical), typical
    return Pilot(point, _with_threshold(loss, typical), typical)


def _minimise(sample: Block, loss: Loss, start: Floats, typical: float) -> Floats:
    return newton(
        Model(sample, Penalty(np.empty((0, len(start)))), start),
        loss._on(sample),
        rtol=_RTOL,
        smoothing=_SMOOTHING * typical,
        keep_smoothing=True,
        damping=_DAMPING,
        max_steps=_MAX_STEPS,
    ).coef


def _with_threshold(loss: Loss, typical: float) -> Loss:
    return loss.with_threshold(THRESHOLD_PER_MEDIAN * typical) if loss.lacks_threshold else loss


def _sizes(residuals: Floats, weights: Floats) -> tuple[float, float, float]:
    """Return the lowest decile, the median and the mean of the absolute residuals."""
    sizes, some = np.abs(residuals), slice(None, None, len(residuals) // _QUANTILE_ROWS + 1)
    decile, median = np.quantile(
        sizes[some], [0.1, 0.5], weights=weights[some], method="inverted_cdf"
    )
    return float(decile), float(median), float(np.average(sizes, weights=weights))


def _least_squares(problem: Problem, sample: Block, weights: Floats, target: Floats) -> Floats:
    """Fit a target, leaving at zero the directions in which no row has weight."""
    if not target.any():
        return np.zeros(problem.rank)
    system = Cholesky(sample.gram(weights) + 1e-9 * problem.basis.gram)
    return system.solve(sample.rmatvec(weights * target))


def _past_outliers(problem: Problem, sample: Block, point: Floats) -> tuple[Floats, float] | None:
    """If outliers set the smoothing, return a fit of the other rows and a finer floor for them.

    Most rows fitting exactly looks the same at first. Only there does trimming reach zero.
    """
    residuals = sample.y - sample.matvec(point)
    _, median, mean = _sizes(residuals, sample.weights)
    if median >= _FLOOR * mean:
        return None
    before = np.inf
    while _EXACT * mean < median < before / 2:
        weights = sample.weights * (np.abs(residuals) <= _ORDINARY * median)
        point = point + _least_squares(problem, sample, weights, residuals)
        residuals = sample.y - sample.matvec(point)
        before, median = median, _sizes(residuals, sample.weights)[1]
    return (point, _FLOOR * median) if median > _EXACT * mean else None
