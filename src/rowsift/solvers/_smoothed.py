"""A model's objective at one level of smoothing: its Newton steps, and a search along them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.solvers._model import Minimum, Model

_VALUE_ROUNDING = 100 * EPSILON  # Of a sum of losses.
# Rows on a straight tail may be all that a rare column has, so each keeps this share of
# slope / t as curvature. Where the loss bends downward, a larger share keeps the steps short.
_CONVEX_FLOOR, _CONCAVE_FLOOR = 1e-6, 0.1
_FLAT_ENOUGH = 0.25  # The strong Wolfe condition: a search ends at this share of its first slope.
_NARROW_ENOUGH = 0.05  # Or when it has bracketed the length to this relative width.
_GROWTH, _LONGEST = 3.0, 1e3  # A step that is too short is lengthened by this factor, so far.
_INSIDE = 0.25  # An interpolated length keeps this share of the bracket from each end.
_MAX_TRIALS = 60


@dataclass(frozen=True)
class Point:
    """The objective at some coefficients, with each row's t and two derivatives there."""

    coef: Floats
    t: Floats
    value: float
    rounding: float  # Of the value.
    slopes: Floats
    curvatures: Floats
    other_descent: Floats  # Minus the gradient of every term but the rows'.

    def is_no_worse_than(self, other: Point) -> bool:
        return self.value <= other.value + other.rounding


@dataclass(frozen=True)
class Step:
    """A change of the coefficients, how far it lowers each t, and the gain that it promises."""

    change: Floats
    lowered: Floats
    decrement: float


@dataclass
class Smoothed:
    """A model's objective, with the loss's sharp bend widened to ``smoothing``.

    ``damping`` times the first Hessian becomes a proximal term about the model's start.
    """

    model: Model
    loss: Loss
    smoothing: float
    damping: float
    _proximal: Floats | None = None

    @property
    def weights(self) -> Floats:
        return self.model.block.weights

    @cached_property
    def _receding(self) -> Floats:
        return self.loss.recession(self.model.block.y)

    def at(self, coef: Floats, t: Floats) -> Point:
        model = self.model
        with np.errstate(over="ignore", invalid="ignore"):  # The search backs away from it.
            values, slopes, curvatures = self.loss._expansion(t, self.smoothing)
            value = float(self.weights @ values) + model.penalty.value(coef)
        descent, moved, linear = -model.penalty.gradient(coef), coef - model.start, 0.0
        if model.linear_term is not None:
            descent, linear = descent + model.linear_term, float(model.linear_term @ moved)
        if self._proximal is not None:
            gradient = self._proximal @ moved
            descent, value = descent - gradient, value + float(gradient @ moved) / 2
        rounding = _VALUE_ROUNDING * (value + abs(linear))
        return Point(coef, t, value - linear, rounding, slopes, curvatures, descent)

    def after(self, point: Point, step: Step, length: float = 1.0) -> Point:
        return self.at(point.coef + length * step.change, point.t - length * step.lowered)

    def _duals(self, slopes: Floats) -> Floats:
        return self.loss._oriented(self.model.block, self.weights * slopes)

    def hessian(self, point: Point) -> Cholesky:
        """Form and factor the Hessian."""
        curvatures = point.curvatures
        if self.loss.of_residual and not (curvatures > 0).all():
            secants = np.divide(point.slopes, point.t, out=curvatures.copy(), where=point.t != 0)
            floor = _CONVEX_FLOOR if self.loss.convex else _CONCAVE_FLOOR
            curvatures = np.maximum(curvatures, floor * np.abs(secants))
        hessian = self.model.block.gram_on_threads(self.weights * curvatures)
        if self.model.penalty:
            hessian += self.model.penalty.matrix
        if self.damping and self._proximal is None:
            self._proximal = self.damping * hessian
        return Cholesky(hessian if self._proximal is None else hessian + self._proximal)

    def step(self, point: Point, hessian: Cholesky, slopes: Floats) -> Step:
        """Return the Newton step from a point, were these the rows' slopes."""
        block = self.model.block
        descent = block.rmatvec(self._duals(slopes)) + point.other_descent
        change = hessian.solve(descent)
        lowered = self.loss._oriented(block, block.matvec(change))
        return Step(change, lowered, float(change @ descent) / 2)

    def predicted_slopes(self, point: Point, step: Step) -> Floats:
        """Return the slopes after a step, to first order. They are dual feasible."""
        return point.slopes - point.curvatures * step.lowered

    def is_receding(self, point: Point, step: Step) -> bool:
        """Tell whether a step would at least halve the slope of a row on an endless tail."""
        if not self.loss.separable:
            return False
        return still_receding(self._receding, point.slopes, self.predicted_slopes(point, step))

    def shortfall(self, t: Floats, slopes: Floats) -> float:
        """Return the duality gap that the smoothing alone leaves at these slopes."""
        if not self.smoothing:
            return 0.0
        slopes = np.clip(slopes, *self.loss._slope_range)
        gaps = self.loss._fenchel_gap(t, slopes) - 8 * EPSILON * np.abs(slopes * t)
        return float(self.weights @ np.maximum(gaps, 0.0))

    def minimum(self, point: Point, step: Step | None = None) -> Minimum:
        """Return a point as the result, after any last step, which is too small to search along."""
        coef, slopes = point.coef, point.slopes
        if step is not None:
            last, slopes = self.after(point, step), self.predicted_slopes(point, step)
            coef = last.coef if last.is_no_worse_than(point) else coef
        return Minimum(coef, self._duals(slopes), self.weights * np.maximum(point.curvatures, 0.0))

    def search(self, point: Point, step: Step) -> tuple[Point, float]:
        """Go to near the minimum along a step; return that point and the step's multiple.

        Slopes steer the search, because one outlier can bury the values in rounding error.
        """
        weighted = self.weights * step.lowered

        def descent(at: Point) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return float(weighted @ at.slopes + at.other_descent @ step.change)

        first = descent(point)
        best, short, short_descent = point, 0.0, first
        length, long, long_descent = 1.0, np.inf, -np.inf
        for attempt in range(_MAX_TRIALS if first > 0 else 0):
            trial = self.after(point, step, length)
            rate = descent(trial)
            # A convex function that is still falling has fallen, whatever its smoothed values say.
            lower = trial.is_no_worse_than(point) or (self.loss.convex and 0 < rate <= first)
            if lower and abs(rate) <= _FLAT_ENOUGH * first:
                return trial, length
            if lower and rate > 0:
                best, short, short_descent = trial, length, rate
            else:
                long, long_descent = length, rate if rate < 0 else -np.inf
            if long == np.inf:
                if length > _LONGEST:
                    break
                length *= _GROWTH
            elif long - short <= _NARROW_ENOUGH * long:
                break
            else:
                guess = short_descent / (short_descent - long_descent)
                # Until some length has served, each cut may be deeper than the last.
                least = _INSIDE if short else 0.1 ** (1 + attempt // 2)
                length = short + min(max(guess, least), 1 - _INSIDE) * (long - short)
        return best, short


def still_receding(recession: Floats, before: Floats, after: Floats) -> bool:
    """Tell whether some row on an endless tail of its loss would lose over half of its slope.

    Newton's method moves such a row by about 1 a step. If it has high leverage it keeps every step
    short, so that a small decrement does not show that the optimum is near.
    """
    return bool(((np.sign(before) * after < np.abs(before) / 2) & (recession != 0)).any())
