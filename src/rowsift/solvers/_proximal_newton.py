"""Proximal Newton steps for a smooth convex loss with a lasso penalty (Lee, Sun and Saunders 2014).

As in `newton`, a loss that bends sharply is smoothed, and the smoothing shrinks along a path.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.losses import SmoothLoss
from rowsift.rows import Block
from rowsift.solvers._proximal_quadratic import ElasticNet, LassoSpace, Point, Quadratic

_MAX_STEPS = 400  # The path of the smoothing can take a hundred; other losses take a few.
_SHRINKAGE = 0.1  # Of the smoothing, each time that its own problem is nearly solved.
_LENT_CURVATURE = 1e-6  # Of slope over residual, for a row on a straight tail.
_SAME_CURVATURE = 0.03  # A Hessian is kept while it is this near the truth along the step.
_FLAT_ENOUGH = 0.25  # A line search ends where this share of the first slope is left.
_MAX_TRIALS = 60  # Of a line search: enough to halve a step down to its last bit.


@dataclass(frozen=True)
class LassoModel:
    """Minimise ``sum(weights * loss) + penalty - linear_term @ coef`` over the rows of a block.

    Attributes
    ----------
    block : Block
    loss : SmoothLoss
        With its parameters cut to the block.
    space, penalty
    start : Point
    t : ndarray
        The arguments of the loss at the start.
    linear_term : ndarray
        It stands for the rows that a sample left out.
    """

    block: Block
    loss: SmoothLoss
    space: LassoSpace
    penalty: ElasticNet
    start: Point
    t: Floats
    linear_term: Floats


class LassoMinimum(NamedTuple):
    """A model's minimiser, with its ``duals`` and ``working_weights`` as in `Minimum`.

    ``quadratic`` is the Hessian of those weights, and ``gain`` about how far the objective fell.
    """

    point: Point
    duals: Floats
    working_weights: Floats
    quadratic: Quadratic
    gain: float


class _Iterate(NamedTuple):
    point: Point
    t: Floats
    value: float
    rounding: float  # Of the value.
    slopes: Floats
    curvatures: Floats


class _Objective:
    """A model's objective, at one level of smoothing and with each row tied to its start."""

    def __init__(self, model: LassoModel, smoothing: float, damping: float) -> None:
        self.model, self.smoothing = model, smoothing if smoothing > model.loss._bend else 0.0
        self.ties: Floats | float = 0.0
        self.first = self.at(model.start, model.t)
        self.ties = damping * self.first.curvatures

    def at(self, point: Point, t: Floats) -> _Iterate:
        model, moved = self.model, t - self.model.t
        with np.errstate(over="ignore", invalid="ignore"):  # The line search backs away from it.
            values, slopes, curvatures = model.loss._expansion(t, self.smoothing)
            if model.loss.of_residual and not curvatures.all():
                secants = np.divide(slopes, t, out=np.ones(len(t)), where=t != 0)
                curvatures = np.maximum(curvatures, _LENT_CURVATURE * secants)
            tension = self.ties * moved
            value = float(model.block.weights @ (values + tension * moved / 2))
        value += model.penalty.value(point.penalised)
        linear = float(model.linear_term @ (point.coef - model.start.coef))
        rounding = 100 * EPSILON * (value + abs(linear))
        return _Iterate(
            point, t, value - linear, rounding, slopes + tension, curvatures + self.ties
        )

    def shortfall(self, at: _Iterate) -> float:
        """Return the duality gap that the smoothing alone leaves."""
        if not self.smoothing:
            return 0.0
        loss = self.model.loss
        slopes = np.clip(loss._expansion(at.t, self.smoothing)[1], *loss._slope_range)
        gaps = loss._fenchel_gap(at.t, slopes) - 8 * EPSILON * np.abs(slopes * at.t)
        return float(self.model.block.weights @ np.maximum(gaps, 0.0))

    def search(self, at: _Iterate, end: Point, lowered: Floats, gain: float) -> _Iterate:
        """Go toward a point that lowers t by ``lowered``, until the objective levels out.

        Slopes steer the search, because one outlier can drown the values in rounding error.
        """
        model, penalty = self.model, self.model.penalty
        weighted, change = model.block.weights * lowered, end.penalised - at.point.penalised
        linear = float(model.linear_term @ (end.coef - at.point.coef))
        best, short, long, length = at, 0.0, 1.0, 1.0
        for _ in range(_MAX_TRIALS):
            trial = self.at(at.point.toward(end, length), at.t - length * lowered)
            x = trial.point.penalised
            signs = np.where(x != 0, np.sign(x), -np.sign(change))
            with np.errstate(over="ignore", invalid="ignore"):
                rate = float(weighted @ trial.slopes) + linear
            rate -= penalty.lasso * float(signs @ change) + penalty.alpha * float(x @ change)
            if trial.value <= at.value + at.rounding and rate >= -2 * _FLAT_ENOUGH * gain:
                if length == 1 or rate <= 2 * _FLAT_ENOUGH * gain:
                    return trial
                best, short = trial, length
            else:
                long = length
            if long - short <= _FLAT_ENOUGH * short:
                break
            length = (short + long) / 2 if short else long / 4
        return best


def proximal_newton(
    model: LassoModel,
    *,
    atol: float,
    of_progress: float = 0.0,
    smoothing: float = 0.0,
    damping: float = 0.0,
) -> LassoMinimum:
    """Minimise a model.

    Parameters
    ----------
    model
    atol, of_progress : float
        Stop when the gap is below the first, plus the second times the decrease so far.
    smoothing : float
        The first smoothing: about how far the predictions have to move.
    damping : float
        Ties each row to its start with this multiple of its first curvature, so that a sample
        cannot send the coefficients to infinity.
    """
    block, loss, objective = model.block, model.loss, _Objective(model, smoothing, damping)
    at = objective.first._replace(curvatures=objective.first.curvatures + objective.ties)
    progress, finest, fresh = 0.0, EPSILON * smoothing, True
    for _ in range(_MAX_STEPS):
        weights = block.weights * at.curvatures
        if fresh:
            held, quadratic = weights, Quadratic(block.gram_on_threads(weights), model.space)
        duals = loss._oriented(block, block.weights * at.slopes)
        descent = block.rmatvec(duals) + model.linear_term
        end, gain = quadratic.minimise(descent, at.point, model.penalty)
        moves = block.matvec(end.coef - at.point.coef)
        squares = moves * moves
        if not fresh and np.abs(weights - held) @ squares > _SAME_CURVATURE * (held @ squares):
            fresh = True
            continue
        fresh, target = False, atol + of_progress * (progress + gain)
        shortfall, following = objective.shortfall(at), at
        if gain > max(target, _SHRINKAGE * shortfall):
            following = objective.search(at, end, loss._oriented(block, moves), gain)
        if following is not at and (following.t != at.t).any():
            at, progress = following, progress + gain
        elif shortfall > target and objective.smoothing > finest:
            narrower = _SHRINKAGE * objective.smoothing
            objective.smoothing = narrower if narrower > loss._bend else 0.0
            at, fresh = objective.at(at.point, at.t), True
        else:
            break
    # A last step that is too small to search along is taken on trust. It makes the duals feasible.
    point = end if gain <= target else at.point
    return LassoMinimum(point, duals - held * moves, held, quadratic, progress + gain)
