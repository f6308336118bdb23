"""A fit's table of coefficients."""

from dataclasses import dataclass

from rowsift._typing import Floats
from rowsift.tables import as_text, columns_of


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Coefficients with their uncertainty. It prints as a table.

    Every array has one entry for each name, and is NaN where an aliased column leaves it undefined.

    Attributes
    ----------
    names : tuple of str
        Any ``(Intercept)`` comes first.
    estimate, std_error, statistic, p_value : ndarray
        The statistic is the estimate over its standard error, and the p-value is two-sided.
    lower, upper : ndarray
        The confidence intervals.
    covariance : ndarray
    level : float
        The intervals' coverage.
    df : float
        The degrees of freedom of the statistic's t distribution; infinite for the normal.
    title : str
        The loss, the objective and its evidence.
    notes : tuple of str
        How the errors were estimated, and what limits them.
    """

    names: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    statistic: Floats
    p_value: Floats
    lower: Floats
    upper: Floats
    covariance: Floats
    level: float
    df: float
    title: str
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, list[str] | list[float]]:
        """Return the table's columns, as a data frame's constructor takes them."""
        numeric = "estimate", "std_error", "statistic", "p_value", "lower", "upper"
        return {"name": list(self.names)} | {key: getattr(self, key).tolist() for key in numeric}

    def __contains__(self, text: str) -> bool:
        return text in repr(self)

    def _cells(self) -> list[list[str]]:
        """Return the table as text, its header first."""
        percent = f"{100 * self.level:g}%"
        statistic = "z" if self.df == float("inf") else "t"
        header = ["", "estimate", "std. error", statistic, "p", f"{percent} low", f"{percent} high"]
        formats = "", ".6g", ".4g", ".2f", ".3g", ".6g", ".6g"
        table = [header]
        for row in zip(*self.to_dict().values(), strict=True):
            cells = zip(row, formats, strict=True)
            table.append([format(cell, style) if cell == cell else "-" for cell, style in cells])
        return table

    def __repr__(self) -> str:
        lines, _ = as_text(columns_of(self._cells()))
        return "\n".join([self.title, "", *lines, "", *self.notes])
