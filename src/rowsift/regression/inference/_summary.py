"""A fit's table of coefficients."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.messages import Message
from rowsift.tables import SHOWN_ROWS, as_document, as_text, columns_of
from rowsift.words import printable

_LEAST_P = 1e-300  # Not far below this, float64 has only 0.
_MOST_COVARIANCES = 20_000  # Columns of a dense matrix: 3.2 GB.
_NUMBERS = "estimate", "std_error", "statistic", "p_value", "lower", "upper"


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Coefficients with their uncertainty. It prints as a table, which a terminal shortens.

    Every array has one entry for each name. An entry is NaN where it is undefined, as for an
    aliased column, and a note then says why.

    Attributes
    ----------
    names : tuple of str
        Any ``(Intercept)`` comes first. Absorbed effects are left out.
    estimate, std_error, statistic, p_value : ndarray
        The statistic is the estimate over its standard error, and the p-value is two-sided.
    lower, upper : ndarray
        The confidence intervals.
    level : float
        The intervals' coverage.
    df : float
        The degrees of freedom of the statistic's t distribution; infinite for the normal.
    title : str
        The loss, the objective and its evidence.
    notes : tuple of str
        How the errors were estimated, and what limits them.
    effective_df : ndarray
        The degrees of freedom that each test and interval uses. Robust and bootstrap errors give a
        coefficient fewer than ``df`` if few rows determine it.
    vcov : str
        The estimator, which is never ``"auto"``.
    n_clusters : tuple of int
        The number of clusters in each clustering.
    r_squared : float
        The share of the loss that the fit removes from a model with only the intercept and any
        offset: R² for least squares, and else a pseudo-R².
    """

    names: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    statistic: Floats
    p_value: Floats
    lower: Floats
    upper: Floats
    level: float
    df: float
    title: str
    notes: tuple[str, ...]
    effective_df: Floats
    vcov: str
    n_clusters: tuple[int, ...]
    r_squared: float
    _covariance: Callable[[], Floats]
    _ratio: str | None  # What exp(estimate) is called, if it means anything.
    _draws: tuple[tuple[int, Floats], ...]  # See `Errors`.
    _heading: str = "estimate"

    @cached_property
    def covariance(self) -> Floats:
        """The covariance matrix of the estimates."""
        if len(self.names) > _MOST_COVARIANCES:
            raise InputError(
                Message(
                    "The covariance of {count:,} coefficients is too large to form. Use std_error, "
                    "or absorb the large categorical column after '|' in a {$formula}.",
                    count=len(self.names),
                )
            )
        return self._covariance()

    def ratios(self) -> Summary:
        """Return the table of ``exp(coefficient)``: odds ratios, or rate ratios for a log link.

        The intervals are the exponentials of this table's, and the tests stay the same. The
        standard errors and the covariance follow by the delta method.

        Examples
        --------
        >>> import rowsift as rs
        >>> model = rs.fit([[0], [0], [1], [1], [1], [1]], [0, 1, 0, 1, 1, 1], loss="logistic")
        >>> model.summary().ratios().estimate.round(3)
        array([1., 3.])
        """
        if self._heading == self._ratio:
            return self
        if self._ratio is None:
            template = "Odds and rate ratios need a {$loss} such as logistic, binomial or poisson."
            raise InputError(Message(template))
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = np.exp(self.estimate)
            return replace(
                self,
                estimate=ratios,
                std_error=ratios * self.std_error,
                lower=np.exp(self.lower),
                upper=np.exp(self.upper),
                _covariance=partial(_scaled, self._covariance, ratios),
                _heading=self._ratio,
            )

    def to_dict(self) -> dict[str, list[str] | list[float]]:
        """Return the table's columns, as a data frame's constructor takes them."""
        return {"name": list(self.names)} | {key: getattr(self, key).tolist() for key in _NUMBERS}

    def to_text(self) -> str:
        """Return the title, all rows of the table and the notes."""
        return self._text(len(self.names))

    def __contains__(self, text: str) -> bool:
        return text in self.to_text()

    def __repr__(self) -> str:
        return self._text(SHOWN_ROWS)

    def __str__(self) -> str:
        is_terminal = getattr(sys.stdout, "isatty", bool)()
        return repr(self) if is_terminal else self.to_text()

    def _repr_html_(self) -> str:
        return as_document(self.title, columns_of(self._cells()), self.notes)

    def _text(self, max_rows: int) -> str:
        lines, _ = as_text(columns_of(self._cells(max_rows)))
        if (n_more := len(self.names) - max_rows) > 0:
            lines.append(f"... and {n_more:,} more; to_text() and to_dict() have all.")
        return "\n".join([printable(self.title), "", *lines, "", *map(printable, self.notes)])

    def _cells(self, max_rows: int | None = None) -> list[list[str]]:
        """Return the table as text, its header first."""
        percent = f"{100 * self.level:g}%"
        statistic = "z" if np.isinf(self.effective_df).all() else "t"
        header = ["", self._heading, "std. error", statistic, "p"]
        header += [f"{percent} low", f"{percent} high"]
        columns = [list(self.names[:max_rows])]
        for key, style in zip(_NUMBERS, (".6g", ".4g", ".2f", ".3g", ".6g", ".6g"), strict=True):
            values = getattr(self, key)[:max_rows].tolist()
            columns.append([_cell(value, style, key == "p_value") for value in values])
        return [header, *map(list, zip(*columns, strict=True))]


def _cell(value: float, style: str, is_p_value: bool) -> str:
    if is_p_value and value < _LEAST_P:
        return f"<{_LEAST_P:g}"
    return "-" if np.isnan(value) else format(value, style)


def _scaled(covariance: Callable[[], Floats], factors: Floats) -> Floats:
    return covariance() * factors * factors[:, None]
