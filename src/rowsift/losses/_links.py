"""The common losses as compiled links; see `rowsift.rows.link_function`."""

import math
from typing import Any

import numpy as np

from rowsift._typing import Floats
from rowsift.rows._compile import OUT_VECTOR, VECTOR, inlined, kernel
from rowsift.rows._link_kernels import link_function

_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = 2 / np.arange(33, 0, -2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10


@inlined
def _logistic(t: float) -> tuple[float, float, float]:
    """Return ``log(1 + exp(t))`` and two derivatives, to a few units in the last place.

    The C library's functions cannot be vectorised, and take six times as long as these series.
    """
    size = abs(t)
    bounded = size if size < 708.0 else 708.0
    halvings = np.rint(bounded * (1 / _LOG_2_HEAD))
    rest = (halvings * _LOG_2_HEAD - bounded) + halvings * _LOG_2_TAIL
    odds = 0.0
    for k in range(14):
        odds = odds * rest + _EXP_SERIES[k]
    odds *= np.int64((1023 - np.int64(np.int32(halvings))) << 52).view(np.float64)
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


@link_function
def logistic(count: int, t: Any, y: Any, weights: Any, _: Any, forces: Any, totals: Any) -> None:
    """Link for labels of -1 and +1."""
    for i in range(count):
        t[i] *= -y[i]
    total = size = 0.0
    for i in range(count):
        value, slope, _curvature = _logistic(t[i])
        forces[i] = weights[i] * slope * y[i]
        total += weights[i] * value
        size += weights[i] * slope
    totals[0] += total
    totals[1] += size


@link_function
def huber(count: int, t: Any, y: Any, weights: Any, given: Any, forces: Any, totals: Any) -> None:
    """Link for a multiple of Huber's loss; it is given the threshold and the multiple."""
    delta, multiple, total, size = given[0], given[1], 0.0, 0.0
    for i in range(count):
        residual = t[i] = y[i] - t[i]
        slope = delta if residual > delta else (-delta if residual < -delta else residual)
        force = forces[i] = multiple * weights[i] * slope
        total += force * (residual - slope / 2)
        size += abs(force * y[i])
    totals[0] += total
    totals[1] += size


@link_function
def power(count: int, t: Any, y: Any, weights: Any, given: Any, forces: Any, totals: Any) -> None:
    """Link for ``|r|^p``; it is given p, which is above 1."""
    p, total, size = given[0], 0.0, 0.0
    for i in range(count):
        residual = t[i] = y[i] - t[i]
        lowered = weights[i] * abs(residual) ** (p - 1)
        forces[i] = math.copysign(p * lowered, residual)
        total += lowered * abs(residual)
        size += p * lowered * abs(y[i])
    totals[0] += total
    totals[1] += size


@link_function
def kink(count: int, t: Any, y: Any, weights: Any, given: Any, forces: Any, totals: Any) -> None:
    """Link for ``max(low r, high r)``; it is given low and high for y > 0, and for the rest."""
    low, high, other_low, other_high = given[0], given[1], given[2], given[3]
    total = size = 0.0
    for i in range(count):
        residual = t[i] = y[i] - t[i]
        below, above = (low if y[i] > 0 else other_low), (high if y[i] > 0 else other_high)
        force = forces[i] = weights[i] * (above if residual > 0 else below)
        total += force * residual
        size += abs(force * y[i])
    totals[0] += total
    totals[1] += size
