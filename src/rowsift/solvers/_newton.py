"""Newton's method for smooth convex losses.

A loss that bends sharply (ℓp near 1, Huber with a small threshold) defeats plain Newton steps.
The bend is therefore blurred, and the smoothing shrinks along a path, as a barrier does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss, SmoothLoss
from rowsift.solvers._model import Minimum, Model, median_abs


@dataclass(frozen=True)
class _Point:
    coef: Floats
    t: Floats
    value: float
    rounding: float  # Of the value.
    slopes: Floats
    curvatures: Floats
    pull: Floats  # Minus the gradient of every term but the rows'.


class _Objective:
    """A model's objective at one level of smoothing."""

    def __init__(
        self, model: Model, loss: SmoothLoss, smoothing: float, anchor: Floats | None
    ) -> None:
        self.model, self.loss, self.smoothing, self.anchor = model, loss, smoothing, anchor
        self.weights = model.block.weights

    def at(self, coef: Floats, t: Floats) -> _Point:
        model = self.model
        with np.errstate(over="ignore", invalid="ignore"):  # The line search backs away from it.
            values, slopes, curvatures = self.loss._expansion(t, self.smoothing)
            value = float(self.weights @ values) + model.penalty.value(coef)
        pull, moved, linear = -model.penalty.gradient(coef), coef - model.start, 0.0
        if model.linear_term is not None:
            pull, linear = pull + model.linear_term, float(model.linear_term @ moved)
        if self.anchor is not None:
            tension = self.anchor @ moved
            pull, value = pull - tension, value + float(tension @ moved) / 2
        rounding = 100 * EPSILON * (value + abs(linear))
        return _Point(coef, t, value - linear, rounding, slopes, curvatures, pull)

    def duals(self, slopes: Floats) -> Floats:
        return self.loss._oriented(self.model.block, self.weights * slopes)

    def hessian(self, curvatures: Floats) -> Floats:
        hessian = self.model.block.gram_on_threads(self.weights * curvatures)
        if self.model.penalty:
            hessian += self.model.penalty.matrix
        return hessian if self.anchor is None else hessian + self.anchor

    def shortfall(self, t: Floats, slopes: Floats) -> float:
        """Return the duality gap that the smoothing alone leaves at these slopes."""
        if not self.smoothing:
            return 0.0
        slopes = np.clip(slopes, *self.loss._slope_range)
        terms = self.loss._value(t) + self.loss._conjugate(slopes)
        return float(self.weights @ np.maximum((1 - 8 * EPSILON) * terms - slopes * t, 0.0))

    def search(self, point: _Point, step: Floats, lowered: Floats) -> tuple[_Point, float]:
        """Go to near the minimum along a step that lowers t by ``lowered``; return the length.

        Slopes steer the search, because one wild row can drown the values in rounding error.
        """
        weighted = self.weights * lowered

        def descent(at: _Point) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(weighted @ at.slopes + at.pull @ step)

        first = descent(point)
        best, short, short_descent = point, 0.0, first
        length, long, long_descent = 1.0, np.inf, -np.inf
        for attempt in range(60 if first > 0 else 0):
            trial = self.at(point.coef + length * step, point.t - length * lowered)
            rate = descent(trial)
            lower = trial.value <= point.value + point.rounding
            if lower and abs(rate) <= 0.25 * first:
                return trial, length
            if lower and rate > 0:
                best, short, short_descent = trial, length, rate
            else:
                long, long_descent = length, rate if rate < 0 else -np.inf
            if long == np.inf:
                if length > 1e3:
                    break
                length *= 3
            elif long - short <= 0.05 * long:
                break
            else:
                guess = short_descent / (short_descent - long_descent)
                least = 0.25 if short else 0.1 ** (1 + attempt // 2)
                length = short + min(max(guess, least), 0.75) * (long - short)
        return best, short


def newton(
    model: Model,
    loss: SmoothLoss,
    *,
    rtol: float = 0.0,
    of_progress: float = 0.0,
    smoothing: float | None = None,
    damping: float = 0.0,
    max_steps: int = 500,
) -> Minimum:
    """Minimise a model, with a loss whose parameters are already cut to the model's block.

    Parameters
    ----------
    model, loss
    rtol : float
        Stop when the gap is this small beside the loss, of which wild rows count only in part.
    of_progress : float
        Stop when the gap is this small beside the decrease so far.
    smoothing : float, optional
        The first smoothing: about how far the predictions have to move. By default, a typical t.
    damping : float
        Ties the coefficients to the start with this multiple of the first Hessian, so that a
        sample cannot send them to infinity. The duals then balance only approximately.
    max_steps : int
    """
    block = model.block
    t = loss._argument(block, model.start)
    if smoothing is None:
        smoothing = float(np.abs(t).mean()) / 2
    objective = _Objective(model, loss, smoothing if smoothing > loss._bend else 0.0, None)
    point, progress, shrink, steps_here = objective.at(model.start, t), 0.0, 0.1, 0
    finest = 0.0 if loss.classifies else EPSILON * median_abs(block.y[block.y != 0])
    slack, refresh_below = 1e-6, 1e-4 * smoothing
    for _ in range(max_steps):
        curvatures = point.curvatures
        if not curvatures.all() and not loss.classifies:
            # Rows on a straight tail may be all that a rare column has; lend them some curvature.
            secants = np.divide(point.slopes, point.t, out=curvatures.copy(), where=point.t != 0)
            curvatures = np.maximum(curvatures, slack * secants)
        hessian = objective.hessian(curvatures)
        if damping and objective.anchor is None:
            objective.anchor = damping * hessian
            hessian += objective.anchor
        system = Cholesky(hessian)
        slopes = point.slopes
        descent = block.rmatvec(objective.duals(slopes)) + point.pull
        step = system.solve(descent)
        decrement = float(step @ descent) / 2

        target = of_progress * (progress + decrement)
        if rtol and (decrement <= rtol * abs(point.value) or objective.smoothing):
            target += rtol * robust_total(loss, block.weights, point.t)
        stalled = steps_here < 0
        shortfall = (
            objective.shortfall(point.t, slopes) if steps_here or decrement <= target else 0.0
        )
        last_level = shortfall <= target or objective.smoothing <= 10 * finest
        lowered = loss._oriented(block, block.matvec(step))
        if last_level and stalled:
            break
        if last_level and decrement <= target:
            # Near a sharp bend even a small step can predict slopes that the loss barely has.
            predicted = point.slopes - point.curvatures * lowered
            # A huge row far down the logistic's tail keeps steps short until its slope has gone.
            held_back = loss.classifies and (predicted < 0.5 * point.slopes).any()
            left = objective.shortfall(point.t, predicted)
            if not held_back and left <= 10 * (target + shortfall):
                break
        if not last_level and (decrement <= 0.1 * shortfall or stalled):
            # Follow the tangent of the path: the slopes, extrapolated to the smaller smoothing.
            shrink = max(shrink * shrink, 1e-3) if 0 <= steps_here <= 1 else 0.1
            shrink = max(shrink, max(loss._bend, finest) / objective.smoothing)
            nudged = loss._expansion(point.t, 0.999 * objective.smoothing)[1]
            slopes = slopes + (nudged - slopes) * 1000 * (1 - shrink)
            step = system.solve(block.rmatvec(objective.duals(slopes)) + point.pull)
            lowered = loss._oriented(block, block.matvec(step))
            objective.smoothing *= shrink * (shrink * objective.smoothing > 1.001 * loss._bend)
            t = point.t
            if 1e5 * finest < objective.smoothing < refresh_below:
                # Updated values carry the rounding errors of early, larger coefficients.
                t, refresh_below = loss._argument(block, point.coef), 1e-4 * objective.smoothing
            point = objective.at(point.coef + step, t - lowered)
            steps_here = 0
            continue
        point, length = objective.search(point, step, lowered)
        progress += decrement * length
        negligible = length * np.abs(lowered).max() <= min(
            finest, 1e-3 * objective.smoothing or np.inf
        )
        steps_here = -1 if negligible else steps_here + 1
    else:
        return Minimum(point.coef, objective.duals(point.slopes), block.weights * point.curvatures)
    # The last step is taken on trust: it balances the duals, and is too small to search along.
    duals = objective.duals(point.slopes - point.curvatures * lowered)
    last = objective.at(point.coef + step, point.t - lowered)
    coef = last.coef if last.value <= point.value + point.rounding else point.coef
    return Minimum(coef, duals, block.weights * point.curvatures)


def robust_total(loss: Loss, weights: Floats, t: Floats) -> float:
    """Return the total loss, but with wild rows cut down if the loss is meant to resist them."""
    if not loss.classifies and loss.growth[0] < 2:
        cap = 100 * median_abs(t)
        t = np.clip(t, -cap, cap)
    return float(weights @ loss._value(t))
