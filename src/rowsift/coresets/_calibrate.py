"""Tilting a sample's weights until the table's optimum is the sample's optimum too.

This is raking (Deville and Särndal 1992): weight i is multiplied by ``exp(λ · g_i)``, where g_i is
the row's gradient, and λ minimises a convex function whose gradient is what is left unbalanced.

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
from rowsift.coresets._problem import Problem, arguments, oriented
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.rows import Block, Metric, RowFunction

_ON_KINK = 1e-6  # Relative to a typical distance from it.
_OCTAVES = np.exp2(np.arange(-1000, 1001.0))
_SLOPE_EASE = 4.0  # How much more readily a slope moves than a weight.
_TOLERANCE = 1e-9
_LEAST_FACTOR = 1e-6  # A weight that must shrink by more has in effect been dropped.


@dataclass(frozen=True)
class Kink:
    """Where a piecewise linear loss bends, its slopes there, and how near counts as on it."""

    place: float
    low: float
    high: float
    width: float

    def holds(self, t: Floats) -> Flags:
        return np.abs(t - self.place) <= self.width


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
    kink : Kink or None
    unit : float
        A unit in which the rows' slopes can be squared without overflow.
    """

    pilot: Pilot
    gradient: Floats
    totals: Floats
    kink: Kink | None
    unit: float

    @classmethod
    def of(cls, problem: Problem, coef: Floats, alpha: float) -> Optimum:
        """Make one pass at the exact coefficients, any intercept first."""
        loss, point = problem.loss, problem.point(coef)
        place = -1.0 if loss.classifies else 0.0

        def sums(block: Block) -> tuple[Floats, Integers, int]:
            t = arguments(loss, block, point)
            octaves = np.searchsorted(_OCTAVES[:-1], np.abs(t - place)[block.weights > 0])
            counts = np.bincount(octaves, minlength=len(_OCTAVES))
            return block.weights @ _summands(loss, block, t), counts, loss._kink(block) is not None

        totals, counts, kinked = problem.basis.rows.reduce(sums)
        sizes = problem.basis.column_norms[: len(coef)] / np.sqrt(problem.basis.total_weight)
        typical, rounding = _distances(counts, float(np.abs(coef) @ sizes))
        kink = None
        if kinked:
            low, high = loss.derivative([place - 1, place + 1])
            kink = Kink(place, low, high, max(_ON_KINK * typical, rounding))
        penalised = np.where(np.arange(len(coef)) < problem.rows.schema.intercept, 0.0, coef)
        # A step in z moves a classifier's coefficients with it, and a regression's against it.
        gradient = alpha * penalised @ problem.basis.to_original[: len(coef)]
        gradient *= -1 if loss.classifies else 1
        unit = max(totals[0] / problem.basis.total_weight / typical, 1e-150)
        return cls(Pilot(point, loss, typical / 100), gradient, totals, kink, unit)

    def on_kink(self, block: Block) -> Flags:
        if self.kink is None:
            return np.zeros(block.n_rows, bool)
        return self.kink.holds(arguments(self.pilot.loss, block, self.pilot.point))

    def _freedom(self, block: Block) -> Floats:
        """Tell how far calibration can move each row's gradient, squared, up to a constant."""
        if self.kink is not None:
            return self.on_kink(block).astype(np.float64)
        loss = self.pilot.loss._on(block)
        slopes = loss._derivative(arguments(loss, block, self.pilot.point))
        return (slopes / self.unit) ** 2

    def share(self, problem: Problem) -> RowFunction:
        """Make one pass for shares that favour the rows without which calibration would fail."""
        gram = problem.basis.rows.reduce(
            lambda block: block.gram(block.weights * self._freedom(block))
        )
        gram = problem.free.T @ gram @ problem.free
        gram += 1e-10 * max(gram.diagonal().max(), 1e-200) * np.eye(len(gram))
        metric = Metric(problem.free @ Cholesky(gram).whitener() / np.sqrt(problem.rank))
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


def _summands(loss: Loss, block: Block, t: Floats) -> Floats:
    classes = block.y[:, None] == (-1, 1) if loss.classifies else np.ones(block.n_rows)
    return np.column_stack([loss._on(block)._value(t), classes])


def calibrated_weights(problem: Problem, optimum: Optimum, sample: Block) -> Floats | None:
    """Return the tilted weights, or None if no positive weights balance this sample.

    The loss at the optimum and the total weights are matched too, where that can be done.
    """
    loss, kink = problem.loss, optimum.kink
    t, stuck = arguments(loss, sample, optimum.pilot.point), optimum.on_kink(sample)
    levers = oriented(loss, sample, sample.matmul(problem.free).T).T
    slopes = np.where(stuck, 1.0, loss._on(sample)._derivative(t))
    summands = _summands(loss, sample, t)
    for members, total in zip(summands.T[1:] > 0, optimum.totals[1:], strict=True):
        # Where many rows tie at the kink, the others should not have to make up the total alone.
        if sample.weights @ (members & stuck) > 0.1 * total:
            factors = np.where(members, total / (sample.weights @ members), 1.0)
            sample = sample.replace(weights=sample.weights * factors)
    totals = optimum.totals - sample.weights[stuck] @ summands[stuck]
    summands[stuck] = 0.0
    features = np.hstack([levers * slopes[:, None], summands])
    target = np.concatenate([optimum.gradient @ problem.free, totals])
    # Rounding leaves a row that is fitted exactly a tiny slope, which no weight should balance.
    natural = _norms(slopes[:, None], sample.weights / sample.weights.sum())
    units = np.concatenate([natural.repeat(problem.rank), _norms(summands, sample.weights)])
    units[units == 0] = 1.0
    for count in (len(target), problem.rank):
        scaled = features[:, :count] / units[:count], target[:count] / units[:count]
        if (tilt := _rake(*scaled, sample.weights, stuck, kink)) is not None:
            return sample.weights * tilt
    return None


def _norms(columns: Floats, weights: Floats) -> Floats:
    """Return weighted norms without squaring, since a high power's losses may overflow."""
    return np.hypot.reduce(np.sqrt(weights)[:, None] * columns, axis=0, initial=0.0)


def _rake(
    features: Floats, target: Floats, weights: Floats, stuck: Flags, kink: Kink | None
) -> Floats | None:
    """Find the factors by Newton's method. The features are about orthonormal under the weights."""
    low, high = (kink.low, kink.high) if kink else (0.0, 1.0)
    ease, loose = _SLOPE_EASE / max(-low, high), ~stuck

    def expansion(u: Floats) -> tuple[float, Floats, Floats]:
        with np.errstate(over="ignore"):
            value = np.expm1(u)
        slope, bend, v = value + 1, value + 1, ease * u[stuck]
        upper = expit((high - low) * v)
        value[stuck] = (np.logaddexp(low * v, high * v) - np.log(2)) / ease
        slope[stuck] = low + (high - low) * upper
        bend[stuck] = ease * (high - low) ** 2 * upper * (1 - upper)
        with np.errstate(over="ignore"):
            return float(weights @ value), slope, bend

    tilt = np.zeros(len(target))
    value, slope, bend = expansion(features @ tilt)
    enough = _TOLERANCE * np.sqrt(weights.sum())
    for _ in range(60):
        gradient = (weights * slope) @ features - target
        if np.linalg.norm(gradient) <= enough:
            sound = slope[loose].min(initial=1.0) >= _LEAST_FACTOR
            return np.where(stuck, 1.0, slope) if sound else None
        rooted = features * np.sqrt(weights * bend)[:, None]
        step = -Cholesky(rooted.T @ rooted + 1e-10 * np.eye(len(tilt))).solve(gradient)
        for length in 0.5 ** np.arange(40):
            trial = expansion(features @ (tilt + length * step))
            gain = value - trial[0] + length * step @ target
            if gain >= -1e-4 * length * step @ gradient - 1e-15 * weights.sum():
                break
        else:
            return None
        tilt, (value, slope, bend) = tilt + length * step, trial
    return None
