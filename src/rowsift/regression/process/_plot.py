"""Koenker's plot of each coefficient against the quantile. Matplotlib is imported on use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.regression._plotting import BLUE, GREY, ORANGE, require_matplotlib
from rowsift.words import joined, printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL_PANELS, _MOST_PANELS = 12, 100
_PANEL_INCHES = 3.3, 2.5
_LEAST_ACROSS = 2  # A figure of fewer panels would be too narrow for its legend.
_MOST_MARKERS = 20
_LONGEST_TITLE = 34


@dataclass(frozen=True)
class Curves:
    """Estimates and the ends of any bands, with a row for each quantile; the widest band first."""

    quantiles: Floats
    names: tuple[str, ...]
    estimate: Floats
    bands: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)
    least_squares: Floats | None = None

    def to_dict(self) -> dict[str, list[Any]]:
        return {
            "quantile": self.quantiles.repeat(len(self.names)).tolist(),
            "name": list(self.names) * len(self.quantiles),
            "estimate": self.estimate.ravel().tolist(),
        }

    def chosen(self, names: str | Sequence[str] | None) -> list[int]:
        """Return the columns to draw."""
        if names is None:
            return list(range(len(self.names))[:_USUAL_PANELS])
        names = [names] if isinstance(names, str) else list(names)
        if not 0 < len(names) <= _MOST_PANELS:
            raise InputError(f"names must list from 1 to {_MOST_PANELS} coefficients.")
        if unknown := [name for name in names if name not in self.names]:
            known = joined([repr(name) for name in self.names], _USUAL_PANELS)
            raise InputError(f"No coefficient is named {unknown[0]!r}. The names are {known}.")
        return [self.names.index(name) for name in names]

    def plot(self, names: str | Sequence[str] | None, figure: Figure | None) -> Figure:
        """Draw a panel for each name; see `ProcessSummary.plot`."""
        require_matplotlib()
        columns = self.chosen(names)
        across = max(int(np.ceil(np.sqrt(len(columns)))), 1)
        down = max(-(-len(columns) // across), 1)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure()
        width, height = _PANEL_INCHES
        figure.set_size_inches(max(across, _LEAST_ACROSS) * width, down * height + 1)
        figure.set_layout_engine("constrained")
        legend: dict[str, Any] = {}
        for place, column in enumerate(columns):
            ax = figure.add_subplot(down, across, place + 1)
            self._panel(ax, column)
            ax.set_xlabel("quantile" if place + across >= len(columns) else "")
            legend.update(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        style = {"ncols": 4 if across > _LEAST_ACROSS else 2, "frameon": False}
        figure.legend(legend.values(), legend, loc="outside lower center", **style)
        if names is None and len(columns) < len(self.names):
            figure.suptitle(f"The first {len(columns)} of {len(self.names):,} coefficients")
        return figure

    def _panel(self, ax: Axes, column: int) -> None:
        levels, marker = self.quantiles, "o" if len(self.quantiles) <= _MOST_MARKERS else ""
        ax.plot(levels, self.estimate[:, column], color=BLUE, marker=marker, ms=3, label="estimate")
        for (label, ends), opacity in zip(self.bands.items(), (0.14, 0.28), strict=False):
            lower, upper = (end[:, column] for end in ends)
            if np.isfinite(lower).any():
                # The outline shows an interval that has no neighbour.
                ax.fill_between(levels, lower, upper, color=BLUE, alpha=opacity, label=label)
        if self.least_squares is not None and np.isfinite(mean := self.least_squares[column]):
            ax.axhline(mean, color=ORANGE, linestyle="--", linewidth=1.2, label="least squares")
        low, high = ax.get_ylim()
        if low < 0 < high:
            ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        title = shortened(printable(self.names[column]), _LONGEST_TITLE)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
