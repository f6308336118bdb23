"""The plot of a lasso path. Matplotlib is imported on use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rowsift._typing import Floats
from rowsift.regression._plotting import BLUE, GREY, ORANGE, require_matplotlib
from rowsift.words import printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rowsift.regression._result import Fit

_MOST_NAMED = 10  # The colours of Matplotlib's cycle.
_LONGEST_NAME = 26
_WIDTH, _PANEL_HEIGHT = 8.0, 3.4  # In inches.


def panels(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
    """Stack some axes over one scale of penalties, which falls to the right."""
    require_matplotlib()
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(_WIDTH, _PANEL_HEIGHT * (count + 1) * 2 / 3)
    figure.set_layout_engine("constrained")
    axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color=GREY, alpha=0.2, linewidth=0.6)
    axes[-1].set(xscale="log", xlabel="lasso penalty")
    axes[-1].invert_xaxis()
    return figure, axes


def draw_coefficients(ax: Axes, penalties: Floats, effects: Floats, names: tuple[str, ...]) -> None:
    """Draw each column that is ever selected, and name the first ones. The penalties fall."""
    used = np.flatnonzero(effects.any(axis=0))
    entries = (effects[:, used] != 0).argmax(axis=0)
    used = used[np.lexsort([-np.abs(effects[entries, used]), entries])]
    named, others = used[:_MOST_NAMED], used[_MOST_NAMED:]
    marker = "o" if len(penalties) == 1 else None
    ax.axhline(0, color=GREY, linewidth=0.8)
    lines = ax.plot(penalties, effects[:, named], marker=marker, linewidth=1.8, zorder=3)
    labels = [shortened(printable(names[column]), _LONGEST_NAME) for column in named]
    if len(others):
        faint = ax.plot(penalties, effects[:, others], marker=marker, color=GREY, lw=0.6, alpha=0.5)
        lines, labels = [*lines, faint[0]], [*labels, f"{len(others):,} more"]
    ax.set_ylabel("coefficient times\nstandard deviation")
    _legend(ax, lines, labels)


def draw_validation(
    ax: Axes, penalties: Floats, loss: Floats, error: Floats, best: Fit, simplest: Fit
) -> None:
    """Draw the held-out loss in a band of one standard error, and mark the two choices."""
    ax.plot(penalties, loss, color=BLUE, marker="o", markersize=3)
    ax.fill_between(penalties, loss - error, loss + error, color=BLUE, alpha=0.15, linewidth=0)
    choices = {"best": (best, "--"), "simplest": (simplest, ":")}
    lines = [ax.axvline(fit.lasso, color=ORANGE, ls=style) for fit, style in choices.values()]
    labels = [
        f"{name}: {np.count_nonzero(fit.coef):,} nonzero" for name, (fit, _) in choices.items()
    ]
    ax.set_ylabel("mean held-out loss")
    _legend(ax, lines, labels)


def _legend(ax: Axes, lines: list, labels: list[str]) -> None:
    legend = ax.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for text in legend.get_texts():
        text.set_parse_math(False)
