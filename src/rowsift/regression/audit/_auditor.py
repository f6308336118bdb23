"""From one open fit to the audits of its coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.losses import Loss
from rowsift.regression._fitting import Fitting
from rowsift.regression.audit._bound import lowest_estimates
from rowsift.regression.audit._conclusion import Conclusion
from rowsift.regression.audit._refits import GROUP, Refitter, Units
from rowsift.regression.audit._result import Audit
from rowsift.regression.audit._search import Search
from rowsift.regression.inference import Options, standard_errors
from rowsift.rows import Block

_DEFAULT_SHARE = 0.1  # A conclusion that survives the loss of its best tenth is not fragile.
_SMALL_LIMIT = 50  # A small table may lose half of its rows, up to so many.


class Auditor:
    """Audits that share the fit of all rows."""

    def __init__(
        self, fitting: Fitting, loss: Loss, max_share: float | None, drops: bool, trace: int
    ) -> None:
        self._rows, self._trace, problem = fitting.rows, trace, fitting.problem
        self._labels = self._rows.schema.groups.get(GROUP)
        if self._labels is None:
            units, self._n_units = Units(self._rows.n_rows, False), problem.n_weighted_rows
        else:
            units = Units(len(self._labels), True)
            weights = self._rows.reduce(lambda block: units.totals(block, [block.weights]))
            self._n_units = int(np.count_nonzero(weights))
        self._limit = int((max_share or _DEFAULT_SHARE) * self._n_units * (1 + 1e-12))
        if max_share is None:
            self._limit = max(self._limit, min(self._n_units // 2, _SMALL_LIMIT))
        self._refitter = Refitter(fitting, loss, units, drops)
        self._full = self._refitter.full

    def of_signs(self, columns: list[int]) -> list[Audit]:
        return [self._of_sign(column) for column in columns]

    def of_tests(self, columns: list[int], options: Options) -> list[Audit]:
        full, chosen = self._full, np.array(columns, dtype=np.intp)
        errors = standard_errors(full.problem, full.solution, options, chosen)
        options = replace(options, weight_kind=errors.weight_kind)  # A refit must not guess anew.
        return [self._of_test(column, options) for column in columns]

    def _blank(self, column: int, change: str) -> Audit:
        """Return the audit that has found nothing yet."""
        full, name = self._full, self._rows.schema.names[column]
        given = name, change, float(full.coefficients[column]), self._n_units, self._limit
        blank = Audit(*given, by_group=self._labels is not None)
        if full.unidentified[column]:
            reason = "is not identified once the separated rows are dropped"
        elif full.void[column]:
            reason = "is a combination of other columns, so it has no coefficient to audit"
        else:
            return blank
        return replace(blank, estimate=np.nan, obstacle=f"{name!r} {reason}.")

    def _of_sign(self, column: int) -> Audit:
        found = self._blank(column, "sign")
        if found.obstacle:
            return found
        conclusion = Conclusion(column, float(np.sign(found.estimate)), self._full)
        is_proven = self._refitter.loss.quadratic
        if abs(found.estimate) <= conclusion.noise(self._full):
            obstacle = "The estimate is zero, to within its accuracy, so it has no sign to change."
            return replace(found, obstacle=obstacle, at_least=0 if is_proven else None)
        search = Search(self._refitter, conclusion, self._limit)
        search.run()
        found = self._with_findings(found, search, column)
        if not is_proven:
            return found
        lowest = lowest_estimates(self._refitter, conclusion, search.limit)
        at_least = int(np.count_nonzero(lowest > 0))
        return replace(found, at_least=max(at_least, 1), bound=conclusion.direction * lowest)

    def _of_test(self, column: int, options: Options) -> Audit:
        found = self._blank(column, "significance")
        if found.obstacle:
            return found
        conclusion = Conclusion(column, np.copysign(1.0, found.estimate), self._full, options)
        full = conclusion.verdict(self._full)
        if np.isnan(full.margin):
            obstacle = "The coefficient has no standard error, so it has no significance to change."
            return replace(found, obstacle=obstacle)
        conclusion = replace(conclusion, significant=full.p_value < 1 - options.level)
        search = Search(self._refitter, conclusion, self._limit)
        search.run()
        if not conclusion.significant:
            other = Search(self._refitter, conclusion.reversed(), search.limit)
            other.run()
            search = other if other.best else search
        found = replace(found, std_error=full.std_error, p_value=full.p_value, vcov=full.vcov)
        if best := search.best:
            found = replace(found, std_error_without=best.std_error, p_value_without=best.p_value)
        return self._with_findings(found, search, column)

    def _with_findings(self, found: Audit, search: Search, column: int) -> Audit:
        dead_end, best = search.undetermining, search.best
        if dead_end is not None and len(dead_end) <= search.limit:
            found = replace(found, unidentifying=self._positions(dead_end))
        if best is None:
            return found
        labels, ranked = self._labels, search.ranked
        steps = [(0, found.estimate), *self._steps(ranked, column), (best.size, best.estimate)]
        return replace(
            found,
            rows=self._positions(ranked),
            groups=None if labels is None else tuple(labels[code] for code in ranked),
            estimate_without=best.estimate,
            trace=np.array(steps),
        )

    def _steps(self, ranked: Integers, column: int) -> list[tuple[int, float]]:
        """Refit without leading parts of a set, more closely at first, where the change is fast."""
        steps, near = [], self._full
        shares: Floats = np.linspace(0, 1, self._trace + 2)[1:-1] ** 2
        sizes = np.maximum(np.rint(shares * len(ranked)), np.arange(1, self._trace + 1)).astype(int)
        for size in np.unique(sizes[sizes < len(ranked)]).tolist():
            if refit := self._refitter.without(ranked[:size], near):
                steps.append((size, float(refit.coefficients[column])))
                near = refit
        return steps

    def _positions(self, ranked: Integers) -> Integers:
        """Return the rows of some units, in their order and as the user counts them."""
        units = self._refitter.units
        if units.are_groups:
            ranks = np.full(units.count, len(ranked))
            ranks[ranked] = np.arange(len(ranked))

            def members(block: Block) -> tuple[list[Integers], list[Integers]]:
                own = ranks[units.of(block)]
                return [block.index[own < len(ranked)]], [own[own < len(ranked)]]

            rows, places = map(np.concatenate, self._rows.reduce(members))
            return self._rows.positions(rows[np.argsort(places, kind="stable")])
        return self._rows.positions(ranked)
