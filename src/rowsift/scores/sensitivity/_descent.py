"""For each of many rows u, an x with ``u·x = 1`` and a small ``Σ m |s·x|^p`` over a sample s.

Rows and sample are unit vectors in the Lewis frame. Up to p = 3, x = u is nearly the best. Beyond,
the best x may lie towards a corner of the ℓ∞ ball, and conjugate gradients follow it at the cost
of two products with the sample a step. All is in single precision.
"""

import numpy as np

from rowsift._typing import Flags, Floats, Integers

_MAX_STEPS = 64
_WORTHWHILE = 0.01  # The share of the sum that a step should be expected to remove.
_TRUST_RADIUS = 0.5  # The most that a step may change a residual, as a share of the largest.
_BACKTRACK = 0.3  # What a failed step is multiplied by.


def absolute_power(values: Floats, p: float) -> Floats:
    """Return ``|values|^p``, overwriting them."""
    np.abs(values, out=values)
    if p == 1.5:
        values *= np.sqrt(values)
    elif p == 2:
        values *= values
    elif p == 3:
        values *= values * values
    elif p != 1:
        with np.errstate(divide="ignore", over="ignore"):
            if values.dtype == np.float64:
                return np.power(values, p, out=values)
            # In single precision NumPy vectorises these two, but not the power.
            np.log(values, out=values)
            values *= p
            np.exp(values, out=values)
    return values


def descend(units: Floats, probes: Floats, masses: Floats, p: float) -> Floats:
    """Return the best x found for each row of ``units``; the sample's rows are columns here."""
    active: Integers = np.arange(len(units))
    points, residuals = units.copy(), units @ probes
    least, peak, gradient, curvatures = _evaluate(residuals, units, probes, masses, p)
    direction, trust_radius = -gradient, np.full(len(units), _TRUST_RADIUS, "f")
    stalled: Flags = np.ones(len(units), bool)
    for _ in range(_MAX_STEPS):
        change = direction @ probes
        slope = np.vecdot(gradient, direction)
        # Newton's step for the squared norm, cut short before a small residual becomes the largest.
        curvature = (p - 1) * np.vecdot(curvatures * change, change) - (p - 2) * slope**2
        length = -slope / np.maximum(curvature, 1e-20)
        # One short step proves little in a narrow valley, so a row stops at the second.
        short = -p / 2 * slope * length < _WORTHWHILE
        going = np.flatnonzero(~(short & stalled))
        if not len(going):
            break
        active, stalled = active[going], short[going]
        units, residuals, peak, gradient, curvatures = (
            values[going] for values in (units, residuals, peak, gradient, curvatures)
        )
        direction, trust_radius, change, length = (
            values[going] for values in (direction, trust_radius, change, length)
        )
        widest = np.maximum(np.abs(change).max(axis=1), 1e-20) / peak
        length = np.clip(length, -trust_radius / widest, trust_radius / widest)
        trial = residuals + length[:, None] * change
        value, new_peak, new_gradient, new_curvatures = _evaluate(trial, units, probes, masses, p)

        fell = value < least[active]
        trust_radius = np.where(
            fell, np.minimum(2 * trust_radius, _TRUST_RADIUS), _BACKTRACK * np.abs(length) * widest
        )
        beta = np.vecdot(new_gradient, new_gradient - gradient) / (
            np.vecdot(gradient, gradient) + 1e-20
        )
        points[active[fell]] += (length[:, None] * direction)[fell]
        direction[fell] = (np.maximum(beta, 0)[:, None] * direction - new_gradient)[fell]
        least[active[fell]], peak[fell] = value[fell], new_peak[fell]
        for kept, new in (residuals, trial), (gradient, new_gradient), (curvatures, new_curvatures):
            np.copyto(kept, new, where=fell[:, None])
    return points


def _evaluate(
    residuals: Floats, units: Floats, probes: Floats, masses: Floats, p: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the sum's logarithm, the top residual, the log norm's gradient, and the curvatures."""
    sizes = np.abs(residuals)
    peak = np.maximum(sizes.max(axis=1), 1e-6)
    sizes /= peak[:, None]
    # The floor keeps the powers clear of subnormal numbers, which are slow.
    curvatures = absolute_power(np.maximum(sizes, 1e-15 ** (1 / p), out=sizes), p - 2)
    curvatures *= masses
    slopes = curvatures * residuals
    total = np.maximum(np.vecdot(slopes, residuals), 1e-30)
    curvatures /= total[:, None]
    gradient = slopes @ probes.T / total[:, None]
    gradient -= np.vecdot(gradient, units)[:, None] * units
    return (
        np.log(total, dtype=float) + (p - 2) * np.log(peak, dtype=float),
        peak,
        gradient,
        curvatures,
    )
