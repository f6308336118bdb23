"""The common losses as compiled links; see `rowsift.rows.loss_kernel`."""

import math
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.jit import FLOAT, OUT_VECTOR, VECTOR, inlined, kernel
from rowsift.rows import loss_kernel

_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = 2 / np.arange(33, 0, -2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_LOG_2 = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


# The C library's functions cannot be vectorised, and take several times as long as these series.
@inlined
def _small_exp(x: float) -> float:
    """Return ``exp(x)`` for ``|x| ≤ log(2) / 2``."""
    total = 0.0
    for k in range(14):
        total = total * x + _EXP_SERIES[k]
    return total


@inlined
def _two_to(whole: float) -> float:
    return np.int64((1023 + np.int64(np.int32(whole))) << 52).view(np.float64)


@inlined
def _raised(x: float, power: float) -> float:
    """Return ``x ** power`` to a few units in the last place; 0 and infinity stay as they are."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**100 if tiny else x).view(np.int64)
    # Split x into 2^octaves and a factor between √½ and √2.
    shift = np.int32((bits >> 32) - (_ROOT_HALF_BITS >> 32)) >> 20
    factor = np.int64(bits - (np.int64(shift) << 52)).view(np.float64)
    octaves = np.float64(np.int32(shift)) - (100.0 if tiny else 0.0)
    ratio, series = (factor - 1) / (factor + 1), 0.0
    for k in range(6, 17):
        series = series * (ratio * ratio) + _ATANH_SERIES[k]
    logarithm = power * ratio * series
    whole = np.rint(power * octaves + logarithm * (1 / _LOG_2))
    scaled = _small_exp((power * octaves - whole) * _LOG_2 + logarithm)
    # Scaling in two halves lets the result overflow and underflow as it should.
    whole = 2040.0 if whole > 2040.0 else (-2040.0 if whole < -2040.0 else whole)
    half = np.rint(whole / 2)
    return scaled * _two_to(half) * _two_to(whole - half) if 0 < x < np.inf else x


@inlined
def _logistic(t: float) -> tuple[float, float, float]:
    """Return ``log(1 + exp(t))`` and two derivatives, to a few units in the last place."""
    size = abs(t)
    bounded = size if size < 708.0 else 708.0
    halvings = np.rint(bounded * (1 / _LOG_2_HEAD))
    rest = (halvings * _LOG_2_HEAD - bounded) + halvings * _LOG_2_TAIL
    odds = _small_exp(rest) * _two_to(-halvings)
    odds = odds if size < 708.0 else 0.0
    ratio, series = odds / (2 + odds), 0.0
    for k in range(17):
        series = series * (ratio * ratio) + _ATANH_SERIES[k]
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    return (0.0 if t < 0 else t) + ratio * series, likelier if t > 0 else rarer, rarer * likelier


@kernel(VECTOR, OUT_VECTOR, OUT_VECTOR, OUT_VECTOR)
def logistic_expansion(t: Floats, value: Floats, slope: Floats, curvature: Floats) -> None:
    """Write the logistic loss and two derivatives."""
    for i in range(len(t)):
        value[i], slope[i], curvature[i] = _logistic(t[i])


@kernel(OUT_VECTOR, FLOAT)
def raise_in_place(values: Floats, power: float) -> None:
    """Raise values that are not negative to a power. Zero and infinity stay as they are."""
    for i in range(len(values)):
        values[i] = _raised(values[i], power)


@kernel(VECTOR, VECTOR, FLOAT, OUT_VECTOR)
def power_secant(t: Floats, reach: Floats, p: float, out: Floats) -> None:
    """Write the mean second derivative of ``|t|^p`` within each reach, for p above 1."""
    for i in range(len(t)):
        size = abs(t[i])
        least = 1e-7 * size + 1e-300
        width = least if reach[i] < least else reach[i]
        near = math.copysign(_raised(abs(size - width), p - 1), size - width)
        out[i] = p * (_raised(size + width, p - 1) - near) / (2 * width)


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
        force = duals[i] = multiple * weights[i] * slope
        total += force * (residual - slope / 2)
        size += abs(force * y[i])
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
        lowered = weights[i] * _raised(abs(residual), p - 1)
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
        force = duals[i] = weights[i] * (above if residual > 0 else below)
        total += force * residual
        size += abs(force * y[i])
    totals[0] += total
    totals[1] += size
