"""The search for a set that overturns a conclusion: plan on a model, refit, and plan again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowsift._typing import Flags, Integers
from rowsift.regression.audit._conclusion import Conclusion, Verdict
from rowsift.regression.audit._neighbourhood import Neighbourhood
from rowsift.regression.audit._refits import NONE, Refitter
from rowsift.regression.audit._subsets import State, SubsetSearch

_FREE_ROUNDS = 4  # In which a plan may exchange units. Later ones only add, and aim ever further.
_MAX_ROUNDS = 12
_WORTH_A_REFIT = 0.995  # A plan must be smaller than this share of the best set,
_PROMISING = 0.5  # or, if it falls short, close this share of the margin.
_BEAM_WORK, _OVERHEAD = (
    2.5e8,
    1e6,
)  # Multiplications for a beam, and their worth of Python per step.
_SMALL_TABLE = 2e6  # Rows times squared columns, up to which a refit is mostly such overhead.
_SMALL_SET, _EXACT_EFFORT = 10, 40  # There, a set up to this size gets a beam of so many refits.
_MAX_BISECTIONS = 6
_MIXES = 0.5, 0.3, 0.7, 0.01, 0.99  # Shares of a set on either side of the audited column.
_LEAST_OVERSHOOT = 0.01  # Of the first margin, when plans keep falling short.


class Search:
    """The search for one conclusion.

    Attributes
    ----------
    full : Verdict
        That of all rows.
    best : Verdict or None
        That of the smallest set that overturned the conclusion.
    ranked : ndarray
        The units of that set, those that matter most first.
    undetermining : ndarray or None
        Some units without which a refit left the coefficient undetermined.
    """

    def __init__(self, refitter: Refitter, conclusion: Conclusion, limit: int) -> None:
        self._refitter, self._conclusion, self._limit = refitter, conclusion, limit
        self._banned, self._tried = NONE, set[bytes]()
        self._is_exact = refitter.loss.quadratic and conclusion.options is None
        self.full = conclusion.verdict(refitter.full)
        self.best: Verdict | None = None
        self.ranked: Integers = NONE
        self.undetermining: Integers | None = None

    @property
    def limit(self) -> int:
        """The largest set that would be progress."""
        return self._limit if self.best is None else self.best.size - 1

    def run(self) -> None:
        if not self.limit:
            return
        first = self._around(self.full)
        self._follow_plans(first)
        problem = self.full.refit.problem
        is_small = problem.rows.n_rows * problem.rank**2 <= _SMALL_TABLE
        if not is_small or self._is_exact or self.full.is_random:
            return
        if self._refitter.loss.piecewise_linear:
            self._try_mixes(first)
        if self.limit:
            self._search_by_refits(first)

    def _around(self, verdict: Verdict) -> Neighbourhood:
        units = self._refitter.units
        return Neighbourhood(self._conclusion, verdict, units, self._limit, self._banned)

    def _try(self, ranked: Integers, near: Verdict) -> Verdict | None:
        """Refit without some units, and note what that shows. Return None if it shows nothing."""
        self._tried.add(np.sort(ranked).tobytes())
        refit = self._refitter.without(ranked, near.refit)
        if refit is None:
            return None
        is_smaller = self.undetermining is None or len(ranked) < len(self.undetermining)
        if refit.unidentified[self._conclusion.column] and is_smaller:
            self.undetermining = refit.removed
        verdict = self._conclusion.verdict(refit)
        is_of_sign, column = self._conclusion.options is None, self._conclusion.column
        if verdict.overturned and is_of_sign and self._refitter.allows_zero(refit, column):
            verdict = replace(verdict, margin=0.0)  # Every optimum must have the other sign.
        if verdict.overturned and verdict.size <= self.limit:
            self.best, self.ranked = verdict, ranked
        return None if np.isnan(verdict.margin) else verdict

    def _is_new(self, units: Integers) -> bool:
        return len(units) > 0 and np.sort(units).tobytes() not in self._tried

    def _follow_plans(self, around: Neighbourhood) -> None:
        verdict = around.verdict
        for number in range(_MAX_ROUNDS):
            search = SubsetSearch(around.assess, self.limit)
            plan = self._plan(search, around, number)
            units = around.ranked(plan)
            following = None
            if self._is_worthwhile(plan, verdict) and self._is_new(units):
                following = self._try(units, verdict) or self._usable_part(units, verdict)
                if (
                    self._is_exact
                    and following is self.best is not None
                    and search.dead_end is None
                ):
                    return
            # A row that dwarfs all others in some column looks to the model like a dead end.
            if search.dead_end is not None and self._is_new(
                end := around.dead_end(search.dead_end)
            ):
                following = self._try(end, verdict) or following
            is_late = number >= _FREE_ROUNDS
            if not self.limit or (self.best is not None and (following is None or is_late)):
                break
            if following is not None:
                verdict, around = following, self._around(following)
            elif plan.margin >= 0:
                break
        if self.best is not None and not verdict.overturned and not self._is_exact:
            self._bisect(self.best, verdict.size)

    def _plan(self, search: SubsetSearch, around: Neighbourhood, number: int) -> State:
        start = search.assess(around.start)
        if number < _FREE_ROUNDS or self.best is not None:
            effort = int(_BEAM_WORK / (around.cost + _OVERHEAD))
            return search.smallest(start, around.information, effort)
        shortfall = max(start.margin, _LEAST_OVERSHOOT * self.full.margin)
        return search.grown(start, goal=-shortfall * 2.0 ** (number - _FREE_ROUNDS))

    def _is_worthwhile(self, plan: State, verdict: Verdict) -> bool:
        if self.best is not None:
            return plan.margin < 0 and plan.size < _WORTH_A_REFIT * self.best.size
        # Even for least squares, the candidates may have run out before the limit.
        is_open = not self._is_exact or plan.size < self.limit
        return plan.margin < (_PROMISING * verdict.margin if is_open else 0.0)

    def _usable_part(self, ranked: Integers, near: Verdict) -> Verdict:
        """Find a unit of a plan with which the refit fails, ban it, and keep those before it."""
        kept = np.isin(ranked, near.refit.removed)
        ranked = np.concatenate([ranked[kept], ranked[~kept]])
        usable, failing = int(np.count_nonzero(kept)), len(ranked)
        while failing - usable > 1:
            middle = (usable + failing) // 2
            if verdict := self._try(ranked[:middle], near):
                usable, near = middle, verdict
            else:
                failing = middle
        self._banned = np.append(self._banned, ranked[failing - 1])
        return near

    def _bisect(self, best: Verdict, too_few: int) -> None:
        """Shorten the best set by refits alone, where the model has proved too rough."""
        ranked, enough = self.ranked, best.size
        for _ in range(_MAX_BISECTIONS):
            if too_few >= min(enough - 1, _WORTH_A_REFIT * enough):
                break
            middle = (too_few + enough) // 2
            verdict = self._try(ranked[:middle], best)
            too_few, enough = (
                (too_few, middle) if verdict and verdict.overturned else (middle, enough)
            )

    def _try_mixes(self, first: Neighbourhood) -> None:
        """A kinked fit jumps from row to row, so no model tells on which side removals pay most."""
        for share in _MIXES:
            ranked = first.mixed(share)[: self.limit]
            for units in ranked, ranked[:-1]:  # The first may take the whole of one side.
                if self._is_new(units) and (found := self._try(units, self.full)):
                    if found.overturned:
                        self._bisect(found, 0)
                    break

    def _search_by_refits(self, first: Neighbourhood) -> None:
        """Search with an exact refit at each step, for a small set in a small table."""
        units, ranks = first.units, first.effects

        def assess(removed: Flags) -> State:
            nonlocal ranks
            chosen = units[removed][np.argsort(-ranks[removed])]
            verdict = self._try(chosen, self.full) if len(chosen) else self.full
            if verdict is None:
                return State(removed, np.inf, ranks)
            ranks = self._around(verdict).effects_of(units)
            return State(removed, verdict.margin, ranks)

        search, empty = (
            SubsetSearch(assess, _SMALL_SET),
            State(first.start, self.full.margin, ranks),
        )
        if self.best is not None and self.best.size <= _SMALL_SET:
            search.shrunk(assess(np.isin(units, self.ranked)))
        if 0 < self.limit < _SMALL_SET or (self.best is None and len(units) <= _EXACT_EFFORT):
            search.beam(empty, self.limit, max(_EXACT_EFFORT // self.limit, 2))
