"""Climbing from many starts at once, so that one pass over the rows serves them all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from rowsift._typing import Floats, Integers

#: Maps positions, one a row, to values and their gradients.
Landscape: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]

_MEMORY = 12
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.7


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("...j,...j->...", left, right)


@dataclass
class Climbers:
    """Independent runs of L-BFGS, each field with one entry a run. Positions are of order 1.

    There is no line search: a step that fails costs one evaluation like any other, is shortened,
    and still teaches curvature. That also copes with the kinks of a loss like ℓ1.
    """

    position: Floats
    sense: Floats  # +1 to maximise the landscape, -1 to minimise it.
    height: Floats
    slope: Floats
    moves: Floats
    bends: Floats
    stride: Floats
    caution: Floats

    @classmethod
    def start(cls, positions: Floats, senses: Floats) -> Climbers:
        count, width = positions.shape
        history = np.zeros((count, _MEMORY, width))
        height, stride, caution = np.zeros((3, count))
        slope = np.zeros((count, width))
        return cls(positions, senses, height, slope, history, history.copy(), stride, caution)

    def select(self, chosen: Integers) -> Climbers:
        return Climbers(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def best(self, count: int) -> Climbers:
        """Keep the highest runs, but a quarter of the places for each sense."""
        order = np.argsort(-self.height, kind="stable")
        reserved = [order[self.sense[order] == sense][: count // 4] for sense in (-1, 1)]
        first = np.isin(order, np.concatenate(reserved))
        return self.select(np.concatenate([order[first], order[~first]])[:count])

    def _look(self, landscape: Landscape, positions: Floats) -> tuple[Floats, Floats]:
        values, gradients = landscape(positions)
        return self.sense * values, self.sense[:, None] * gradients

    def survey(self, landscape: Landscape) -> None:
        """Evaluate a landscape that is new to the runs. What they know of curvature is kept."""
        self.height, self.slope = self._look(landscape, self.position)
        first = _FIRST_STEP / np.maximum(np.linalg.norm(self.slope, axis=1), 1e-100)
        self.stride = np.where(self.stride > 0, np.maximum(self.stride, 0.1 * first), first)
        self.caution[:] = 1.0

    def _direction(self) -> Floats:
        products = _dots(self.moves, self.bends)
        inverses = (products > 0) / np.where(products > 0, products, 1.0)
        direction, shares = self.slope.copy(), np.empty(products.shape)
        for age in range(_MEMORY):
            shares[:, age] = inverses[:, age] * _dots(self.moves[:, age], direction)
            direction -= shares[:, age, None] * self.bends[:, age]
        direction *= self.stride[:, None]
        for age in reversed(range(_MEMORY)):
            back = inverses[:, age] * _dots(self.bends[:, age], direction)
            direction += (shares[:, age] - back)[:, None] * self.moves[:, age]
        lengths = np.maximum(np.linalg.norm(direction, axis=1), _LONGEST_STEP)
        return direction * (self.caution * _LONGEST_STEP / lengths)[:, None]

    def step(self, landscape: Landscape) -> None:
        """Evaluate the landscape once, and move each run that finds higher ground."""
        move = self._direction()
        height, slope = self._look(landscape, self.position + move)
        bend = self.slope - slope
        products, squares = _dots(move, bend), _dots(bend, bend)
        curved = products > 1e-3 * np.sqrt(squares * _dots(move, move)) + 1e-14
        for history, newest in ((self.moves, move), (self.bends, bend)):
            history[curved] = np.concatenate([newest[curved, None], history[curved, :-1]], axis=1)
        higher = height > self.height + 1e-12
        measured = products / np.maximum(squares, 1e-200)
        self.stride = np.where(curved, measured, self.stride * np.where(higher, 2.0, 1.0))
        self.caution = np.where(higher, np.minimum(2 * self.caution, 1.0), 0.4 * self.caution)
        self.position[higher] += move[higher]
        self.height[higher], self.slope[higher] = height[higher], slope[higher]

    def climb(self, landscape: Landscape, max_steps: int, patience: int = 6) -> None:
        """Step until no run has gained a thousandth of the best height in ``patience`` steps."""
        past = [self.height.copy()]
        for _ in range(max_steps):
            self.step(landscape)
            past.append(self.height.copy())
            if len(past) > patience:
                gain = np.max(past[-1] - past[-1 - patience])
                if gain <= 1e-3 * np.abs(self.height).max():
                    break
