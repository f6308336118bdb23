"""L-BFGS from many starts at once, so that one pass over the rows serves them all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from rowsift._typing import Floats, Integers

#: Maps positions, one a row, and their runs' labels to values and gradients.
Objective: TypeAlias = Callable[[Floats, Integers], tuple[Floats, Floats]]

_MEMORY = 12  # Pairs of steps and gradient changes that each run keeps.
_FIRST_STEP, _LONGEST_STEP = 0.2, 0.7  # Positions are of order 1.
_BACKTRACK = 0.4  # What a failed step is multiplied by.
_LEAST_COSINE = 1e-3  # Between a step and its change of gradient; below, the pair is not kept.
_NEGLIGIBLE_GAIN = 1e-3  # Of the best value.
_PATIENCE = 6  # Steps; enough for a run to recover from a few failed ones.


@dataclass
class BatchedLBFGS:
    """Independent runs that maximise ``sign * objective``, each field with one entry a run.

    There is no line search: a step that fails costs one evaluation like any other, is shortened,
    and still updates the curvature. That also copes with the kinks of a loss like ℓ1.
    """

    position: Floats
    sign: Floats
    label: Integers  # Tells the objective which run asks.
    value: Floats
    gradient: Floats
    steps: Floats
    changes: Floats  # Of the gradient, over those steps.
    inverse_curvature: Floats
    step_scale: Floats

    @classmethod
    def start(cls, positions: Floats, signs: Floats, labels: Integers) -> BatchedLBFGS:
        count, width = positions.shape
        history = np.zeros((2, count, _MEMORY, width))
        value, *scales = np.zeros((3, count))
        return cls(positions, signs, labels, value, np.zeros((count, width)), *history, *scales)

    def best(self, count: int) -> BatchedLBFGS:
        """Keep the runs with the highest values, but a quarter of the places for each sign."""
        order = np.argsort(-self.value, kind="stable")
        reserved = [order[self.sign[order] == sign][: count // 4] for sign in (-1, 1)]
        first = np.isin(order, np.concatenate(reserved))
        chosen = np.concatenate([order[first], order[~first]])[:count]
        return BatchedLBFGS(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def _evaluate(self, objective: Objective, positions: Floats) -> tuple[Floats, Floats]:
        values, gradients = objective(positions, self.label)
        return self.sign * values, self.sign[:, None] * gradients

    def _direction(self) -> Floats:
        products = np.vecdot(self.steps, self.changes)
        inverses = (products > 0) / np.where(products > 0, products, 1.0)
        direction, shares = self.gradient.copy(), np.empty(products.shape)
        for age in range(_MEMORY):
            shares[:, age] = inverses[:, age] * np.vecdot(self.steps[:, age], direction)
            direction -= shares[:, age, None] * self.changes[:, age]
        direction *= self.inverse_curvature[:, None]
        for age in reversed(range(_MEMORY)):
            back = inverses[:, age] * np.vecdot(self.changes[:, age], direction)
            direction += (shares[:, age] - back)[:, None] * self.steps[:, age]
        lengths = np.maximum(np.linalg.norm(direction, axis=1), _LONGEST_STEP)
        return direction * (self.step_scale * _LONGEST_STEP / lengths)[:, None]

    def _step(self, objective: Objective) -> None:
        step = self._direction()
        value, gradient = self._evaluate(objective, self.position + step)
        change = self.gradient - gradient
        products, squares = np.vecdot(step, change), np.vecdot(change, change)
        curved = products > _LEAST_COSINE * np.sqrt(squares * np.vecdot(step, step)) + 1e-14
        for history, newest in ((self.steps, step), (self.changes, change)):
            history[curved] = np.concatenate([newest[curved, None], history[curved, :-1]], axis=1)
        better = value > self.value + 1e-12
        measured = products / np.maximum(squares, 1e-200)
        self.inverse_curvature = np.where(curved, measured, self.inverse_curvature * (1 + better))
        self.step_scale = np.minimum(np.where(better, 2, _BACKTRACK) * self.step_scale, 1.0)
        self.position[better] += step[better]
        self.value[better], self.gradient[better] = value[better], gradient[better]

    def restart(self, objective: Objective) -> None:
        """Evaluate an objective that is new to the runs. What they know of curvature is kept."""
        self.value, self.gradient = self._evaluate(objective, self.position)
        first = _FIRST_STEP / np.maximum(np.linalg.norm(self.gradient, axis=1), 1e-100)
        known = self.inverse_curvature
        self.inverse_curvature = np.where(known > 0, np.maximum(known, first / 10), first)
        self.step_scale[:] = 1.0

    def run(self, objective: Objective, max_steps: int, patience: int = _PATIENCE) -> None:
        """Step until the gain of every run over ``patience`` steps is negligible."""
        past = [self.value.copy()]
        for _ in range(max_steps):
            self._step(objective)
            past.append(self.value.copy())
            enough = _NEGLIGIBLE_GAIN * np.abs(self.value).max()
            if len(past) > patience and np.max(past[-1] - past[-1 - patience]) <= enough:
                break
