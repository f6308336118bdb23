"""Choosing the method for a loss: the entry for callers that already hold a row source.

::

    rows, labels = with_response_for(loss, rows)
    problem = Problem(whiten(rows), rng)
    solution = solve(problem, loss)  # Its coef are for blocks of problem.rows.
"""

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses import Hinge, Huber, Logistic, Loss, Lp, Quantile, Relu, SmoothLoss, Tukey
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._huber_scale import solve_with_own_scale
from rowsift.regression.methods._least_squares import solve_least_squares
from rowsift.regression.methods._local import solve_local
from rowsift.regression.methods._refinement import (
    Refiner,
    rough_fit,
    sample_size,
    solve_block,
    solve_smooth,
)
from rowsift.regression.methods._screening import solve_kinked
from rowsift.regression.methods._separation import require_overlap


def require_fittable(loss: Loss) -> None:
    """Refuse a loss that serves only for coresets."""
    if isinstance(loss, Relu):
        raise InputError(
            "The relu loss is for coresets only: its optimum is trivially zero, at zero "
            "coefficients. Fit 'hinge' or 'logistic' instead."
        )
    if isinstance(loss, Lp) and loss.p < 1:
        raise InputError(
            f"{loss} is not convex and is for coresets only. Fit p ≥ 1, or 'huber:δ,{loss.p:g}' "
            "for a local optimum with the same tails."
        )
    if not isinstance(loss, Lp | Quantile | Huber | Tukey | Logistic | Hinge):
        raise InputError(
            "A loss of your own is for coresets only. Fit a built-in loss, or hand a coreset and "
            "its weights to a general optimiser."
        )


def solve(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise any loss that `require_fittable` accepts. A ``start`` is only a hint."""
    if problem.rank == 0:
        return _without_columns(problem, loss)
    if loss.classifies:
        return _solve_classifier(problem, loss)
    if isinstance(loss, Tukey) or (isinstance(loss, Huber) and loss.p < 1):
        return solve_local(problem, loss)
    if isinstance(loss, Huber) and loss.delta is None:
        return solve_with_own_scale(problem, loss.p)
    if isinstance(loss, Lp) and loss.p == 2:
        return solve_least_squares(problem, loss)
    if isinstance(loss, SmoothLoss) and loss.growth != (1, 1):
        return solve_smooth(problem, loss, start)
    return solve_kinked(problem, loss, start)


def _solve_classifier(problem: Problem, loss: Loss) -> Solution:
    size = sample_size(problem)
    if isinstance(loss, Hinge) and problem.penalty:
        return solve_kinked(problem, loss)
    pilot = None if size is None else problem.pilot(size / 2)
    block = problem.whole if pilot is None else pilot.weighted
    start = None if problem.penalty else require_overlap(problem, block)
    if not isinstance(loss, Logistic):
        return solve_kinked(problem, loss)
    if size is None or pilot is None:
        return solve_block(problem, loss, block, start)
    if start is None:
        start = rough_fit(problem, loss, block, None)
    return Refiner(problem, pilot, size).run(loss, start)


def _without_columns(problem: Problem, loss: Loss) -> Solution:
    coef = np.empty(0)
    if isinstance(loss, Huber) and loss.delta is None:
        raise InputError("X is zero everywhere and there is no intercept: there is nothing to fit.")
    return Solution(coef, problem.objective(loss, coef), 0.0, True, loss)
