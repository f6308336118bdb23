"""Newton's method on a smoothed loss.

A loss that bends sharply (ℓp near 1, Huber with a small threshold) defeats plain Newton steps.
The bend is therefore smoothed, and the smoothing shrinks along a path, as a barrier does.
"""

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.solvers._model import Minimum, Model, median_abs
from rowsift.solvers._smoothed import Point, Smoothed, Step

_OUTLYING = 100.0  # A residual of this many medians is an outlier's.
_SOLVED = 0.1  # A level is solved when its decrement is this share of what the smoothing costs.
_SHRINK, _BOLDEST_SHRINK = 0.1, 1e-3  # From one level to the next; bolder while levels are easy.
_NUDGE = 1e-3  # The relative change of the smoothing that gives the path's tangent.
_REFRESH = 1e-4  # Each t is computed afresh whenever the smoothing has shrunk by this factor,
_FRESH_ENOUGH = 1e5  # unless it is within this many rounding errors, which would then show.
_LEEWAY = 10.0  # On the gap that the last step predicts, and on the least smoothing.


class _Path:
    """The levels of smoothing, from the first down to the loss's own bend."""

    def __init__(self, objective: Smoothed, first: float) -> None:
        self.objective, y = objective, objective.model.block.y
        #: The rounding error of a typical t.
        self.finest = EPSILON * (median_abs(y[y != 0]) if objective.loss.of_residual else 1.0)
        self.steps_here, self.stalled = 0, False
        self._shrink, self._refresh_below = _SHRINK, _REFRESH * first

    @property
    def has_ended(self) -> bool:
        return self.objective.smoothing <= _LEEWAY * self.finest

    def record(self, move: float) -> None:
        """Count a step that moved no t further than this."""
        self.stalled = move <= min(self.finest, _NUDGE * self.objective.smoothing or np.inf)
        self.steps_here += 1

    def follow(self, point: Point, hessian: Cholesky) -> Point:
        """Go to the next level along the tangent: the slopes, extrapolated to less smoothing."""
        objective, loss = self.objective, self.objective.loss
        easy = self.steps_here <= 1 and not self.stalled
        shrink = max(self._shrink**2, _BOLDEST_SHRINK) if easy else _SHRINK
        shrink = max(shrink, max(loss._bend, self.finest) / objective.smoothing)
        nudged = loss._expansion(point.t, (1 - _NUDGE) * objective.smoothing)[1]
        slopes = point.slopes + (nudged - point.slopes) * ((1 - shrink) / _NUDGE)
        step = objective.step(point, hessian, slopes)
        objective.smoothing *= shrink
        if objective.smoothing <= (1 + _NUDGE) * loss._bend:
            objective.smoothing = 0.0
        t = point.t
        if _FRESH_ENOUGH * self.finest < objective.smoothing < self._refresh_below:
            # Updated values carry the rounding errors of early, larger coefficients.
            t = loss._argument(objective.model.block, point.coef)
            self._refresh_below = _REFRESH * objective.smoothing
        self._shrink, self.steps_here, self.stalled = shrink, 0, False
        return objective.at(point.coef + step.change, t - step.lowered)


def newton(
    model: Model,
    loss: Loss,
    *,
    rtol: float = 0.0,
    of_progress: float = 0.0,
    smoothing: float | None = None,
    keep_smoothing: bool = False,
    damping: float = 0.0,
    max_steps: int = 500,
) -> Minimum:
    """Minimise a model, with a loss that is already `Loss._on` the model's block.

    Parameters
    ----------
    model, loss
    rtol : float
        Stop when the gap is this small beside the loss, in which outliers count only in part.
    of_progress : float
        Stop when the gap is this small beside the decrease so far.
    smoothing : float, optional
        The first smoothing: about how far the predictions have to move. By default, a typical t.
    keep_smoothing : bool
        Minimise the smoothed loss itself. That suits any loss, with kinks or not convex, and
        gives a rough fit that moves smoothly with the data.
    damping : float
        Ties the coefficients to the start with this multiple of the first Hessian, so that a
        sample cannot send them to infinity. The duals are then only nearly feasible.
    max_steps : int
    """
    t = loss._argument(model.block, model.start)
    if smoothing is None:
        smoothing = float(np.abs(t).mean()) / 2
    objective = Smoothed(model, loss, smoothing if smoothing > loss._bend else 0.0, damping)
    point, path, progress = objective.at(model.start, t), _Path(objective, smoothing), 0.0

    def shortfall_of(slopes: Floats) -> float:
        return 0.0 if keep_smoothing else objective.shortfall(point.t, slopes)

    def is_last(step: Step, allowed: float) -> bool:
        # Near a sharp bend even a small step can predict slopes that the loss barely has.
        if objective.is_receding(point, step):
            return False
        return shortfall_of(objective.predicted_slopes(point, step)) <= _LEEWAY * allowed

    for _ in range(max_steps):
        hessian = objective.hessian(point)
        step = objective.step(point, hessian, point.slopes)
        target = of_progress * (progress + step.decrement)
        if rtol and (step.decrement <= rtol * abs(point.value) or objective.smoothing):
            target += rtol * robust_total(loss, objective.weights, point.t)
        close = step.decrement <= target
        shortfall = shortfall_of(point.slopes) if close or path.steps_here else 0.0
        if shortfall <= target or path.has_ended:
            if path.stalled or (close and is_last(step, target + shortfall)):
                return objective.minimum(point, step)
        elif path.stalled or step.decrement <= _SOLVED * shortfall:
            point = path.follow(point, hessian)
            continue
        point, length = objective.search(point, step)
        progress += step.decrement * length
        path.record(length * np.abs(step.lowered).max())
    return objective.minimum(point)


def robust_total(loss: Loss, weights: Floats, t: Floats) -> float:
    """Return the total loss, but with outliers cut down if the loss is meant to resist them."""
    if resists_outliers(loss):
        cap = _OUTLYING * median_abs(t)
        t = np.clip(t, -cap, cap)
    return float(weights @ loss._value(t))


def resists_outliers(loss: Loss) -> bool:
    """Tell whether it is a loss of the residual that grows more slowly than the square."""
    return loss.of_residual and loss.growth[0] < 2
