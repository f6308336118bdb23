"""Minimising over many rows in memory: smooth the kink first, then solve the rows next to it.

An interior-point step costs a Gram matrix of all rows, and a solve takes twenty. Here conjugate
gradients on a smoothed loss come within a few rows a column of the optimum, at two products a
step. Those rows are then solved, and all others enter as a linear term. With many columns even
they are too many, and the same is done once more with less smoothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.jit import FLOAT, OUT_VECTOR, VECTOR, kernel
from rowsift.linalg import Cholesky
from rowsift.regression._problem import Problem
from rowsift.regression.methods._kinked._resolution import (
    COARSE,
    FEWEST_COLUMNS,
    Resolution,
    resolution_for,
)
from rowsift.regression.methods._kinked._rows import Stacked, on_threads
from rowsift.rows import Block
from rowsift.solvers import Minimum, Model, interior_point

_MOST_WORKING = 0.6  # Of the rows; a larger working set saves too little.
_OWN_RANKS = 8  # The rows of a rare level that should be in the working set.
_RANKED_ROWS = 100  # Within a window, among the evenly spaced rows that place it.
_STEPS_PER_HESSIAN = 5
_TABLE_SHARE = 0.25  # Of the preconditioner, so that a level with no row in the window has some.
_ROUGH = 0.5  # After a step of this share of the window, the rest is within a sample's error.
_REFRESH = 1e-4  # Residuals are computed anew whenever the window has shrunk by this.
_FLAT = 0.1  # A line search ends at this share of its first slope,
_LONGER, _MAX_TRIALS = 4.0, 10  # and looks further by this factor, this many times.


@kernel(VECTOR, VECTOR, FLOAT, VECTOR, FLOAT, VECTOR, VECTOR, OUT_VECTOR)
def _smoothed_duals(
    residual: Floats,
    moved: Floats,
    length: float,
    per_scale: Floats,
    window: float,
    low: Floats,
    high: Floats,
    duals: Floats,
) -> float:
    """Write the slopes after a step, with each kink spread over a window. Return their gain."""
    gain, per_window = 0.0, 0.5 / window
    for i in range(len(duals)):
        share = 0.5 + (residual[i] - length * moved[i]) * per_scale[i] * per_window
        share = share if share > 0.0 else 0.0
        dual = duals[i] = low[i] + (high[i] - low[i]) * (share if share < 1.0 else 1.0)
        gain += dual * moved[i]
    return gain


@dataclass(frozen=True)
class Approach:
    """Coefficients near a minimum, their residuals, and how far those may yet move."""

    coef: Floats
    residual: Floats
    spread: float


@dataclass(frozen=True)
class TallModel:
    """Minimise ``sum(max(low r, high r)) + penalty - linear_term @ coef``.

    Attributes
    ----------
    problem : Problem
    resolution : Resolution
    rows : Block or Stacked
        Weighted to stand for the problem's table.
    low, high : ndarray
    norms : ndarray
        See `Problem.norms`.
    linear_term : ndarray
    n_kept : int
        This many last rows are in every working set.
    """

    problem: Problem
    resolution: Resolution
    rows: Block | Stacked
    low: Floats
    high: Floats
    norms: Floats
    linear_term: Floats
    n_kept: int = 0

    def approach(
        self, coef: Floats, good_enough: Callable[[Floats], bool] | None = None
    ) -> Approach | None:
        """Come near the minimum by preconditioned conjugate gradients, or give up.

        ``good_enough`` gets the residuals once they are roughly right, and may end the descent.
        """
        rows, penalty = on_threads(self.rows), self.problem.penalty
        duals = np.empty(rows.n_rows)
        residual, fresh_window = rows.y - rows.matvec(coef), 0.0
        direction = last_descent = np.zeros(len(coef))
        smoothed, settled = self.resolution.smoothed, self.resolution.settled
        last_gain, stride = np.inf, self._stride(smoothed)
        for number in range(self.resolution.max_steps):
            window = self._window(residual, smoothed)
            if window < _REFRESH * fresh_window:
                residual, fresh_window = rows.y - rows.matvec(coef), 0.0
                window = self._window(residual, smoothed)
            if not 0 < window < np.inf:
                return None
            fresh_window = max(fresh_window, window)
            if number % _STEPS_PER_HESSIAN == 0:
                system, last_gain = self._preconditioner(residual), np.inf
            self._duals(residual, residual, 0.0, window, duals)
            outer = self.linear_term - penalty.gradient(coef) if penalty else self.linear_term
            descent = rows.rmatvec(duals) + outer
            step = system.solve(descent)
            # Polak and Ribière's rule, which restarts by itself when the window has changed.
            memory = max(float(step @ (descent - last_descent)) / last_gain, 0.0)
            direction = step + memory * direction
            direction = direction if direction @ descent > 0 else step
            last_descent, last_gain = descent, float(step @ descent)
            if not last_gain > 0:
                break
            moved = rows.matvec(direction)
            length = self._search(residual, moved, window, direction, descent, outer, duals)
            if length is None:
                return None
            moved *= length
            coef, residual = coef + length * direction, np.subtract(residual, moved, out=residual)
            move = np.abs(moved[::stride] * self._per_scale[::stride]).mean() / window
            if move < settled or (move < _ROUGH and good_enough and good_enough(residual)):
                break
        else:
            return None
        return Approach(coef, residual, window)

    def finish(self, near: Approach, rtol: float) -> Minimum | None:
        """Solve working sets until no other row changes sides, or give up when they grow large."""
        rows, low, high = self.rows, self.low, self.high
        above, per_column = near.residual > 0, self.resolution.working
        working = np.zeros(rows.n_rows, bool)
        working[rows.n_rows - self.n_kept :] = True
        while True:
            working[self._nearest(near.residual, per_column)[0]] = True
            positions = np.flatnonzero(working)
            if len(positions) > _MOST_WORKING * rows.n_rows:
                return None
            duals = np.where(above, high, low)
            duals[positions] = 0.0
            # The model is in the step from here, which keeps tiny residuals exact.
            linear_term = self.linear_term + rows.rmatvec(duals)
            linear_term -= self.problem.penalty.gradient(near.coef)
            block = rows.take(positions).replace(y=near.residual[positions])
            model = Model(block, self.problem.penalty, np.zeros(len(near.coef)), linear_term)
            found = self._solve(model, positions, rtol, near.spread)
            residual = near.residual - rows.matvec(found.coef)
            crossed = np.flatnonzero(((residual > 0) != above) & ~working)
            excess = (high[crossed] - low[crossed]) @ np.abs(residual[crossed])
            negligible = rtol * near.spread * float((high[positions] - low[positions]).sum())
            if excess <= negligible and self._is_bounded(model, found, negligible / rtol):
                weights = np.zeros(rows.n_rows)
                duals[positions], weights[positions] = found.duals, found.working_weights
                return Minimum(near.coef + found.coef, duals, weights)
            if len(crossed) < len(positions):  # More would only show that the step overshot.
                working[crossed] = True
            per_column *= 2

    def _solve(self, model: Model, positions: Integers, rtol: float, spread: float) -> Minimum:
        """Minimise over a working set, by way of a smaller one if that pays."""
        block, low, high = model.block, self.low[positions], self.high[positions]
        finer = resolution_for(block, self.problem.rank)
        if finer and finer.working < self.resolution.working:
            assert model.linear_term is not None
            terms = self.norms[positions], model.linear_term, self.n_kept
            inner = TallModel(self.problem, finer, block, low, high, *terms)
            if (near := inner.approach(model.start)) and (found := inner.finish(near, rtol)):
                return found
        return interior_point(model, low, high, rtol, spread=spread)

    def _is_bounded(self, model: Model, found: Minimum, scale: float) -> bool:
        """Tell whether a minimum is the model's own, and not where its linear term was cut off."""
        assert model.linear_term is not None
        left = model.block.rmatvec(found.duals) + model.linear_term
        left -= model.penalty.gradient(found.coef)
        return bool(abs(left @ found.coef) <= _FLAT * scale)

    @cached_property
    def _per_scale(self) -> Floats:
        """The reciprocal of how far each row's prediction is uncertain, beside a typical row's.

        All other rows move it by the root of its leverage, and its own slope by the leverage.
        """
        problem = self.problem
        relative = self.norms * (problem.basis.total_weight / problem.rank)
        own = relative * self.rows.weights
        own *= _OWN_RANKS / COARSE.working * problem.rows.n_rows / problem.basis.total_weight
        own += np.sqrt(relative, out=relative)
        # A lasso's rows hold their coefficients at zero, which a wide window would undo.
        own[len(own) - self.n_kept :] = relative[len(own) - self.n_kept :] / 2
        return np.reciprocal(np.maximum(own, 1e-100, out=own), out=own)

    def _count(self, per_column: float) -> int:
        return int(per_column * max(self.problem.rank, FEWEST_COLUMNS))

    def _stride(self, per_column: float) -> int:
        return max(self._count(per_column) // _RANKED_ROWS, 1) | 1  # Odd, for paired rows.

    def _window(self, residual: Floats, per_column: float) -> float:
        """Return the scaled distance from the kink within which about that many rows lie."""
        stride = self._stride(per_column)
        distances = np.abs(residual[::stride] * self._per_scale[::stride])
        place = min(self._count(per_column) // stride, len(distances) - 1)
        distances.partition(place)
        return float(distances[place])

    def _nearest(self, residual: Floats, per_column: float) -> tuple[Integers, float]:
        window = self._window(residual, per_column)
        return np.flatnonzero(np.abs(residual * self._per_scale) <= window), window

    def _duals(
        self, residual: Floats, moved: Floats, length: float, window: float, out: Floats
    ) -> float:
        scales = self._per_scale, window
        return _smoothed_duals(residual, moved, length, *scales, self.low, self.high, out)

    def _preconditioner(self, residual: Floats) -> Cholesky:
        """Factor the Hessian of a more widely smoothed loss."""
        problem = self.problem
        near, window = self._nearest(residual, self.resolution.hessian)
        curvatures = (self.high[near] - self.low[near]) * self._per_scale[near] / (2 * window)
        density = float(curvatures @ self.norms[near]) / problem.rank
        hessian = self.rows.take(near).gram_on_threads((1 - _TABLE_SHARE) * curvatures)
        hessian = hessian + _TABLE_SHARE * density * problem.basis.gram
        return Cholesky(hessian + problem.penalty.matrix if problem.penalty else hessian)

    def _search(
        self,
        residual: Floats,
        moved: Floats,
        window: float,
        direction: Floats,
        descent: Floats,
        outer: Floats,
        scratch: Floats,
    ) -> float | None:
        """Return about the best length of a step, or None if the descent does not end."""
        penalty, first = self.problem.penalty, float(descent @ direction)
        linear, quadratic = float(outer @ direction), 2 * penalty.value(direction) if penalty else 0
        short, short_slope, long, long_slope, length = 0.0, first, np.inf, 0.0, 1.0
        for _ in range(_MAX_TRIALS):
            slope = self._duals(residual, moved, length, window, scratch)
            slope += linear - length * quadratic
            if abs(slope) <= _FLAT * first:
                return length
            if slope > 0:
                short, short_slope = length, slope
            else:
                long, long_slope = length, slope
            if long == np.inf:
                length *= first / max(first - slope, first / _LONGER)
            else:
                share = short_slope / (short_slope - long_slope)
                length = short + min(max(share, _FLAT), 1 - _FLAT) * (long - short)
        return short if short > 0 and long < np.inf else None
