"""The shape of a loss, as far as sampling needs it: where it bends from one power to another."""

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss

_TAIL_BEGINS = 4.0  # Thresholds; from here on a loss is nearly a power again.
_POWER_NOISE = 0.05  # Two measured powers of growth that differ by less are the same.
_OCTAVES = 60  # Probed on each side of 1.


def with_unit_threshold(loss: Loss) -> Loss:
    """Set a missing threshold to 1. Any other would only rename the scales."""
    return loss.with_threshold(1.0) if loss.lacks_threshold else loss


def symmetric_value(loss: Loss, t: Floats) -> Floats:
    """Return the mean of the loss at t and -t."""
    if loss.symmetric:
        return loss._value(t)
    return (loss._value(t) + loss._value(-t)) / 2


def bend_range(loss: Loss) -> tuple[float, float] | None:
    """Return arguments below and above which the loss is nearly a power; None if it is one."""
    if loss.growth[0] == loss.growth[1]:
        return None
    if not loss.of_residual:
        return 1.0, _TAIL_BEGINS
    if loss.threshold is None:
        return _probed_bends(loss)
    # A loss that is not known to be symmetric is the user's, and may bend at any multiple.
    bends = (1.0, _TAIL_BEGINS) if loss.symmetric else _probed_bends(loss.with_threshold(1.0))
    return bends and (bends[0] * np.min(loss.threshold), bends[1] * np.max(loss.threshold))


def _probed_bends(loss: Loss) -> tuple[float, float] | None:
    t = np.exp2(np.arange(-_OCTAVES, _OCTAVES + 1, dtype=np.float64))
    with np.errstate(all="ignore"):
        powers = np.diff(np.log2(symmetric_value(loss, t)))
    # Formulas like sqrt(1 + t²) - 1 are rounding noise near 0, so the ends come from `growth`.
    least, greatest = loss.growth
    sound = np.flatnonzero((powers > least - 0.01) & (powers < greatest + 0.01))
    runs = np.split(sound, np.flatnonzero(np.diff(sound) > 1) + 1)
    longest = max(runs, key=len)
    if not len(longest) or np.ptp(powers[longest]) < 2 * _POWER_NOISE:
        return None
    first = longest[np.argmax(np.abs(powers[longest] - powers[longest[0]]) > _POWER_NOISE)]
    last = longest[::-1][
        np.argmax(np.abs(powers[longest[::-1]] - powers[longest[-1]]) > _POWER_NOISE)
    ]
    return float(t[min(first, last)]), float(t[max(first, last) + 1])
