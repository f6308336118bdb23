"""Tilting a sample's weights until the table's optimum is the sample's optimum too.

This is raking (Deville and Särndal 1992): weight i is multiplied by ``exp(λ · g_i)``, where g_i is
the row's gradient, and λ minimises a convex function whose gradient is the miss in the totals.

Under a loss with a kink, the rows that sit on it have no single gradient. They keep their
weights, and their slopes move instead, strictly between the two sides'. If they span the design,
no other coefficients are optimal for the sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from rowsift._typing import EPSILON, Flags, Floats, Integers
from rowsift.coresets._pilot import Pilot
from rowsift.coresets._problem import Problem, row_losses
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.rows import Block, Metric, RowFunction

_ON_KINK = 1e-6  # Relative to a typical distance from it.
_OCTAVES = np.exp2(np.arange(-1000, 1001.0))
_SLOPE_MOBILITY = 4.0  # How much more readily a slope moves than a weight.
_TOLERANCE, _MAX_STEPS, _ARMIJO = 1e-9, 60, 1e-4  # Of Newton's method and its line search.
_RIDGE = 1e-10  # Keeps the systems regular where some feature is zero in every row.
_MANY_TIES = 0.1  # Of the weight.
_LEAST_FACTOR = 1e-6  # A weight that must shrink by more has in effect been dropped.


@dataclass(frozen=True)
class Optimum:
    """The table's optimum, as calibration needs it.

    Attributes
    ----------
    pilot : Pilot
        The point and the loss.
    gradient : ndarray
        The gradient that the rows' losses have there: zero, or minus a penalty's.
    totals : ndarray
        The loss there, and the total weight of each class or of all rows.
    kink_width : float
        How near the kink of a piecewise linear loss counts as on it.
    unit : float
        A unit in which the rows' gradients can be squared without overflow.
    """

    pilot: Pilot
    gradient: Floats
    totals: Floats
    kink_width: float
    unit: float

    @classmethod
    def of(cls, problem: Problem, point: Floats, penalty_gradient: Floats) -> Optimum:
        """Make one pass at the exact optimum."""
        loss, total_weight = problem.loss, problem.basis.total_weight

        def sums(block: Block) -> tuple[Floats, Integers]:
            distances = np.abs(block.y - block.linear_predictor(point))[block.weights > 0]
            counts = np.bincount(np.searchsorted(_OCTAVES[:-1], distances), minlength=len(_OCTAVES))
            return block.weights @ _summands(loss, block, point), counts

        totals, counts = problem.rows.reduce(sums)
        terms = np.abs(problem.coefficients(point)) @ problem.basis.column_norms
        typical, rounding = _distances(counts, float(terms / np.sqrt(total_weight)))
        typical = 1.0 if loss.smooth and not loss.of_residual else typical
        unit = max(totals[0] / total_weight / typical, 1e-150)
        width = max(_ON_KINK * typical, rounding)
        return cls(Pilot(point, loss, typical / 100), -penalty_gradient, totals, width, unit)

    def on_kink(self, block: Block) -> Flags:
        near = np.abs(block.y - block.linear_predictor(self.pilot.point)) <= self.kink_width
        return near & self.pilot.loss.piecewise_linear

    def gradients(self, block: Block) -> Floats:
        own = self.pilot.loss._on(block)
        return own.gradient(block.y, block.linear_predictor(self.pilot.point))

    def _freedom(self, block: Block) -> Floats:
        """Tell how far calibration can move each row's gradient, squared, up to a constant."""
        if self.pilot.loss.piecewise_linear:
            return self.on_kink(block).astype(np.float64)
        return (self.gradients(block) / self.unit) ** 2

    def share(self, problem: Problem) -> RowFunction:
        """Make one pass for shares that favour the rows without which calibration would fail."""
        whitener = problem.basis.whitener
        gram = problem.rows.reduce(lambda block: block.gram(block.weights * self._freedom(block)))
        gram = whitener.T @ gram @ whitener
        gram += _RIDGE * max(gram.diagonal().max(), 1e-200) * np.eye(len(gram))
        metric = Metric(whitener @ Cholesky(gram).whitener() / np.sqrt(problem.rank))
        return lambda block: block.weights * self._freedom(block) * block.row_norms(metric)


def _distances(counts: Integers, size_of_terms: float) -> tuple[float, float]:
    """Return a typical distance from the kink, and its rounding error, from counts by octave.

    It is the median of those that are not rounding error, which neither ties nor outliers sway.
    """
    mean = float(counts / counts.sum() @ _OCTAVES)
    rounding = 4 * EPSILON * (size_of_terms + mean)
    least = np.searchsorted(_OCTAVES, min(1e3 * rounding, mean / 2))
    below = np.cumsum(counts[least:])
    return max(float(_OCTAVES[least + np.searchsorted(below, below[-1] / 2)]), 1e-150), rounding


def _summands(loss: Loss, block: Block, point: Floats) -> Floats:
    classes = block.y[:, None] == (-1, 1) if loss.of_margin else np.ones(block.n_rows)
    return np.column_stack([row_losses(loss, block, point), classes])


def calibrated_weights(problem: Problem, optimum: Optimum, sample: Block) -> Floats | None:
    """Return the tilted weights, or None if no positive weights give this sample that optimum.

    The loss at the optimum and the total weights are matched too, where that can be done.
    """
    loss, whitener, kinked = problem.loss, problem.basis.whitener, optimum.on_kink(sample)
    slopes = np.where(kinked, 1.0, optimum.gradients(sample))
    summands = _summands(loss, sample, optimum.pilot.point)
    limits = loss.gradient_range(sample.y[kinked]) if kinked.any() else (np.empty(0), np.empty(0))
    for members, total in zip(summands.T[1:] > 0, optimum.totals[1:], strict=True):
        # Where many rows tie at the kink, the others should not have to make up the total alone.
        if sample.weights @ (members & kinked) > _MANY_TIES * total:
            factors = np.where(members, total / (sample.weights @ members), 1.0)
            sample = sample.replace(weights=sample.weights * factors)
    totals = optimum.totals - sample.weights[kinked] @ summands[kinked]
    summands[kinked] = 0.0
    features = np.hstack([sample.matmul(whitener) * slopes[:, None], summands])
    target = np.concatenate([optimum.gradient @ whitener, totals])
    # Rounding leaves a row that is fitted exactly a tiny slope, which no weight should offset.
    natural = _norms(slopes[:, None], sample.weights / sample.weights.sum())
    units = np.concatenate([natural.repeat(problem.rank), _norms(summands, sample.weights)])
    units[units == 0] = 1.0
    for count in (len(target), problem.rank):
        scaled = features[:, :count] / units[:count], target[:count] / units[:count]
        if (tilt := _rake(*scaled, sample.weights, kinked, *limits)) is not None:
            return sample.weights * tilt
    return None


def _norms(columns: Floats, weights: Floats) -> Floats:
    """Return weighted norms without squaring, since a high power's losses may overflow."""
    return np.hypot.reduce(np.sqrt(weights)[:, None] * columns, axis=0, initial=0.0)


def _rake(
    features: Floats, target: Floats, weights: Floats, kinked: Flags, low: Floats, high: Floats
) -> Floats | None:
    """Find the factors by Newton's method. The features are about orthonormal under the weights."""
    mobility = _SLOPE_MOBILITY / np.maximum(-low, high)

    def expansion(u: Floats) -> tuple[float, Floats, Floats]:
        with np.errstate(over="ignore"):
            value = np.expm1(u)
        slope, curvature, v = value + 1, value + 1, mobility * u[kinked]
        upper = expit((high - low) * v)
        value[kinked] = (np.logaddexp(low * v, high * v) - np.log(2)) / mobility
        slope[kinked] = low + (high - low) * upper
        curvature[kinked] = mobility * (high - low) ** 2 * upper * (1 - upper)
        with np.errstate(over="ignore"):
            return float(weights @ value), slope, curvature

    tilt = np.zeros(len(target))
    value, slope, curvature = expansion(features @ tilt)
    enough = _TOLERANCE * np.sqrt(weights.sum())
    for _ in range(_MAX_STEPS):
        gradient = (weights * slope) @ features - target
        if np.linalg.norm(gradient) <= enough:
            sound = slope[~kinked].min(initial=1.0) >= _LEAST_FACTOR
            return np.where(kinked, 1.0, slope) if sound else None
        rooted = features * np.sqrt(weights * curvature)[:, None]
        step = -Cholesky(rooted.T @ rooted + _RIDGE * np.eye(len(tilt))).solve(gradient)
        for length in 0.5 ** np.arange(40):
            trial = expansion(features @ (tilt + length * step))
            gain = value - trial[0] + length * step @ target
            if gain >= -_ARMIJO * length * step @ gradient - 1e-15 * weights.sum():
                break
        else:
            return None
        tilt, (value, slope, curvature) = tilt + length * step, trial
    return None
