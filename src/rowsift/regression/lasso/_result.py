"""The result of a lasso path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.regression._result import Fit
from rowsift.regression._stacked import StackedFits
from rowsift.regression.lasso import _plot
from rowsift.tables import Column, as_document
from rowsift.words import counted, joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 4  # In a cell.


@dataclass(frozen=True, eq=False, repr=False)
class LassoPath(StackedFits):
    """The lasso fits of one table at several penalties.

    Attributes
    ----------
    fits : tuple of Fit
        One for each penalty, with its own gap.
    penalties, intercepts, objectives, gaps, n_nonzero : ndarray of shape (k,)
    coefs : ndarray of shape (k, d)
        In the units of the given columns, even if the penalty was on standardised ones.
    feature_names : tuple of str
    spreads : ndarray of shape (d,)
        The columns' standard deviations. ``coefs * spreads`` can be compared, and plotted.
    standardized : bool
        Whether the penalties applied to ``coefs * spreads``.
    cv_loss, cv_error : ndarray of shape (k,), or None
        The mean loss of a held-out row, and its standard error over the folds.
    best : Fit or None
        The fit with the least ``cv_loss``; its penalty is ``best.lasso``.
    simplest : Fit or None
        The fit with the highest penalty whose ``cv_loss`` is within one error of the least.
    """

    fits: tuple[Fit, ...]
    spreads: Floats
    standardized: bool
    cv_loss: Floats | None = None
    cv_error: Floats | None = None

    @property
    def penalties(self) -> Floats:
        return np.array([fit.lasso for fit in self.fits])

    @property
    def objectives(self) -> Floats:
        return np.array([fit.objective for fit in self.fits])

    @property
    def gaps(self) -> Floats:
        return np.array([fit.gap for fit in self.fits])

    @property
    def n_nonzero(self) -> Integers:
        return np.count_nonzero(self.coefs, axis=1)

    @property
    def best(self) -> Fit | None:
        return self._highest_within(0.0)

    @property
    def simplest(self) -> Fit | None:
        return self._highest_within(1.0)

    def _highest_within(self, n_errors: float) -> Fit | None:
        if self.cv_loss is None or self.cv_error is None:
            return None
        least = self.cv_loss.argmin()
        limit = self.cv_loss[least] + np.nan_to_num(n_errors * self.cv_error[least])
        return self.fits[int(np.where(self.cv_loss <= limit, self.penalties, 0.0).argmax())]

    def plot(self, figure: Figure | None = None) -> Figure:
        """Plot ``coefs * spreads`` against the penalty and, below that, any held-out loss.

        It needs the extra ``report``.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on; by default a new one of pyplot's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        order = np.argsort(-self.penalties)
        penalties, effects = self.penalties[order], self.coefs[order] * self.spreads
        figure, axes = _plot.panels(figure, 1 if self.cv_loss is None else 2)
        _plot.draw_coefficients(axes[0], penalties, effects, self.feature_names)
        if (best := self.best) and (simplest := self.simplest):
            loss, error = np.array([self.cv_loss, self.cv_error])[:, order]
            _plot.draw_validation(axes[1], penalties, loss, error, best, simplest)
        return figure

    def __repr__(self) -> str:
        penalties, best = self.penalties, self.best
        chosen = ""
        if best is not None:
            chosen = f", best at {best.lasso:.4g} with {np.count_nonzero(best.coef)} nonzero"
        return (
            f"LassoPath(loss='{self.fits[0].loss}', {len(penalties)} penalties from "
            f"{penalties.max():.4g} to {penalties.min():.4g}, largest gap {self.gaps.max():.1e}"
            f"{chosen})"
        )

    def _repr_html_(self) -> str:
        first, best, simplest = self.fits[0], self.best, self.simplest
        names = np.array(self.feature_names, object)
        is_used = self.coefs != 0
        enters = is_used & (is_used.cumsum(axis=0) == 1)
        columns = [
            Column("penalty", [f"{penalty:.4g}" for penalty in self.penalties]),
            Column("nonzero", self.n_nonzero.tolist()),
            Column("objective", [f"{objective:.6g}" for objective in self.objectives]),
            Column("gap", [f"{gap:.1e}" for gap in self.gaps]),
        ]
        notes = [] if all(fit.converged for fit in self.fits) else ["Not every fit converged."]
        if self.cv_loss is not None and self.cv_error is not None and best and simplest:
            losses = [f"{loss:.6g}" for loss in self.cv_loss]
            columns.append(Column("held-out loss", losses, marked=[self.fits.index(best)]))
            columns.append(Column("std. error", [f"{error:.2g}" for error in self.cv_error]))
            notes.append(
                f"The best penalty is {best.lasso:.4g}, and the highest within one standard error "
                f"of it {simplest.lasso:.4g}."
            )
        entering = [joined(names[new].tolist(), _MOST_NAMES) if new.any() else "" for new in enters]
        columns.append(Column("first used", entering, is_text=True))
        title = f"Lasso path of {first.loss} on {counted(first.n_rows, 'row')}"
        return as_document(title, columns, notes)
