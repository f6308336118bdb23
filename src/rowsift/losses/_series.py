"""Exponentials and logarithms for kernels, to a few units in the last place.

The C library's functions cannot be vectorised, and take several times as long as these series.
"""

import math

import numpy as np

from rowsift.jit import inlined

_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = 2 / np.arange(33, 0, -2)
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_LOG_2 = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LARGEST_EXPONENT = 708.0  # Of a power of e that, like its inverse, is a normal float64.


@inlined
def _exp_series(x: float, first: int) -> float:
    """Return the series of ``exp(x)`` from its term in ``x^first`` on, over ``x^first``.

    It is for ``|x| ≤ log(2) / 2``.
    """
    total = 0.0
    for k in range(14 - first):
        total = total * x + _EXP_SERIES[k]
    return total


@inlined
def _two_to(whole: float) -> float:
    return np.int64((1023 + np.int64(np.int32(whole))) << 52).view(np.float64)


@inlined
def _split_log(x: float) -> tuple[float, float]:
    """Write x as ``2^octaves`` times a factor near 1; return the octaves and the factor's log."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**100 if tiny else x).view(np.int64)
    shift = np.int32((bits >> 32) - (_ROOT_HALF_BITS >> 32)) >> 20
    factor = np.int64(bits - (np.int64(shift) << 52)).view(np.float64)
    ratio, series = (factor - 1) / (factor + 1), 0.0
    for k in range(6, 17):
        series = series * (ratio * ratio) + _ATANH_SERIES[k]
    return np.float64(np.int32(shift)) - (100.0 if tiny else 0.0), ratio * series


@inlined
def log_or_zero(x: float) -> float:
    """Return ``log(x)``, or 0 unless x is positive."""
    octaves, rest = _split_log(x)
    return octaves * _LOG_2 + rest if x > 0 else 0.0


@inlined
def small_log1p(x: float) -> float:
    """Return ``log(1 + x)`` for x between 0 and 1."""
    ratio, series = x / (2 + x), 0.0
    for k in range(17):
        series = series * (ratio * ratio) + _ATANH_SERIES[k]
    return ratio * series


@inlined
def raised(x: float, power: float) -> float:
    """Return ``x ** power``; 0 and infinity stay as they are."""
    octaves, rest = _split_log(x)
    logarithm = power * rest
    whole = np.rint(power * octaves + logarithm * (1 / _LOG_2))
    scaled = _exp_series((power * octaves - whole) * _LOG_2 + logarithm, 0)
    # Scaling in two halves lets the result overflow and underflow as it should.
    whole = 2040.0 if whole > 2040.0 else (-2040.0 if whole < -2040.0 else whole)
    half = np.rint(whole / 2)
    return scaled * _two_to(half) * _two_to(whole - half) if 0 < x < np.inf else x


@inlined
def exp_and_remainders(x: float) -> tuple[float, float, float]:
    """Return ``exp(x)``, ``exp(x) - 1`` and ``exp(x) - 1 - x``, none of them by cancellation."""
    in_range = abs(x) < _LARGEST_EXPONENT
    bounded = x if in_range else _LARGEST_EXPONENT
    octaves = np.rint(bounded * (1 / _LOG_2_HEAD))
    rest = (bounded - octaves * _LOG_2_HEAD) - octaves * _LOG_2_TAIL
    second = rest * rest * _exp_series(rest, 2)
    first = rest + second
    whole = (1 + first) * _two_to(octaves) if in_range else (0.0 if x < 0 else np.inf)
    small = octaves == 0
    return whole, first if small else whole - 1, second if small else whole - 1 - x
