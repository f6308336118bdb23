"""A rough fit on a sample, which tells where the optimum is and which rows pull on it.

It takes a few damped Newton steps on a blurred loss. Unlike an exact fit it exists for every
loss, separable classes included, and moves smoothly with the data, so rounding errors cannot
change which rows are drawn.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.coresets._problem import Problem, arguments, lacks_threshold, oriented
from rowsift.linalg import Cholesky
from rowsift.losses import Logistic, Loss, Lp, Relu
from rowsift.regression import THRESHOLD_PER_MEDIAN
from rowsift.rows import Block

_MAX_STEPS = 15
_FLOOR, _EXACT = 1e-3, 1e-13  # Of the mean residual: the least smoothing, and rounding error.
_ORDINARY = 30.0  # A residual of more than this many medians is an outlier's.
_RIDGE = 1e-5  # On a classifier's squared margins, which keeps separable classes finite.


@dataclass(frozen=True)
class Pilot:
    """A point near the optimum, the loss with its threshold set, and a typical ``|t|`` there."""

    point: Floats
    loss: Loss
    typical: float

    def values(self, block: Block) -> Floats:
        """Return each row's loss."""
        return self.loss._on(block)._value(arguments(self.loss, block, self.point))

    def slopes(self, block: Block) -> Floats:
        """Return each row's blurred derivative."""
        t = arguments(self.loss, block, self.point)
        return _slopes(self.loss._on(block), t, self.typical / 10)


def _slopes(loss: Loss, t: Floats, smoothing: float) -> Floats:
    return (loss._value(t + smoothing) - loss._value(t - smoothing)) / (2 * smoothing)


def _sizes(t: Floats, weights: Floats) -> tuple[float, float]:
    """Return the median and the mean of ``|t|``."""
    stride = slice(None, None, len(t) // 4000 + 1)
    median = np.quantile(np.abs(t[stride]), 0.5, weights=weights[stride], method="inverted_cdf")
    return float(median), float(np.average(np.abs(t), weights=weights))


def _with_threshold(loss: Any, typical: float) -> Loss:
    return replace(loss, delta=THRESHOLD_PER_MEDIAN * typical) if lacks_threshold(loss) else loss


def is_convex(loss: Loss) -> bool:
    """Tell whether the loss grows fast enough to be taken as convex."""
    return loss.classifies or loss.growth[0] >= 1


def pilot_fit(problem: Problem, sample: Block) -> Pilot:
    """Minimise the loss on a weighted sample of ``problem.basis.rows`` to a few digits.

    As in `fit`, a loss that is not convex descends from the ℓ1 fit.
    """
    loss = Logistic() if isinstance(problem.loss, Relu) else problem.loss
    convex = loss if is_convex(loss) else Lp(1)
    pilot = descend(problem, sample, convex, problem.origin)
    if not loss.classifies and (trimmed := _past_outliers(problem, sample, pilot.point)):
        pilot = descend(problem, sample, convex, *trimmed)
    if convex is loss:
        return pilot
    loss = _with_threshold(loss, pilot.typical)
    return descend(problem, sample, loss, pilot.point, pilot.typical / 10)


def _past_outliers(problem: Problem, sample: Block, point: Floats) -> tuple[Floats, float] | None:
    """If outliers set the smoothing, return a fit of the other rows and a finer floor for them.

    Most rows fitting exactly looks the same at first. Only there does trimming reach zero.
    """
    t = sample.matvec(point)
    median, mean = _sizes(t, sample.weights)
    if median >= _FLOOR * mean:
        return None
    before = np.inf
    while _EXACT * mean < median < before / 2:
        weights = sample.weights * (np.abs(t) <= _ORDINARY * median)
        point = point + problem.free @ _newton_step(problem, sample, weights * t, weights)
        t = sample.matvec(point)
        before, median = median, _sizes(t, sample.weights)[0]
    return (point, _FLOOR * median) if median > _EXACT * mean else None


def _newton_step(
    problem: Problem, sample: Block, duals: Floats, bends: Floats, ridge: float = 0, at: Any = 0
) -> Floats:
    """Return a step along ``problem.free``, or zeros if the loss is flat or overflows."""
    hessian = problem.free.T @ sample.gram(bends) @ problem.free
    hessian += (ridge + 1e-9 * hessian.diagonal().mean()) * np.eye(len(hessian))
    if not (np.isfinite(hessian).all() and hessian.any()):
        return np.zeros(len(hessian))
    return -Cholesky(hessian).solve(sample.rmatvec(duals) @ problem.free + ridge * at)


def descend(
    problem: Problem, sample: Block, target: Loss, start: Floats, floor: float = np.inf
) -> Pilot:
    """Take damped Newton steps from a point, with a smoothing that follows the median of ``|t|``.

    That is taken to be at least ``floor`` or a small share of the mean, whichever is less.
    """
    ridge = _RIDGE * target.classifies
    free, weights, position = problem.free, sample.weights, np.zeros(problem.rank)
    t, typical = arguments(target, sample, start), 1.0
    for _ in range(_MAX_STEPS):
        if not target.classifies:
            median, mean = _sizes(t, weights)
            typical = max(median, min(_FLOOR * mean, floor), 1e-150)
        loss, smoothing = _with_threshold(target, typical)._on(sample), 0.3 * typical
        slopes = _slopes(loss, t, smoothing)
        bends = (loss._derivative(t + smoothing) - loss._derivative(t - smoothing)) / (
            2 * smoothing
        )
        bends = np.maximum(bends, 0.1 * np.abs(slopes) / (np.abs(t) + smoothing))
        duals = oriented(loss, sample, weights * slopes)
        step = _newton_step(problem, sample, duals, weights * bends, ridge, position)
        change, values = arguments(loss, sample, free @ step), loss._value(t)
        # Gains are judged against the loss of ordinary rows, which the outliers' would drown.
        usual = weights @ loss._value(np.clip(t, -_ORDINARY * typical, _ORDINARY * typical))
        usual += ridge / 2 * position @ position
        for length in 0.25 ** np.arange(8):
            moved, trial = position + length * step, t + length * change
            gain = weights @ (values - loss._value(trial))
            gain += ridge / 2 * (position @ position - moved @ moved)
            if gain > 1e-7 * usual:
                position, t = moved, trial
                break
        if not gain > 1e-4 * usual:
            break
    return Pilot(start + free @ position, _with_threshold(target, typical), typical)
