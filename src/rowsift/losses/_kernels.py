"""The common losses in compiled form; see `rowsift.rows.loss_kernel`."""

import math
from typing import Any

from rowsift._typing import Floats
from rowsift.jit import FLOAT, OUT_VECTOR, VECTOR, inlined, kernel
from rowsift.losses._series import exp_and_remainders, log_or_zero, raised, small_log1p
from rowsift.rows import loss_kernel


@inlined
def _logistic(t: float) -> tuple[float, float, float]:
    """Return ``log(1 + exp(t))`` and two derivatives."""
    odds = exp_and_remainders(-abs(t))[0]
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    value = (0.0 if t < 0 else t) + small_log1p(odds)
    return value, likelier if t > 0 else rarer, rarer * likelier


@inlined
def _poisson(t: float, y: float) -> tuple[float, float, float]:
    ratio, first, second = exp_and_remainders(-t)
    return (
        y * second if y > 0 else ratio,
        -y * first if y > 0 else -ratio,
        ratio * (y if y > 0 else 1.0),
    )


@inlined
def _tweedie(t: float, factor: float, p: float) -> tuple[float, float, float]:
    """Return the loss and two derivatives for ``1 < p ≤ 2``; the factor is ``y^(2 - p)``."""
    a, b = p - 1, 2 - p
    over_b = 1 / b if b > 0 else 0.0
    rising, rising_first, rising_second = exp_and_remainders(a * t)
    falling, falling_first, falling_second = exp_and_remainders(-b * t)
    value = factor * (rising_second / a + falling_second * over_b)
    slope, curvature = factor * (rising_first - falling_first), factor * (a * rising + b * falling)
    positive = factor > 0
    return (
        value if positive else falling * over_b,
        slope if positive else -falling,
        curvature if positive else b * falling,
    )


@inlined
def _divergence(share: float, mean: float, log_mean: float) -> float:
    """Return ``share * log(share / mean) - share + mean``."""
    z = log_mean - log_or_zero(share)
    close = share > 0 and abs(z) < 1
    return share * exp_and_remainders(z)[2] if close else mean - share - share * z


@inlined
def _binomial(t: float, y: float, rest: float) -> tuple[float, float, float]:
    """Return the loss and two derivatives, where ``rest`` is ``1 - y``."""
    odds = exp_and_remainders(-abs(t))[0]
    likelier, log_likelier = 1 / (1 + odds), -small_log1p(odds)
    rarer = odds * likelier
    of_likelier, of_rarer = (rest if t > 0 else y), (y if t > 0 else rest)
    value = _divergence(of_likelier, likelier, log_likelier)
    value += _divergence(of_rarer, rarer, log_likelier - abs(t))
    slope = of_rarer * likelier - of_likelier * rarer
    return value, slope if t > 0 else -slope, rarer * likelier


@kernel(VECTOR, VECTOR, FLOAT, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def tweedie_expansion(
    t: Floats, factors: Floats, p: float, value: Floats, slope: Floats, curvature: Floats
) -> None:
    """Write half the deviance and two derivatives, for ``1 ≤ p ≤ 2``."""
    if p == 1:
        for i in range(len(t)):
            value[i], slope[i], curvature[i] = _poisson(t[i], factors[i])
    else:
        for i in range(len(t)):
            value[i], slope[i], curvature[i] = _tweedie(t[i], factors[i], p)


@kernel(VECTOR, VECTOR, VECTOR, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def binomial_expansion(
    t: Floats, y: Floats, rest: Floats, value: Floats, slope: Floats, curvature: Floats
) -> None:
    """Write half the binomial deviance and two derivatives."""
    for i in range(len(t)):
        value[i], slope[i], curvature[i] = _binomial(t[i], y[i], rest[i])


@kernel(VECTOR, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def logistic_expansion(t: Floats, value: Floats, slope: Floats, curvature: Floats) -> None:
    """Write the logistic loss and two derivatives."""
    for i in range(len(t)):
        value[i], slope[i], curvature[i] = _logistic(t[i])


@kernel(OUT_VECTOR, FLOAT)
def raise_in_place(values: Floats, power: float) -> None:
    """Raise values that are not negative to a power. Zero and infinity stay as they are."""
    for i in range(len(values)):
        values[i] = raised(values[i], power)


@kernel(VECTOR, VECTOR, FLOAT, OUT_VECTOR)
def power_secant(t: Floats, reach: Floats, p: float, out: Floats) -> None:
    """Write the mean second derivative of ``|t|^p`` within each reach, for p above 1."""
    for i in range(len(t)):
        size = abs(t[i])
        least = 1e-7 * size + 1e-300
        width = least if reach[i] < least else reach[i]
        near = math.copysign(raised(abs(size - width), p - 1), size - width)
        out[i] = p * (raised(size + width, p - 1) - near) / (2 * width)


@loss_kernel
def logistic(count: int, t: Any, y: Any, weights: Any, _: Any, duals: Any, totals: Any) -> None:
    """Apply labels of -1 and +1."""
    for i in range(count):
        t[i] *= -y[i]
    total = size = 0.0
    for i in range(count):
        value, slope, _curvature = _logistic(t[i])
        duals[i] = weights[i] * slope * y[i]
        total += weights[i] * value
        size += weights[i] * slope
    totals[0] += total
    totals[1] += size


@loss_kernel
def huber(count: int, t: Any, y: Any, weights: Any, given: Any, duals: Any, totals: Any) -> None:
    """Apply a multiple of Huber's loss; it is given the threshold and the multiple."""
    delta, multiple, total, size = given[0], given[1], 0.0, 0.0
    for i in range(count):
        residual = t[i] = y[i] - t[i]
        slope = delta if residual > delta else (-delta if residual < -delta else residual)
        dual = duals[i] = multiple * weights[i] * slope
        total += dual * (residual - slope / 2)
        size += abs(dual * y[i])
    totals[0] += total
    totals[1] += size


@loss_kernel
def power(count: int, t: Any, y: Any, weights: Any, given: Any, duals: Any, totals: Any) -> None:
    """Apply ``|r|^p``; it is given p, which is above 1."""
    p, total, size = given[0], 0.0, 0.0
    for i in range(count):
        t[i] = y[i] - t[i]
    for i in range(count):
        residual = t[i]
        lowered = weights[i] * raised(abs(residual), p - 1)
        duals[i] = math.copysign(p * lowered, residual)
        total += lowered * abs(residual)
        size += p * lowered * abs(y[i])
    totals[0] += total
    totals[1] += size


@loss_kernel
def kink(count: int, t: Any, y: Any, weights: Any, given: Any, duals: Any, totals: Any) -> None:
    """Apply ``max(low r, high r)``; it is given low and high for y > 0, and for the rest."""
    low, high, other_low, other_high = given[0], given[1], given[2], given[3]
    total = size = 0.0
    for i in range(count):
        residual = t[i] = y[i] - t[i]
        below, above = (low if y[i] > 0 else other_low), (high if y[i] > 0 else other_high)
        dual = duals[i] = weights[i] * (above if residual > 0 else below)
        total += dual * residual
        size += abs(dual * y[i])
    totals[0] += total
    totals[1] += size


# A row without weight adds nothing to a deviance, even where its loss overflows.


@loss_kernel
def poisson(count: int, t: Any, y: Any, weights: Any, _: Any, duals: Any, totals: Any) -> None:
    """Apply half the Poisson deviance."""
    for i in range(count):
        t[i] = log_or_zero(y[i]) - t[i]
    total = size = 0.0
    for i in range(count):
        value, slope, _curvature = _poisson(t[i] if weights[i] > 0 else 0.0, y[i])
        dual = duals[i] = weights[i] * slope
        total += weights[i] * value
        size += abs(dual)
    totals[0] += total
    totals[1] += size


@loss_kernel
def tweedie(count: int, t: Any, y: Any, weights: Any, given: Any, duals: Any, totals: Any) -> None:
    """Apply half the Tweedie deviance; it is given p, which is above 1 and at most 2."""
    p, total, size = given[0], 0.0, 0.0
    for i in range(count):
        logarithm = log_or_zero(y[i])
        t[i] = logarithm - t[i]
        duals[i] = exp_and_remainders((2 - p) * logarithm)[0] if y[i] > 0 else 0.0
    for i in range(count):
        value, slope, _curvature = _tweedie(t[i] if weights[i] > 0 else 0.0, duals[i], p)
        dual = duals[i] = weights[i] * slope
        total += weights[i] * value
        size += abs(dual)
    totals[0] += total
    totals[1] += size


@loss_kernel
def binomial(count: int, t: Any, y: Any, weights: Any, _: Any, duals: Any, totals: Any) -> None:
    """Apply half the binomial deviance."""
    for i in range(count):
        t[i] = -t[i]
    total = size = 0.0
    for i in range(count):
        value, slope, _curvature = _binomial(t[i], y[i], 1 - y[i])
        dual = duals[i] = weights[i] * slope
        total += weights[i] * value
        size += abs(dual)
    totals[0] += total
    totals[1] += size
