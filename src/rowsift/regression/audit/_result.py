"""The result of an audit, and the sentences that say it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.tables import as_document, columns_of
from rowsift.words import counted, figure, joined, percent

_MOST_LISTED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """How few rows overturn a conclusion about one coefficient. It prints as a few sentences.

    Attributes
    ----------
    coefficient : str
    change : {"sign", "significance"}
    rows : ndarray of int, or None
        The positions of rows without which an exact refit overturned the conclusion, those that
        matter most first. None if no such set was found.
    groups : tuple or None
        With ``by``, the labels of the groups that hold those rows.
    size : int or None
        How many rows, or with ``by`` how many groups, are in that set.
    at_least : int or None
        No smaller set changes the sign: that is proven. None unless the loss is ``"l2"`` and the
        change is of sign.
    estimate, estimate_without : float
        The coefficient with all rows, and without the set; the second is None if there is none.
    std_error, p_value, std_error_without, p_value_without : float or None
        The same for the test, in an audit of significance.
    level : float
    vcov : str or None
        The level of that test, and the kind of standard error that it used.
    n_units, limit : int
        How many rows or groups there are, and how many of them the search could remove.
    unidentifying : ndarray of int, or None
        Rows without which the coefficient cannot be estimated at all, if the search met such a set
        that is smaller than any that it found. That does not count as a change.
    bound : ndarray or None
        With ``at_least``: no k rows or groups can move the estimate past ``bound[k]``.
    trace : ndarray of shape (m, 2)
        Numbers of rows or groups, and the exact estimate without that many of the set's first.
    """

    coefficient: str
    change: str
    estimate: float
    n_units: int
    limit: int
    by_group: bool = False
    rows: Integers | None = None
    groups: tuple[Any, ...] | None = None
    at_least: int | None = None
    estimate_without: float | None = None
    std_error: float | None = None
    p_value: float | None = None
    std_error_without: float | None = None
    p_value_without: float | None = None
    level: float = 0.95
    vcov: str | None = None
    unidentifying: Integers | None = None
    bound: Floats | None = None
    trace: Floats = field(default_factory=lambda: np.empty((0, 2)))
    #: Why there is no conclusion to overturn, if there is none.
    obstacle: str | None = None

    @property
    def size(self) -> int | None:
        found = self.groups if self.by_group else self.rows
        return None if found is None else len(found)

    @property
    def _unit(self) -> str:
        """What is removed: "row" or "group"."""
        return "group" if self.by_group else "row"

    @property
    def _outcome(self) -> str:
        """What the set does, as in "changes the sign"."""
        if self.p_value is None:
            return "changes the sign"
        is_significant = self.p_value < 1 - self.level
        return f"makes it {'in' * is_significant}significant at the {percent(1 - self.level)} level"

    def finding(self) -> str:
        """Say what was found and what is proven, in one to three sentences."""
        if self.obstacle:
            return self.obstacle
        size, total = self.size, counted(self.n_units, self._unit)
        if not self.limit:
            sentences = [f"Nothing was tried: the share that may go is less than one of {total}."]
        elif size is None and (self.at_least or 0) > self.limit:
            sentences = [f"No {self._some(self.limit)} of the {total} can change the sign."]
        elif size is None:
            share = percent(self.limit / self.n_units)
            sentences = [
                f"No set of up to {self.limit:,} of the {total} ({share}) was found that "
                f"{self._outcome}.",
                *self._proof(),
            ]
        else:
            these = "this 1" if size == 1 else f"these {size:,}"
            sentences = [f"Dropping {these} of {total} {self._outcome}.", *self._proof()]
        if self.unidentifying is not None:
            sentences.append(
                f"Dropping {counted(len(self.unidentifying), 'row')} would leave the coefficient "
                "unidentified, which does not count."
            )
        return " ".join(sentences)

    def _some(self, count: int) -> str:
        return "one" if count == 1 else f"{count:,}"

    def _proof(self) -> list[str]:
        count = (self.at_least or 1) - 1
        if not count:
            return []
        return [f"No {f'single {self._unit}' if count == 1 else counted(count, self._unit)} can."]

    def _estimates(self) -> str:
        """Give the estimate, and that of the refit."""

        def spelled(estimate: float, p_value: float | None) -> str:
            return figure(estimate) + ("" if p_value is None else f" (p = {p_value:.3g})")

        text = f"{self.coefficient} is {spelled(self.estimate, self.p_value)}"
        if self.estimate_without is None:
            return text + "."
        without = spelled(self.estimate_without, self.p_value_without)
        return f"{text}, and {without} without {'it' if self.size == 1 else 'them'}."

    def __repr__(self) -> str:
        return f"{self.finding()}\n{self._estimates()}"

    def _repr_html_(self) -> str:
        def line(label: str, *values: float | None) -> list[str]:
            return [label, *(figure(value) for value in values if value is not None)]

        header = [self.coefficient, "estimate", *["std. error", "p"] * (self.p_value is not None)]
        lines = [header, line("all rows", self.estimate, self.std_error, self.p_value)]
        notes = []
        if self.size and self.rows is not None:
            without = self.estimate_without, self.std_error_without, self.p_value_without
            lines.append(line(f"without {counted(self.size, self._unit)}", *without))
            found = joined([str(one) for one in self.groups or self.rows], _MOST_LISTED)
            notes.append(f"{'Groups' if self.by_group else 'Rows, by position'}: {found}.")
        return as_document(self.finding(), columns_of(lines), notes)
