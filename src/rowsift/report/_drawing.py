"""Drawing finished numbers on a Matplotlib axis."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.files import slices
from rowsift.findings import FAR, Level, Trials, Vector, largest, total
from rowsift.words import percent, printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rowsift import Audit

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#7a828a"
MOST_LEVELS = 12
_MOST_POINTS = 2000
_CURVE_POINTS = 200
_GRID = 100, 70
_SMALLEST_ERROR = 1e-8
_LONGEST_LABEL = 26


def _finish(ax: Axes, xlabel: str, ylabel: str = "") -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    return ax


def _label_ticks(axis: Any, spell: Any = lambda value: f"{value:,g}") -> None:
    """Write plain numbers on an axis; on a logarithmic one, at enough places to read it."""
    from matplotlib import ticker

    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = (1, 2, 5) if high < 100 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6))
    axis.set_major_formatter(lambda value, position: spell(value))
    axis.set_minor_formatter(ticker.NullFormatter())


def concentration(ax: Axes, shares: Vector) -> Axes:
    """Draw `cumulative_shares`."""
    counts = np.unique(np.geomspace(1, len(shares), _CURVE_POINTS).round().astype(int))
    ax.plot(counts, shares[counts - 1], color=BLUE, linewidth=2, label="this table")
    ax.plot(counts, counts / len(shares), "--", color=GREY, label="if all rows were alike")
    ax.set(xscale="log", ylim=(0, 1.02))
    _label_ticks(ax.xaxis, lambda value: f"{value:,.0f}")
    _label_ticks(ax.yaxis, percent)
    ax.legend(frameon=False, loc="upper left")
    return _finish(ax, "number of top rows", "their share of all importance")


def high_leverage(leverage: Vector) -> float:
    """Return the usual limit for leverage, twice the average (Hoaglin and Welsch, 1978)."""
    return 2 * total(leverage) / (total(leverage, np.count_nonzero) or 1)


def leverage_residual(ax: Axes, leverage: Vector, residuals: Vector, label_of: Any) -> Axes:
    """Draw the rows of positive leverage; `label_of` names an array of rows."""
    from matplotlib.colors import to_rgba_array

    limit, sizes = high_leverage(leverage), np.abs(residuals) * (leverage > 0)
    ax.set_xscale("log")
    furthest = largest(sizes, 1)
    if sizes[furthest[0]] > 15 * FAR:
        ax.set_yscale("symlog", linthresh=10, linscale=2)

    def in_slices() -> Iterator[Floats]:
        for rows, part in slices(leverage):
            yield np.column_stack([part, residuals[rows]])[part > 0]

    n_points = total(leverage, np.count_nonzero)
    if n_points > _MOST_POINTS:
        points, counts = _one_per_spot(in_slices, ax.transScale.transform)
        opacity = 0.3 + 0.7 * np.log(counts) / np.log(counts.max() + 1)
    else:
        points = np.vstack(list(in_slices()))
        opacity = np.full(len(points), 0.6)
    is_both = (points[:, 0] > limit) & (np.abs(points[:, 1]) > FAR)
    colours = to_rgba_array([BLUE, ORANGE])[is_both.astype(int)]
    colours[:, 3] = np.maximum(opacity, 0.7 * is_both)
    ax.scatter(points[:, 0], points[:, 1], s=9 if n_points > 300 else 24, c=colours, linewidths=0)
    guide: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.9}
    ax.axvline(min(limit, 1.0), **guide)
    ax.axhline(FAR, **guide)
    ax.axhline(-FAR, **guide)
    ax.margins(0.08)
    _label_ticks(ax.xaxis)
    _label_ticks(ax.yaxis)
    notable = [largest(sizes * np.sqrt(leverage), 6), largest(leverage, 1), furthest]
    rows = np.array([row for row in dict.fromkeys(np.concatenate(notable)) if leverage[row] > 0])
    _annotate(ax, np.column_stack([leverage[rows], residuals[rows]]), label_of(rows))
    return _finish(ax, "leverage (unusual features)", "residual (unexpected target)")


def _one_per_spot(
    in_slices: Callable[[], Iterator[Floats]], place: Callable[[Floats], Floats]
) -> tuple[Floats, Integers]:
    """Return one point of each occupied cell of a grid, and the number of points in that cell.

    A sample would lose the lone points, and one with the extremes added would show false clusters.
    """
    corners = [(part.min(axis=0), part.max(axis=0)) for part in in_slices() if len(part)]
    places = place(np.vstack(corners))
    low, spans = places.min(axis=0), np.maximum(np.ptp(places, axis=0), 1e-300)
    n_spots = (_GRID[0] + 1) * (_GRID[1] + 1)
    points, counts = np.empty((n_spots, 2)), np.zeros(n_spots, np.int64)
    for part in filter(len, in_slices()):
        across, up = ((place(part) - low) / spans * _GRID).astype(int).T
        spots, first, more = np.unique(across * (_GRID[1] + 1) + up, True, return_counts=True)
        is_new = counts[spots] == 0
        points[spots[is_new]] = part[first[is_new]]
        counts[spots] += more
    return points[counts > 0], counts[counts > 0]


def _annotate(ax: Axes, points: Floats, labels: Sequence[object]) -> None:
    """Label each point, unless an earlier label is in the way."""
    ax.autoscale_view()
    places, taken = (ax.transScale + ax.transLimits).transform(points), np.empty((0, 2))
    for point, place, label in zip(points, places, labels, strict=True):
        if not (np.abs(taken - place) < (0.16, 0.07)).all(axis=1).any():
            taken = np.vstack([taken, place])
            ax.annotate(
                _short(label),
                tuple(point),
                xytext=(0, 4),
                textcoords="offset points",
                ha="center",
                fontsize="small",
                parse_math=False,
            )


def _short(label: object) -> str:
    return shortened(printable(label), _LONGEST_LABEL)


def level_counts(ax: Axes, levels: Sequence[Level]) -> Axes:
    """Draw a bar for each level."""
    counts = [level.count for level in levels]
    bars = ax.barh(range(len(levels)), counts, height=0.7, color=BLUE)
    ax.bar_label(bars, [f"{count:,}" for count in counts], padding=3, fontsize="small")
    labels = [_short(f"{level.column} = {level.value}") for level in levels]
    ax.set_yticks(range(len(levels)), labels, parse_math=False)
    ax.set(xlim=(0, 1.2 * max(counts)), ylim=(len(levels) - 0.4, -0.6))
    ax.locator_params(axis="x", integer=True, nbins=4)
    _finish(ax, "rows").grid(False, axis="y")
    return ax


def errors(ax: Axes, trials: Trials) -> Axes:
    """Draw the median error of each kind of sample, in a band from the best draw to the worst."""
    kinds = (trials.uniform, ORANGE, "s", "uniform sample"), (trials.coreset, BLUE, "o", "coreset")
    for found, colour, marker, label in kinds:
        low, middle, high = np.maximum(spread(found), _SMALLEST_ERROR)
        ax.plot(trials.sizes, middle, marker=marker, color=colour, linewidth=2, label=label)
        high = np.where(np.isfinite(high), high, middle)
        ax.fill_between(trials.sizes, low, high, color=colour, alpha=0.15, linewidth=0)
    if not np.isfinite(spread(trials.coreset)[1]).any():  # No sample could be fitted.
        ax.set(xlim=(1, trials.sizes[-1] + 1), ylim=(_SMALLEST_ERROR, 1))
    ax.set(xscale="log", yscale="log")
    _label_ticks(ax.xaxis)
    _label_ticks(ax.yaxis, percent)
    ax.legend(frameon=False, loc="lower left")
    measure = "excess loss of the sample's fit" if trials.is_excess else "distortion"
    return _finish(ax, "rows in the sample", measure)


def spread(draws: Floats) -> Floats:
    """Return the least, the median and the greatest error at each size."""
    return np.array([draws.min(axis=1), np.median(draws, axis=1), draws.max(axis=1)])


def fragility(ax: Axes, audit: Audit) -> Axes:
    """Draw the estimate as the rows of an audit's set go, beside the bound for any rows."""
    removed, estimates = audit.trace.T
    ax.axhline(0, color=GREY, linewidth=0.9)
    ax.plot(removed, estimates, "o-", color=BLUE, linewidth=2, label="without the rows found")
    ax.margins(0.06, 0.15)
    if audit.bound is not None:
        low, high = ax.get_ylim()
        counts = np.unique(
            np.linspace(0, min(removed[-1], len(audit.bound) - 1), _CURVE_POINTS).astype(int)
        )
        bound = np.clip(audit.bound[counts], 2 * low - high, 2 * high - low)
        ax.plot(counts, bound, "--", color=ORANGE, label="proven limit for any rows")
        found = np.interp(counts, removed, estimates)
        ax.fill_between(counts, bound, found, color=ORANGE, alpha=0.15, linewidth=0)
        ax.set_ylim(low, high)
    ax.locator_params(axis="x", integer=True, nbins=5)
    _label_ticks(ax.xaxis, lambda value: f"{value:,.0f}")
    ax.legend(frameon=False, loc="upper right" if audit.estimate > 0 else "lower right")
    return _finish(ax, f"{audit._unit}s removed", "coefficient")
