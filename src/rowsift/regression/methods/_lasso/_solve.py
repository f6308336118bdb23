"""Choosing the lasso method for a loss, and finding the penalty at which a path begins."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.losses import Loss, SmoothLoss
from rowsift.regression._problem import Problem, Solution, _cached
from rowsift.regression.methods._centring import with_centred_response
from rowsift.regression.methods._huber_scale import fixed_point, table_threshold, threshold_of
from rowsift.regression.methods._lasso._coordinates import PROHIBITIVE, Coordinates
from rowsift.regression.methods._lasso._kinked import KinkedLasso
from rowsift.regression.methods._lasso._smooth import solve_smooth_targets
from rowsift.regression.methods._lasso._squares import solve_squared_targets
from rowsift.regression.methods._lasso._surveys import Target, survey
from rowsift.rows import Block
from rowsift.solvers import ElasticNet, Point, Quadratic, median_abs

_BATCH_BYTES = 256 << 20  # Of the Hessians and the samples' vectors of fits that share passes.
_SAMPLE_VECTOR = 160  # Times the rank: about the length of those vectors, with their copies.
_SETTLED = 1e-7  # The relative change below which an estimated threshold is final.
_THRESHOLD_SAMPLE = 5000  # Rows, for a first threshold.
_TIE = 1e-8  # Of the mean loss: a smaller residual is at the kink.
_JUST_BELOW = 1 - 1e-3  # Of a path's first penalty: some coefficient must be nonzero there.
_MAX_HALVINGS = 30  # Of a penalty, before no column is taken to matter at all.


def solve_lasso(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a convex loss with the problem's lasso and ridge penalties. No start is needed."""
    target = Target(ElasticNet(problem.penalty.lasso, problem.penalty.alpha))
    if loss.lacks_threshold:
        return with_own_threshold(Coordinates(problem), loss, target)
    return Lasso(Coordinates(problem), loss, _passes_left(problem)).solve([target])[0]


def _passes_left(problem: Problem) -> int:
    return problem.max_passes - problem.rows.counter.n_passes


class Lasso:
    """The lasso fits of one table and one loss.

    Attributes
    ----------
    allowance : int
        The passes that each batch of fits may make.
    """

    def __init__(self, coordinates: Coordinates, loss: Loss, allowance: int) -> None:
        self.coordinates, self.problem, self.loss = coordinates, coordinates.problem, loss
        self.allowance = allowance

    @cached_property
    def _kinked(self) -> KinkedLasso:
        return KinkedLasso(self.coordinates, self.loss)

    def solve(self, targets: Sequence[Target]) -> list[Solution]:
        """Fit targets that list the same falling penalties for each fold in turn."""
        return [
            self.coordinates.completed(found, at.penalised) for found, at in self._fits(targets)
        ]

    def centred(self, target: Target, found: Solution) -> Solution:
        """Return a target's solution, found again if a huge response kept it from converging."""

        def solve(rest: Problem, _: Floats) -> Solution:
            coordinates = copy.copy(self.coordinates)
            coordinates.problem = rest
            return Lasso(coordinates, self.loss, self.allowance).solve([target])[0]

        return found if found.converged else with_centred_response(self.problem, found, solve)

    def _fits(self, targets: Sequence[Target]) -> list[tuple[Solution, Point]]:
        problem, coordinates = self.problem, self.coordinates
        width = problem.rank - coordinates.n_levels
        each = 8 * (width * len(coordinates.penalised) + (width + _SAMPLE_VECTOR) * problem.rank)
        size = 1 if self.loss.piecewise_linear else max(_BATCH_BYTES // each, 1)
        size, fits = len(targets) if self.loss.quadratic else size, list[tuple[Solution, Point]]()
        for first in range(0, len(targets), size):
            batch = targets[first : first + size]
            problem.max_passes = problem.rows.counter.n_passes + self.allowance
            if self.loss.quadratic:
                fits += solve_squared_targets(coordinates, self.loss, batch)
            elif self.loss.piecewise_linear:
                fits.append(self._kinked.solve(batch[0]))
            else:
                same_fold = first and targets[first - 1].fold == batch[0].fold
                start = fits[-1][1] if same_fold else None
                fits += solve_smooth_targets(coordinates, cast(SmoothLoss, self.loss), batch, start)
        return fits

    @_cached
    def _empty(self) -> tuple[Solution, Point]:
        return self._fits([Target(ElasticNet(PROHIBITIVE, 0.0))])[0]

    def or_empty(self, found: Solution) -> Solution:
        """Return the fit without penalised columns instead, if this one's bound certifies it."""
        empty, point = self._empty
        excess = max(empty.objective - found.objective, 0.0) + found.gap * found.objective
        if not excess <= self.problem.tol * empty.objective:
            return found
        gap = excess / empty.objective if excess else 0.0
        return self.coordinates.completed(replace(empty, gap=gap, converged=True), point.penalised)

    def first_penalty(self) -> float:
        """Return the least penalty that makes every penalised coefficient zero."""
        problem, space, (empty, point) = self.problem, self.coordinates.space, self._empty
        if self.loss.piecewise_linear:
            return self._first_with_ties()
        found = survey(problem.rows, self.loss, [Target(ElasticNet(0.0, 0.0))], [point])[0][0]
        if empty.objective <= found.rounding:
            return 0.0
        correlations = Quadratic(problem.basis.gram, space).correlations(found.descent)
        return float(np.abs(correlations).max(initial=0.0))

    def _first_with_ties(self) -> float:
        """Rows at the kink may take any duals, so the correlations are not unique.

        Spread evenly, those duals give the answer unless many rows tie. Otherwise it is the most
        that any coefficients gain per unit of their norm, by the method of Dinkelbach (1967).
        """
        problem, loss, (empty, point) = self.problem, self.loss, self._empty
        tie = _TIE * empty.objective / problem.basis.total_weight + problem.resolution(point.coef)

        def sums(block: Block) -> tuple:
            residual = block.y - block.linear_predictor(point.coef)
            tied, (low, high) = np.abs(residual) <= tie, loss._kink(block) or (0.0, 0.0)
            duals = np.where(tied, (low + high) / 2, np.where(residual > 0, high, low))
            return block.rmatvec(duals), block.gram(block.weights * (tied + _TIE))

        descent, of_ties = problem.rows.reduce(sums)
        correlations = Quadratic(of_ties, self.coordinates.space).correlations(descent)
        even = float(np.abs(correlations).max(initial=0.0))
        if not even or not empty.objective:
            return 0.0
        penalty = self._gain_per_norm(even)
        if not penalty and self._gain_per_norm(_JUST_BELOW * even):
            return even
        trials = (self._gain_per_norm(even / 2**k) for k in range(1, _MAX_HALVINGS))
        penalty = penalty or next(filter(None, trials), 0.0)
        while penalty and (higher := self._gain_per_norm(penalty)):
            penalty = higher
        return penalty

    def _gain_per_norm(self, penalty: float) -> float:
        """Return the loss that a penalty's fit saves, over its norm; 0 if it is no better."""
        (found, point), empty = self._fits([Target(ElasticNet(penalty, 0.0))])[0], self._empty[0]
        gain, norm = empty.objective - found.objective, float(np.abs(point.penalised).sum())
        return penalty + gain / norm if norm and gain > 100 * EPSILON * empty.objective else 0.0


def with_own_threshold(coordinates: Coordinates, loss: Loss, target: Target) -> Solution:
    """Find coefficients and a threshold that each imply the other, as without a lasso."""
    problem = coordinates.problem
    allowance = _passes_left(problem)
    large = problem.sampling_pays(_THRESHOLD_SAMPLE)
    sample = problem.pilot(_THRESHOLD_SAMPLE).weighted if large else problem.whole
    floor = 64 * EPSILON * (median_abs(sample.y[sample.y != 0]) or 1.0)
    centred = sample.replace(y=sample.y - np.median(sample.y))
    first = threshold_of(centred, np.zeros(problem.rank)) or float(np.abs(centred.y).mean())
    fits: list[tuple[Solution, Point]] = []

    def implied(threshold: float) -> float:
        problem.max_passes = problem.rows.counter.n_passes + allowance
        own, start = loss.with_threshold(max(threshold, floor)), fits[-1][1] if fits else None
        fits.extend(solve_smooth_targets(coordinates, cast(SmoothLoss, own), [target], start))
        found, point = fits[-1]
        following = table_threshold(problem, point.coef, own.threshold, 0.5)
        # A fit's residuals are known only to about the root of its gap; a smaller change is noise.
        noise = np.sqrt(min(found.gap, problem.tol)) * threshold
        return threshold if abs(following - threshold) <= noise else following

    threshold, settled = fixed_point(implied, first, _SETTLED, floor, lambda: False)
    if threshold <= floor:
        implied(floor)
    found, point = fits[-1]
    found = replace(found, converged=found.converged and settled)
    return coordinates.completed(found, point.penalised)
