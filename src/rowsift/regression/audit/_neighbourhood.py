"""The units that are most worth removing, and models of the fit without any set of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.linalg import Cholesky
from rowsift.regression.audit._conclusion import Conclusion, Verdict
from rowsift.regression.audit._effects import LONE, RowEffects, remaining_share, row_effects
from rowsift.regression.audit._largest import Largest
from rowsift.regression.audit._refits import Units, full_weights
from rowsift.regression.audit._subsets import State
from rowsift.rows import Block, Metric

_SPARE_FACTOR, _SPARE = 2, 300  # Candidates: this many times the units needed, and so many more.
_HEAVIEST = 64  # Units that join for their information alone, since they can mask each other.
_MOST_ENTRIES = 1 << 24  # Of the candidates' rows. Beyond that, their effects are taken as fixed.
_PADDING = 1e-11  # Of the Hessian; it lets a level vanish without making the rest singular.
_UNDETERMINED = 1e8  # A variance that has grown by this factor is infinite but for that padding.


class Candidates(NamedTuple):
    """Ascending units, what each takes off the margin, and the part of it through the error."""

    units: Integers
    effects: Floats
    through_error: Floats
    information: Floats
    n_rows: float


class Neighbourhood:
    """The candidates for removal around one refit.

    Attributes
    ----------
    units : ndarray
        The candidates, ascending, which include those that the refit left out.
    start : ndarray of bool
        Marks those.
    cost : float
        Of one `assess`, in multiplications.
    """

    def __init__(
        self, conclusion: Conclusion, verdict: Verdict, units: Units, limit: int, banned: Integers
    ) -> None:
        self.verdict, refit = verdict, verdict.refit
        self._effects = row_effects(conclusion, verdict)
        self._functional = refit.functional(conclusion.column)
        if units.are_groups:
            found = _best_groups(self._effects, verdict, units)
        else:
            found = _best_rows(self._effects, verdict, limit)
        self.units, self.effects, self._through_error, self.information, n_rows = found
        self.start, self._banned = np.isin(self.units, refit.removed), np.isin(self.units, banned)
        basis = refit.problem.basis
        width = basis.rank - (len(basis.gram.counts) if basis.has_levels else 0)
        self.cost = (n_rows + basis.rank) * (width + 8.0) ** 2
        self._by_group, self._block = units.are_groups, None
        if n_rows * width <= _MOST_ENTRIES:
            chosen = self.units
            self._block = refit.problem.rows.collect(lambda b: b.take(units.among(chosen, b)))
            self._places = np.searchsorted(chosen, units.of(self._block))
            self._terms = self._effects.terms(self._block)

    def ranked(self, state: State) -> Integers:
        """Return the units of a subset, those that matter most first."""
        return self.units[state.worst_inside()[::-1]]

    def effects_of(self, units: Integers) -> Floats:
        """Return the effects of any units; one that is no candidate has none."""
        places = np.minimum(np.searchsorted(self.units, units), len(self.units) - 1)
        return np.where(self.units[places] == units, self.effects[places], 0.0)

    def mixed(self, share: float) -> Integers:
        """Rank the useful units, with this share of any first ones on the side of positive z."""
        useful = np.argsort(-self.effects)[: np.count_nonzero(self.effects > 0)]
        if self._block is None:
            return self.units[useful]
        is_high = np.bincount(self._places, self._terms.z, len(self.units))[useful] > 0
        turns = np.where(is_high, np.cumsum(is_high) / share, np.cumsum(~is_high) / (1 - share))
        return self.units[useful[np.argsort(turns, kind="stable")]]

    def dead_end(self, removed: Flags) -> Integers:
        """Cut a subset that leaves the coefficient undetermined down to the units that do so."""
        if self._block is None or (system := self._system(removed)) is None:
            return self.units[removed]
        # The solution is then all but a direction that only the removed rows could see.
        z = self._block.matvec(system.solve(self._functional))
        seen = np.bincount(self._places, self._terms.curvatures * z * z, len(removed))
        return self.units[removed & (seen > LONE * seen.max())]

    def _system(self, removed: Flags) -> Cholesky | None:
        """Factor the Hessian without some candidates, unless rounding has made it indefinite."""
        assert self._block is not None
        change = (removed.astype(np.int8) - self.start)[self._places]
        hessian = (1 + _PADDING) * self.verdict.refit.model.hessian
        for sign in (-1, 1):
            if len(rows := np.flatnonzero(change == sign)):
                hessian = hessian - sign * self._block.take(rows).gram(self._terms.curvatures[rows])
        try:
            return Cholesky(hessian)
        except np.linalg.LinAlgError:
            return None

    def assess(self, removed: Flags) -> State:
        """Predict the margin without some candidates, and each one's effect on that.

        The loss is taken to be quadratic, so for least squares the estimate is exact.
        """
        change = removed.astype(np.float64) - self.start
        if self._block is None:
            margin = self.verdict.margin - float(self.effects @ change)
            return State(removed, margin, np.where(self._banned, 0.0, self.effects))
        block, (_, duals, curvatures), by_row = self._block, self._terms, change[self._places]
        if (system := self._system(removed)) is None:
            return State(removed, np.inf, self.effects)
        direction, step = (
            system.solve(self._functional),
            -system.solve(block.rmatvec(by_row * duals)),
        )
        variance, per_estimate = float(self._functional @ direction), self.verdict.per_estimate
        if not 0 < variance < _UNDETERMINED * self._effects.variance:
            return State(removed, np.inf, self.effects)
        margin = self.verdict.margin + per_estimate * float(self._functional @ step)
        z = block.matvec(direction)
        moves, shares = z * (duals - curvatures * block.matvec(step)), curvatures * z * z / variance
        if self._by_group:
            moves, shares = (
                np.bincount(self._places, v, len(removed)).astype(float) for v in (moves, shares)
            )
            kept = remaining_share(shares, removed)
        else:
            kept = remaining_share(curvatures * block.row_norms(Metric(system.whitener())), removed)
        effects = per_estimate * moves / kept + self._through_error
        is_lone = kept == np.inf
        effects[is_lone | self._banned] = 0.0
        pivots = np.flatnonzero(is_lone & (shares > LONE))
        return State(removed, margin - float(self._through_error @ change), effects, pivots)


def _enough(descending: Floats, verdict: Verdict) -> int:
    """Return how many of the best units should be candidates."""
    needed = int(np.searchsorted(np.cumsum(descending), max(verdict.margin, 0.0)))
    return _SPARE_FACTOR * needed + verdict.size // 2 + _SPARE


def _best_rows(effects: RowEffects, verdict: Verdict, limit: int) -> Candidates:
    def rated(block: Block) -> Candidates:
        moves, information, on_variance = effects.parts(block, by_group=False)
        through_error = (
            effects.through_error(moves, on_variance) if effects.per_error else on_variance
        )
        gains = effects.per_estimate * moves + through_error
        return Candidates(block.index, gains, through_error, information, block.n_rows)

    def best(block: Block) -> tuple[Largest, Largest]:
        index, gains, _, information, _ = rated(block)
        gains[block.weights == 0] = 0.0
        return Largest.of(2 * limit + _SPARE, gains, index), Largest.of(
            _HEAVIEST, information, index
        )

    rows = verdict.refit.problem.rows
    if rows.n_rows <= _SPARE:
        return rated(rows.collect(lambda block: block.take(full_weights(block) > 0)))
    (gains, units), (_, heaviest) = (found.descending() for found in rows.reduce(best))
    units = np.concatenate([units[: _enough(gains, verdict)], heaviest, verdict.refit.removed])
    units = np.unique(units)
    parts = rows.reduce(lambda block: [rated(block.take(block.locate(units)[1]))])
    *vectors, _ = zip(*parts, strict=True)
    return Candidates._make([*map(np.concatenate, vectors), len(units)])


def _best_groups(effects: RowEffects, verdict: Verdict, units: Units) -> Candidates:
    def totals(block: Block) -> Floats:
        counts = [np.ones(block.n_rows), full_weights(block)]
        return units.totals(block, [*effects.parts(block, by_group=True), *counts])

    moves, information, on_variance, n_rows, weights = verdict.refit.problem.rows.reduce(totals)
    removed = np.isin(np.arange(units.count), verdict.refit.removed)
    through_error = effects.through_error(moves, on_variance)
    gains = effects.per_estimate * moves / remaining_share(information, removed) + through_error
    order = np.argsort(np.where(removed, np.inf, -gains))
    best = order[: _enough(np.maximum(gains[order], 0.0), verdict)]
    chosen = np.concatenate([best, np.argsort(-information)[:_HEAVIEST], verdict.refit.removed])
    chosen = np.unique(chosen[weights[chosen] > 0])
    parts = gains[chosen], through_error[chosen], information[chosen]
    return Candidates(chosen, *parts, n_rows[chosen].sum())
