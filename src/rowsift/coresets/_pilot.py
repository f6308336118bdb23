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
from rowsift.regression._huber_scale import THRESHOLD_PER_MEDIAN
from rowsift.rows import Block

_MAX_STEPS = 15
_LEAST_TYPICAL = 1e-12  # Of the mean residual. Below it, most rows are fitted exactly.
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


def _slopes(loss: Loss, t: Floats, blur: float) -> Floats:
    return (loss._value(t + blur) - loss._value(t - blur)) / (2 * blur)


def _typical(t: Floats, weights: Floats) -> tuple[float, bool]:
    """Return the median of ``|t|``, or a small share of the mean if most rows fit exactly.

    The flag tells that they do.
    """
    stride = slice(None, None, len(t) // 4000 + 1)
    median = np.quantile(np.abs(t[stride]), 0.5, weights=weights[stride], method="inverted_cdf")
    mean = float(np.average(np.abs(t), weights=weights))
    is_exact = bool(median <= _LEAST_TYPICAL * mean)
    return max(1e-3 * mean if is_exact else float(median), 1e-150), is_exact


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
    if is_convex(loss):
        return descend(problem, sample, loss, problem.origin)
    start = descend(problem, sample, Lp(1), problem.origin)
    return descend(problem, sample, _with_threshold(loss, start.typical), start.point)


def descend(problem: Problem, sample: Block, target: Loss, start: Floats) -> Pilot:
    """Take damped Newton steps from a point."""
    ridge = _RIDGE * target.classifies
    free, weights, position = problem.free, sample.weights, np.zeros(problem.rank)
    t = arguments(target, sample, start)
    steps_left, typical = _MAX_STEPS, 0.0
    while steps_left:
        previous = typical
        typical, is_exact = (1.0, False) if target.classifies else _typical(t, weights)
        if is_exact and previous:
            break
        # Gross outliers put the start far away. The steps that it takes to come back are free.
        steps_left -= typical > previous / 2
        loss, blur = _with_threshold(target, typical)._on(sample), 0.3 * typical
        slopes = _slopes(loss, t, blur)
        bends = (loss._derivative(t + blur) - loss._derivative(t - blur)) / (2 * blur)
        bends = np.maximum(bends, 0.1 * np.abs(slopes) / (np.abs(t) + blur))
        gradient = sample.rmatvec(oriented(loss, sample, weights * slopes)) @ free
        hessian = free.T @ sample.gram(weights * bends) @ free
        hessian += (ridge + 1e-9 * hessian.diagonal().mean()) * np.eye(len(hessian))
        if not (np.isfinite(hessian).all() and hessian.any()):
            break
        step = -Cholesky(hessian).solve(gradient + ridge * position)
        change, values = arguments(loss, sample, free @ step), loss._value(t)
        # Gains are judged against the loss of ordinary rows, which the outliers' would drown.
        usual = weights @ loss._value(np.clip(t, -30 * typical, 30 * typical))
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
