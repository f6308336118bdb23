"""Confidence bands for many quantiles, and the table that shows them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.messages import Message
from rowsift.regression.process._plot import Curves
from rowsift.regression.process._simultaneous import JointDraws, Terms
from rowsift.tables import SHOWN_ROWS, as_document, as_text, columns_of
from rowsift.words import counted, joined, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rowsift.regression.inference import Summary

SHOWN_QUANTILES, _SHOWN_NAMES = 7, SHOWN_ROWS // 2  # About a screenful.
_NUMBERS = "estimate", "std_error", "lower", "upper", "uniform_lower", "uniform_upper"


@dataclass(frozen=True, eq=False, repr=False)
class ProcessSummary:
    """Each coefficient against the quantile, with its bands: all that the classic plot shows.

    An entry is NaN where it is undefined, and a note then says why.

    Attributes
    ----------
    quantiles : ndarray of shape (k,)
    names : tuple of str
        Any ``(Intercept)`` comes first. Absorbed effects are left out.
    estimate, std_error : ndarray of shape (k, p)
        With a row for each quantile and a column for each name.
    lower, upper : ndarray of shape (k, p)
        The pointwise band: each interval holds its own true value with probability ``level``.
    uniform_lower, uniform_upper : ndarray of shape (k, p)
        The uniform band: each column holds all of its true values with that probability.
    p_constant : ndarray of shape (p,)
        The p-value of the hypothesis that a coefficient is the same at all the quantiles. It comes
        from the draws, so it is at least ``1 / (n_boot + 1)``.
    p_equal_slopes : float
        The same for all coefficients but the intercept together: that the columns shift the
        response's distribution without changing its shape. Columns that stand in for the
        intercept, such as a full set of dummies, are left out too.
    least_squares : ndarray of shape (p,)
        The coefficients of the mean, for comparison; NaN under a penalty.
    level : float
    vcov : str
        The estimator, which is never ``"auto"``.
    notes : tuple of str
    summaries : tuple of Summary
        Each quantile's own table.
    """

    quantiles: Floats
    names: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats
    uniform_lower: Floats
    uniform_upper: Floats
    p_constant: Floats
    p_equal_slopes: float
    least_squares: Floats
    level: float
    vcov: str
    notes: tuple[str, ...]
    summaries: tuple[Summary, ...]
    _n_draws: int

    @classmethod
    def _of(
        cls,
        quantiles: Floats,
        summaries: Sequence[Summary],
        terms: Terms,
        least_squares: Floats,
        slopes: Flags,
    ) -> ProcessSummary:
        first = summaries[0]
        estimate, std_error, lower, upper, df = (
            np.array([getattr(one, key) for one in summaries])
            for key in (*_NUMBERS[:4], "effective_df")
        )
        notes = list(_notes(quantiles, summaries))
        if np.count_nonzero(~slopes) > 1:
            notes.append("The test of equal slopes omits the dummies that replace an intercept.")
        margin, each, joint = std_error * np.nan, np.full(len(first.names), np.nan), np.nan
        n_draws = min((len(draws) for _, draws in terms), default=0)
        if n_draws > 1 and (n_draws + 1) * (1 - first.level) >= 1 - 1e-9:
            draws = JointDraws(terms, std_error, df)
            margin = draws.critical_values(first.level) * std_error
            each, joint = draws.constancy(estimate, slopes)
        elif n_draws:
            notes.append(Message("A uniform band at this level needs a larger {$n_boot}."))
        return cls(
            quantiles=quantiles,
            names=first.names,
            estimate=estimate,
            std_error=std_error,
            lower=lower,
            upper=upper,
            # Percentile intervals are not symmetric, and must lie within the band.
            uniform_lower=np.minimum(estimate - margin, lower),
            uniform_upper=np.maximum(estimate + margin, upper),
            p_constant=each,
            p_equal_slopes=joint,
            least_squares=least_squares,
            level=first.level,
            vcov=first.vcov,
            notes=tuple(notes),
            summaries=tuple(summaries),
            _n_draws=n_draws,
        )

    def to_dict(self) -> dict[str, list[Any]]:
        """Return a row for each quantile and name, as a data frame's constructor takes them."""
        numbers = {key: getattr(self, key).ravel().tolist() for key in _NUMBERS}
        return Curves(self.quantiles, self.names, self.estimate).to_dict() | numbers

    def to_text(self, max_quantiles: int | None = None, max_names: int | None = None) -> str:
        """Return the estimates with their errors beneath, the tests and the notes."""
        lines, _ = as_text(columns_of(self._cells(max_quantiles, max_names)))
        footer = [*self._omission(max_quantiles, max_names), *self._footer()]
        return "\n".join([self._title, "", *lines, "", *map(printable, footer)])

    def plot(
        self, names: str | Sequence[str] | None = None, *, figure: Figure | None = None
    ) -> Figure:
        """Plot each coefficient against the quantile. This needs the extra ``report``.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw; by default the first 12.
        figure : matplotlib.figure.Figure, optional
            An empty one to draw on; by default a new one of pyplot's.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each name, with both bands and a dashed line for least squares.

        Examples
        --------
        >>> import numpy as np
        >>> import rowsift as rs
        >>> from matplotlib.figure import Figure
        >>> x, noise = np.random.default_rng(0).random((2, 100))
        >>> bands = rs.quantile_process(x[:, None], x * noise, quantiles=[0.3, 0.7]).summary()
        >>> [ax.get_title() for ax in bands.plot(figure=Figure()).axes]
        ['(Intercept)', 'x0']
        """
        percent = f"{100 * self.level:g}%"
        bands = {
            f"{percent} uniform band": (self.uniform_lower, self.uniform_upper),
            f"{percent} pointwise band": (self.lower, self.upper),
        }
        curves = Curves(self.quantiles, self.names, self.estimate, bands, self.least_squares)
        return curves.plot(names, figure)

    def __repr__(self) -> str:
        return self.to_text(SHOWN_QUANTILES, _SHOWN_NAMES)

    def _repr_html_(self) -> str:
        shown = SHOWN_QUANTILES, _SHOWN_NAMES
        footer = [*self._omission(*shown), *self._footer()]
        return as_document(self._title, columns_of(self._cells(*shown)), footer)

    @property
    def _title(self) -> str:
        return f"{counted(len(self.quantiles), 'quantile')}, with standard errors in parentheses"

    def _cells(self, max_quantiles: int | None, max_names: int | None = None) -> list[list[str]]:
        shown = spaced(len(self.quantiles), max_quantiles)
        rows = [["quantile", *(f"{level:g}" for level in self.quantiles[shown]), "p (constant)"]]
        for column, name in enumerate(self.names[:max_names]):
            estimates = (f"{value:.6g}" for value in self.estimate[shown, column])
            errors = (_cell("({:.4g})", value) for value in self.std_error[shown, column])
            rows += [[name, *estimates, self._p(self.p_constant[column])], ["", *errors, ""]]
        return rows

    def _p(self, value: float, otherwise: str = "") -> str:
        """Write a p-value. The least that the draws can give is only a bound."""
        return _cell(("≤ " if value * (self._n_draws + 1) < 1.5 else otherwise) + "{:.2g}", value)

    def _omission(self, max_quantiles: int | None, max_names: int | None) -> Iterator[str]:
        count, width = self.estimate.shape
        if count > (max_quantiles or count) or width > (max_names or width):
            yield "This is part of the table; to_text() and to_dict() have all of it."

    def _footer(self) -> Iterator[str]:
        if not np.isnan(self.p_equal_slopes):
            count, p_value = len(self.quantiles), self._p(self.p_equal_slopes, "= ")
            yield f"Test of equal slopes at all {count} quantiles: p {p_value}."
        yield from self.notes


def spaced(count: int, most: int | None) -> Integers:
    """Return at most so many evenly spaced positions, with both ends."""
    return np.linspace(0, count - 1, min(count, most or count)).round().astype(np.int64)


def _cell(template: str, value: float) -> str:
    return "-" if np.isnan(value) else template.format(value)


def _notes(quantiles: Floats, summaries: Sequence[Summary]) -> Iterator[str]:
    """Give each note of the quantiles' tables once, and say where it holds unless everywhere."""
    places: dict[str, list[str]] = {}
    for level, summary in zip(quantiles, summaries, strict=True):
        for note in summary.notes:
            if not note.endswith(f": {summary.r_squared:z.4f}."):
                places.setdefault(note, []).append(f"{level:g}")
    for note, levels in places.items():
        where = joined(levels, SHOWN_QUANTILES)
        everywhere = len(levels) == len(quantiles)
        yield note if everywhere else Message("At {where}: {note}", where=where, note=note)
