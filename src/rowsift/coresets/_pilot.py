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
_RIDGE = 1e-5  # On a classifier's squared margins, which keeps separable classes finite.


@dataclass(frozen=True)
class Pilot:
    """A point near the optimum, the loss with its threshold set, and the width of its blur."""

    point: Floats
    loss: Loss
    blur: float

    def values(self, block: Block) -> Floats:
        """Return each row's loss."""
        return self.loss._on(block)._value(arguments(self.loss, block, self.point))

    def slopes(self, block: Block) -> Floats:
        """Return each row's blurred derivative."""
        return _slopes(self.loss._on(block), arguments(self.loss, block, self.point), self.blur)


def _slopes(loss: Loss, t: Floats, blur: float) -> Floats:
    return (loss._value(t + blur) - loss._value(t - blur)) / (2 * blur)


def _typical(t: Floats, weights: Floats) -> float:
    """Return the median of ``|t|``, or a small share of the mean if most rows fit exactly."""
    stride = slice(None, None, len(t) // 4000 + 1)
    median = np.quantile(np.abs(t[stride]), 0.5, weights=weights[stride], method="inverted_cdf")
    return max(float(median), 1e-3 * float(np.average(np.abs(t), weights=weights)), 1e-150)


def _with_threshold(loss: Any, typical: float) -> Loss:
    return replace(loss, delta=THRESHOLD_PER_MEDIAN * typical) if lacks_threshold(loss) else loss


def pilot_fit(problem: Problem, sample: Block) -> Pilot:
    """Minimise the loss on a weighted sample of ``problem.basis.rows`` to a few digits."""
    target = Logistic() if isinstance(problem.loss, Relu) else problem.loss
    convex = target if target.classifies or target.growth[0] >= 1 else Lp(1)
    ridge = _RIDGE * target.classifies
    free, weights, position = problem.free, sample.weights, np.zeros(problem.rank)
    t = arguments(convex, sample, problem.origin)
    for _ in range(_MAX_STEPS):
        typical = 1.0 if convex.classifies else _typical(t, weights)
        loss, blur = _with_threshold(convex, typical)._on(sample), 0.3 * typical
        slopes = _slopes(loss, t, blur)
        bends = (loss._derivative(t + blur) - loss._derivative(t - blur)) / (2 * blur)
        bends = np.maximum(bends, 0.1 * np.abs(slopes) / (np.abs(t) + blur))
        gradient = sample.rmatvec(oriented(loss, sample, weights * slopes)) @ free
        hessian = free.T @ sample.gram(weights * bends) @ free
        hessian += (ridge + 1e-9 * hessian.diagonal().mean()) * np.eye(len(hessian))
        if not np.isfinite(hessian).all():
            break
        step = -Cholesky(hessian).solve(gradient + ridge * position)
        change = arguments(loss, sample, free @ step)
        before = weights @ loss._value(t) + ridge / 2 * position @ position
        for length in 0.25 ** np.arange(8):
            moved, trial = position + length * step, t + length * change
            after = weights @ loss._value(trial) + ridge / 2 * moved @ moved
            if after < (1 - 1e-7) * before:
                position, t = moved, trial
                break
        if not after < (1 - 1e-4) * before:
            break
    return Pilot(problem.origin + free @ position, _with_threshold(target, typical), typical / 10)
