"""The lasso of a quadratic, by an active-set method.

Coordinate descent picks the signs, and a Newton step on the nonzero coefficients then lands on
their optimum however correlated they are, as in the feature-sign search of Lee, Battle, Raina and
Ng (2007). Unpenalised directions are eliminated first.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.jit import FLOAT, MATRIX, OUT_VECTOR, kernel
from rowsift.linalg import Cholesky

# Shares of their own curvature that are added, so that dependent directions have a finite step.
_PENALISED_DAMPING, _FREE_DAMPING = 1e-13, 1e-10
_AT_THE_LIMIT = 1 + 64 * EPSILON  # The twin of a selected column is, and must not enter by noise.
_LEAST_GROWTH = 32  # Of the working set; smaller systems cost only Python's overhead.
_MAX_ROUNDS = 200  # A guard against cycling by rounding error; ordinary problems need a few.


class Point(NamedTuple):
    """Coefficients in a basis, and the penalised coefficients that they stand for."""

    coef: Floats
    penalised: Floats

    def toward(self, other: Point, length: float) -> Point:
        """Return a point on the line to another. At length 1 it keeps that one's zeros."""
        return Point(*(a + length * (b - a) for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class LassoSpace:
    """Where the penalised coefficients lie in a basis, whose first columns may be levels.

    Attributes
    ----------
    columns : ndarray
        For each penalised coefficient, a column: what it adds to the basis's coefficients after
        the levels, less its part along the free directions.
    free : ndarray
        The other directions that are not penalised, as columns. The levels are not, either.
    n_levels : int
    """

    columns: Floats
    free: Floats
    n_levels: int

    def correlations(self, descent: Floats) -> Floats:
        """Turn a negative gradient in the basis into that of the penalised coefficients."""
        return descent[self.n_levels :] @ self.columns


class ElasticNet(NamedTuple):
    """The penalty ``lasso * |x|₁ + alpha / 2 * |x|²``."""

    lasso: float
    alpha: float

    def value(self, x: Floats) -> float:
        return float(self.lasso * np.abs(x).sum() + self.alpha / 2 * (x @ x))

    def change(self, x: Floats, other: Floats) -> float:
        """Return ``value(other) - value(x)``, without losing a small difference."""
        ridge = self.alpha / 2 * ((other - x) @ (other + x))
        return float(self.lasso * (np.abs(other) - np.abs(x)).sum() + ridge)


class Quadratic:
    """A Hessian in the basis, prepared for any number of gradients and penalties."""

    def __init__(self, hessian: Any, space: LassoSpace) -> None:
        self.space = space
        if space.n_levels:
            counts = hessian.counts
            self._counts = np.where(counts > 0, counts, _FREE_DAMPING * counts.mean())
            self._means = hessian.cross / self._counts[:, None]
            hessian = hessian.corner - hessian.cross.T @ self._means
        images, self._free_images = hessian @ space.columns, hessian @ space.free
        self._damping = _PENALISED_DAMPING * np.abs(np.einsum("ij,ij->j", space.columns, images))
        self._free = _factored(space.free.T @ self._free_images)
        self._compensation = self._free.solve(space.free.T @ images)
        self._images = images - self._free_images @ self._compensation

    def minimise(self, descent: Floats, start: Point, penalty: ElasticNet) -> tuple[Point, float]:
        """Minimise ``step @ hessian @ step / 2 - descent @ step`` plus the penalty.

        Return where the step ends, and how much it gains.
        """
        space = self.space
        level_step, free_step, rest, gain = self._eliminated(descent)
        correlations = rest @ space.columns
        x, left = self._penalised_optimum(correlations, start.penalised, penalty)
        moved = x - start.penalised
        gain += float((correlations + left) @ moved) / 2 - penalty.change(start.penalised, x)
        step = space.columns @ moved + space.free @ (free_step - self._compensation @ moved)
        if space.n_levels:
            step = np.concatenate([level_step - self._means @ step, step])
        return Point(start.coef + step, x), max(gain, 0.0)

    def curvatures(self) -> Floats:
        """Return that of each penalised coefficient, when the unpenalised ones follow it."""
        return np.maximum(np.einsum("ij,ij->j", self.space.columns, self._images), 0.0)

    def correlations(self, descent: Floats) -> Floats:
        """Return those that are left after the best step in the unpenalised directions."""
        return self._eliminated(descent)[2] @ self.space.columns

    def free_gain(self, descent: Floats) -> float:
        """Return what a step in the unpenalised directions alone would gain."""
        return self._eliminated(descent)[3]

    def _eliminated(self, descent: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return the best unpenalised steps, the descent that they leave, and their gain."""
        of_levels, rest = descent[: self.space.n_levels], descent[self.space.n_levels :]
        level_step = of_levels
        if self.space.n_levels:
            level_step, rest = of_levels / self._counts, rest - of_levels @ self._means
        on_free = rest @ self.space.free
        free_step = self._free.solve(on_free)
        gain = float(level_step @ of_levels + free_step @ on_free) / 2
        return level_step, free_step, rest - self._free_images @ free_step, gain

    def _penalised_optimum(
        self, correlations: Floats, start: Floats, penalty: ElasticNet
    ) -> tuple[Floats, Floats]:
        """Solve on a working set until no other column would enter. Return its correlations too."""
        columns, x, left = self.space.columns, start.copy(), correlations
        working = x != 0
        for number in range(_MAX_ROUNDS):
            excess = np.where(working, 0.0, np.abs(left) - _AT_THE_LIMIT * penalty.lasso)
            entering = np.flatnonzero(excess > 0)
            if number and not len(entering):
                break
            most = max(np.count_nonzero(x), _LEAST_GROWTH)
            working[entering[np.argsort(-excess[entering])[:most]]] = True
            chosen = np.flatnonzero(working)
            gram = columns[:, chosen].T @ self._images[:, chosen]
            gram.flat[:: len(chosen) + 1] += penalty.alpha + self._damping[chosen]
            descent = left[chosen] - penalty.alpha * x[chosen]
            x[chosen] = _active_set(gram, descent, x[chosen], penalty.lasso)
            left = correlations - (self._images @ (x - start)) @ columns
        return x, left


def _factored(matrix: Floats) -> Cholesky:
    """Factor a matrix, with damping if it is singular, as when a fold has all rows of a level."""
    system, least = Cholesky(matrix), _FREE_DAMPING * np.abs(matrix.diagonal())
    pivots = np.diagonal(system.whitener()) ** -2.0
    return system if (pivots >= least).all() else Cholesky(matrix + np.diag(least))


def _active_set(gram: Floats, descent: Floats, x: Floats, lasso: float) -> Floats:
    """Minimise a quadratic plus ``lasso * |x|₁``, from an x where it has this negative gradient."""
    for _ in range(_MAX_ROUNDS):
        _coordinate_sweep(gram, lasso, x, descent)
        while len(active := np.flatnonzero(x)):
            old, system = x[active], gram[active][:, active]
            reduced = descent[active] - lasso * np.sign(old)
            new, arrived = _within_orthant(old, Cholesky(system).solve(reduced), system, reduced)
            descent -= (new - old) @ gram[active]
            x[active] = new
            if arrived:
                break
        can_enter = (x == 0) & (gram.diagonal() > 0)
        if not (np.abs(descent[can_enter]) > _AT_THE_LIMIT * lasso).any():
            break
    return x


def _within_orthant(x: Floats, step: Floats, gram: Floats, descent: Floats) -> tuple[Floats, bool]:
    """Take as much of a step as changes no sign, and tell whether that was all of it."""
    end = x + step
    crossing = np.flatnonzero(np.sign(end) == -np.sign(x))
    if not len(crossing):
        return end, True
    lengths = -x[crossing] / step[crossing]
    stopped = x + lengths.min() * step
    stopped[crossing[lengths == lengths.min()]] = 0.0
    end[crossing] = 0.0  # This often gains more, and saves a factorisation for each of them.
    gains = [(at - x) @ (descent - gram @ (at - x) / 2) for at in (stopped, end)]
    return (end if gains[1] > gains[0] else stopped), False


@kernel(MATRIX, FLOAT, OUT_VECTOR, OUT_VECTOR)
def _coordinate_sweep(gram: Floats, lasso: float, x: Floats, descent: Floats) -> None:
    """Move each coefficient in turn to its optimum, and keep ``descent`` up to date."""
    for j in range(len(x)):
        unpenalised = descent[j] + gram[j, j] * x[j]
        new = 0.0
        if gram[j, j] > 0 and abs(unpenalised) > _AT_THE_LIMIT * lasso:
            new = (unpenalised - np.sign(unpenalised) * lasso) / gram[j, j]
        if new != x[j]:
            for k in range(len(x)):
                descent[k] -= (new - x[j]) * gram[j, k]
            x[j] = new
