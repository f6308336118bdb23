"""What can be learned of a loss from its values and slopes alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rowsift._typing import Floats

Function = Callable[[Floats], Floats]

_OCTAVE = 32  # Points of the grid, which runs from 1e-9 to 1e6.
_SIZES = 2.0 ** (np.arange(-30 * _OCTAVE, 20 * _OCTAVE + 1) / _OCTAVE)
_GRID = np.concatenate([-_SIZES[::-1], [0.0], _SIZES])
_NOISE = 1e-13  # Of the values, or of those at ±1, as formulas like sqrt(1 + t²) - 1 cancel.
_JUMP = 8.0  # A rise of the slope that is this many times both of its neighbours' is a kink.
_LOG_DISTANCES = -70.0, 70.0  # In octaves: how near and how far from t a slope is looked for.
# Over the octave nearest to 0, slope / t halves at a kink, and stays as it is on a parabola.
_HALVED, _CHANGED = 1.9, 1.001
_FAR = 2.0**60  # Where a slope that has a limit has reached it.


@dataclass(frozen=True)
class Shape:
    """The shape of a function on a fine grid.

    Attributes
    ----------
    convex : bool
        Whether its chords grow steeper from left to right.
    mismatch : float or None
        A place where a chord's slope does not lie between the stated slopes at its ends.
    kinked : bool
        Whether its slope jumps.
    bend : float
        The distance from 0 within which it is about quadratic or flatter; 0 if there is none.
    slope_range : (float, float)
        Slopes that it has far to the left and far to the right.
    """

    convex: bool
    mismatch: float | None
    kinked: bool
    bend: float
    slope_range: tuple[float, float]

    @classmethod
    def of(cls, function: Function, derivative: Function) -> Self:
        with np.errstate(all="ignore"):
            values, slopes = function(_GRID), derivative(_GRID)
            far = derivative(np.array([-_FAR, _FAR]))
            widths, rises = np.diff(_GRID), np.diff(slopes)
            chords = np.diff(values) / widths
            unit = function(np.array([-1.0, 1.0])).max()
            noise = _NOISE * (values[1:] + values[:-1] + unit) / widths
            convex = (np.diff(chords) >= -noise[1:] - noise[:-1]).all()
            wrong = ~((slopes[:-1] - noise <= chords) & (chords <= slopes[1:] + noise))
            # The slope at a kink that lies on the grid may be anywhere between its two limits.
            jumps = rises[1:-2] + rises[2:-1] > _JUMP * (rises[:-3] + rises[3:]) + noise[1:-2]
            secants = (slopes[-len(_SIZES) :] - slopes[len(_SIZES) - 1 :: -1]) / _SIZES
        at_zero = secants[0] > _HALVED * secants[_OCTAVE]
        kinked = bool(at_zero or jumps[np.abs(_GRID[2:-2]) > _SIZES[_OCTAVE]].any())
        flatter = _SIZES[secants < secants[0] / 2]
        bend = flatter[0] / 2 if len(flatter) else np.inf
        unbounded = secants[0] > _CHANGED * secants[_OCTAVE]
        ends = np.where(np.isfinite(far), far, slopes[[0, -1]])
        places = _GRID[1:][wrong]
        return cls(
            convex=bool(convex),
            mismatch=float(places[np.abs(np.abs(places) - 1).argmin()]) if len(places) else None,
            kinked=kinked,
            bend=0.0 if kinked or unbounded else float(bend),
            slope_range=(min(ends[0], slopes[0]), max(ends[1], slopes[-1])),
        )


def bound_fenchel_gap(
    function: Function, derivative: Function, t: Floats, slope: Floats, unit: Floats, halvings: int
) -> Floats:
    """Bound ``f(t) + f*(slope) - slope * t`` from above, for a convex f whose conjugate is unknown.

    At a slope that f has at some point, the gap is how far f(t) lies above the tangent there.
    Bisection finds two points whose slopes enclose the given one. The gap is convex in the slope,
    so it is at most the interpolation between theirs. It is infinite if no such points are found.
    """
    value, own = function(t), derivative(t)
    way = np.sign(slope - own) * (np.abs(t) + unit)

    def tangent(log_distance: Floats) -> tuple[Floats, Floats]:
        place = t + way * np.exp2(log_distance)
        there = derivative(place)
        return there, np.maximum(value - function(place) - there * (t - place), 0.0)

    near, far = (np.full(way.shape, end) for end in _LOG_DISTANCES)
    with np.errstate(all="ignore"):
        for _ in range(halvings):
            middle = (near + far) / 2
            short = way * (derivative(t + way * np.exp2(middle)) - slope) < 0
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        (far_slope, far_gap), (near_slope, near_gap) = tangent(far), tangent(near)
        enclosed = way * (near_slope - slope) < 0
        near_slope, near_gap = np.where(enclosed, near_slope, own), np.where(enclosed, near_gap, 0)
        share = (slope - near_slope) / (far_slope - near_slope)
        gap = np.where((share >= 0) & (share <= 1), near_gap + share * (far_gap - near_gap), np.inf)
    return np.where(way == 0, 0.0, np.nan_to_num(gap, nan=np.inf, posinf=np.inf))
