"""Lasso fits of the squared loss, whose Hessian is known: the Gram matrix, and one more pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rowsift.losses import Loss
from rowsift.regression._problem import Solution
from rowsift.regression.methods._lasso._certificate import penalty_gap
from rowsift.regression.methods._lasso._coordinates import Coordinates
from rowsift.regression.methods._lasso._surveys import Target, survey
from rowsift.solvers import Point, Quadratic

_MAX_REFINEMENTS = 6  # Each regains the digits that the Gram matrix has; one is the rule.


def solve_squared_targets(
    coordinates: Coordinates, loss: Loss, targets: Sequence[Target]
) -> list[tuple[Solution, Point]]:
    """Minimise for each target. Within a fold, each starts from the one before."""
    problem, origin = coordinates.problem, coordinates.origin
    leaders = list({target.fold: target for target in targets}.values())
    grams: tuple[Any, ...] = (problem.basis.gram,)
    if any(target.folds for target in leaders):
        grams = problem.rows.reduce(
            lambda block: tuple(block.gram(one.training(block).weights) for one in leaders)
        )
    at_origin, _ = survey(problem.rows, loss, leaders, [origin] * len(leaders))
    hessians = {one.fold: 2 * gram for one, gram in zip(leaders, grams, strict=True)}
    quadratics = {fold: Quadratic(hessian, coordinates.space) for fold, hessian in hessians.items()}
    latest = {
        one.fold: (origin, found.descent) for one, found in zip(leaders, at_origin, strict=True)
    }
    points = []
    for penalty, _, fold in targets:
        start, descent = latest[fold]
        points.append(quadratics[fold].minimise(descent, start, penalty)[0])
        latest[fold] = points[-1], descent - hessians[fold] @ (points[-1].coef - start.coef)

    for _ in range(_MAX_REFINEMENTS):
        surveys, solutions, points = survey(problem.rows, loss, targets, points)[0], [], []
        for (penalty, _, fold), found in zip(targets, surveys, strict=True):
            quadratic, point = quadratics[fold], found.point
            points.append(quadratic.minimise(found.descent, point, penalty)[0])
            step = points[-1].coef - point.coef
            change, dual_norm = hessians[fold] @ step, 2 * np.sqrt(found.objective)
            excess = float(step @ change) / 2
            excess += penalty_gap(
                coordinates, quadratic, penalty, found, found.descent - change, dual_norm
            )
            solution = problem.solution(loss, point.coef, found.objective, excess, found.rounding)
            solutions.append((solution, point))
        if all(solution.converged for solution, _ in solutions):
            break
    return solutions
