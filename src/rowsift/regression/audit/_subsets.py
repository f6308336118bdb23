"""Searching for a small subset that makes a margin negative, given a way to assess any subset.

The greedy search ranks again after each removal, as in Kuschnig, Zens and Crespo Cuaresma (2021),
but removes many units at once while many are needed. Units that mask each other defeat it, so it
is also started from the units with the most information, and followed by exchanges and a beam.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats, Integers

_STEP_SHARE = 3  # A greedy step takes this part of the units that seem to be needed.
_MANY = 64  # Units. Beyond that no single one matters, so the searches take fewer, longer steps.
_CLOSE_ENOUGH = 500  # A set is not shrunk by less than this part of its size.
_MASKED = 1.5  # Units mask each other if together they do this much more than one by one.
_DEEPEST_BEAM = 24
_MAX_EXCHANGES = 30  # Rounds of them; each one moves all the units that it can.
_WIDEST_BEAM = 32


class State(NamedTuple):
    """A subset and what is known of it.

    Attributes
    ----------
    removed : ndarray of bool
    margin : float
        Infinite if the subset leaves the coefficient undetermined.
    effects : ndarray
        How much lower the margin is with each unit in the subset than with it outside.
    pivots : ndarray
        The units outside it that alone determine the coefficient.
    """

    removed: Flags
    margin: float
    effects: Floats
    pivots: Integers = np.empty(0, np.int64)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.removed))

    def toggled(self, *units: Integers) -> Flags:
        removed = self.removed.copy()
        removed[np.concatenate(units)] ^= True
        return removed

    def best_outside(self, count: int) -> Integers:
        """Return so many units outside the subset, those that would help most first."""
        return _least(np.where(self.removed, np.inf, -self.effects), count)

    def worst_inside(self) -> Integers:
        return _least(np.where(self.removed, self.effects, np.inf), self.size)


def _least(values: Floats, count: int) -> Integers:
    places = (
        np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    )
    places = places[np.argsort(values[places])]
    return places[values[places] < np.inf]


class SubsetSearch:
    """The searches over one set of candidates.

    Attributes
    ----------
    dead_end : ndarray of bool or None
        The first subset that was seen to leave the coefficient undetermined.
    """

    def __init__(self, assess: Callable[[Flags], State], limit: int) -> None:
        self._assess, self.limit = assess, limit
        self.dead_end: Flags | None = None

    def assess(self, removed: Flags) -> State:
        state = self._assess(removed)
        if self.dead_end is None and state.margin == np.inf:
            self.dead_end = removed
        elif self.dead_end is None and len(state.pivots):
            self.dead_end = state.toggled(state.pivots[:1])
        return state

    def smallest(self, start: State, information: Floats, effort: int) -> State:
        """Return the smallest subset found, or else the one with the least margin.

        ``effort`` is about how many assessments the beam may make.
        """
        best = self.shrunk(self.grown(start))
        if not start.size:
            best = self._from_masked(start, best, information)
        depth = best.size - 1 if best.margin < 0 else self.limit
        is_shallow = not start.size and 0 < depth <= _DEEPEST_BEAM
        if is_shallow and (width := min(effort // depth, _WIDEST_BEAM)) > 1:
            best = self.beam(start, depth, width) or best
        return best

    def grown(self, state: State, goal: float = 0.0) -> State:
        """Add units greedily, until the margin is below a goal or the limit is reached."""
        barred, most = np.zeros(len(state.removed), bool), self.limit
        while state.margin >= goal and (room := self.limit - state.size) > 0:
            effects = np.where(barred, 0.0, state.effects)
            best = state._replace(effects=effects).best_outside(min(room, most))
            best = best[effects[best] > 0]
            if not len(best):
                break
            needed = (
                int(np.searchsorted(np.cumsum(effects[best]), state.margin - goal, "right")) + 1
            )
            count, most = min(needed, len(best)), 2 * needed
            is_large = state.size + count > _MANY
            count = count - count // _STEP_SHARE if is_large else max(count // _STEP_SHARE, 1)
            while (following := self.assess(state.toggled(best[:count]))).margin == np.inf:
                if count == 1:
                    barred[best[0]], following = True, state
                    break
                count //= 2
            state = following
        return state

    def shrunk(self, state: State) -> State:
        """Put back the units that are not needed, and exchange others to make more so."""
        state = self._exchanged(state) if state.margin >= 0 else state
        while state.margin < 0 and state.size > 1:
            worst = state.worst_inside()[:-1]
            spare = np.flatnonzero(np.cumsum(state.effects[worst]) < -state.margin)
            count = int(spare[-1]) + 1 if len(spare) else 1
            if count < state.size // _CLOSE_ENOUGH:
                break
            while (smaller := self.assess(state.toggled(worst[:count]))).margin >= 0 and count > 1:
                count //= 2
            smaller = self._exchanged(smaller) if smaller.margin >= 0 else smaller
            if smaller.margin >= 0:
                break
            state = smaller
        return state

    def _exchanged(self, state: State) -> State:
        """Lower the margin by exchanging units inside for better ones outside, down to 0."""
        for _ in range(_MAX_EXCHANGES if state.margin < np.inf else 0):
            best = state.best_outside(state.size)
            worst = state.worst_inside()[: len(best)]
            count = int(np.count_nonzero(state.effects[best] > state.effects[worst]))
            while count:
                other = self.assess(state.toggled(best[:count], worst[:count]))
                if other.margin < state.margin:
                    break
                count //= 2
            if not count:
                break
            state, gain = other, state.margin - other.margin
            if not 0 <= state.margin <= _MAX_EXCHANGES * gain:
                break
        return state

    def _from_masked(self, empty: State, best: State, information: Floats) -> State:
        """Start from the 2, 4, 8, ... most informative units, if they near the greedy pace."""
        heaviest, starts = _least(-information, best.size), []
        pace = (empty.margin - best.margin) / max(best.size, 1)
        for count in 2 ** np.arange(1, max(best.size, 1).bit_length()):
            state = self.assess(empty.toggled(heaviest[:count]))
            gain, one_by_one = empty.margin - state.margin, empty.effects[heaviest[:count]].sum()
            if gain > pace * count / 2 and (best.size <= _MANY or gain > _MASKED * one_by_one):
                starts.append((gain / count, state))
        starts.sort(key=lambda start: -start[0])
        chosen = starts if best.size <= _MANY else starts[:1]
        return min([best, *(self.shrunk(self.grown(state)) for _, state in chosen)], key=_rank)

    def beam(self, empty: State, depth: int, width: int) -> State | None:
        """Keep the most promising subsets of each size, and return the first that works."""
        states = [empty]
        for _ in range(depth):
            children: dict[bytes, tuple[float, Flags]] = {}
            for state in states:
                for unit in state.best_outside(width):
                    removed = state.toggled(unit[None])
                    children[removed.tobytes()] = state.margin - state.effects[unit], removed
            promising = sorted(children.values(), key=lambda child: child[0])[:width]
            states = []
            for _, removed in promising:
                state = self.assess(removed)
                if state.margin < 0:
                    return self.shrunk(state)
                if state.margin < np.inf:
                    states.append(state)
        return None


def _rank(state: State) -> tuple[bool, float]:
    return (False, state.size) if state.margin < 0 else (True, state.margin)
