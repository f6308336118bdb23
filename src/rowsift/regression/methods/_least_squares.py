"""Least squares: the normal equations in a well-conditioned basis, refined once."""

import numpy as np

from rowsift.linalg import Cholesky
from rowsift.losses import Lp
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.duality import survey_block

_MAX_REFINEMENTS = 3  # Each gains ten digits in a whitened basis, so one is nearly always enough.


def solve_least_squares(problem: Problem, loss: Lp) -> Solution:
    """Minimise the sum of squares as accurately as a QR factorisation would, in two passes."""
    penalty, coef = problem.penalty, np.zeros(problem.rank)
    gram = problem.basis.gram
    half_hessian = Cholesky(gram + penalty.matrix / 2 if penalty else gram)
    for refinements in range(1 + _MAX_REFINEMENTS):
        total, rounding, negative_gradient = problem.rows.reduce(
            lambda block, at=coef: survey_block(loss, block, at)[1:]  # type: ignore[misc]
        )
        descent = negative_gradient - penalty.gradient(coef)
        step = half_hessian.solve(descent) / 2
        # For a quadratic, the Newton decrement is exactly the distance to the optimum.
        with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses such a fit.
            excess = max(float(step @ descent) / 2, 0.0)
            objective = max(total + penalty.value(coef) - excess, 0.0)
        coef = coef + step
        found = problem.solution(loss, coef, objective, excess, rounding)
        if refinements and found.converged:
            break
    return found
