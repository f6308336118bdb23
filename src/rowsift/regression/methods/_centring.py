"""Fits of a response that is huge beside its residuals, as timestamps and meter readings are.

Each residual then carries the rounding error of its prediction, which limits both the fit and its
gap. So the first fit's predictions are subtracted from the response, and the rest is fitted.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.regression._problem import Problem, Solution
from rowsift.rows import Block

# Rounding moves a gap by about 4 ε |prediction / residual|, which must stay under a tenth of tol.
_ROUNDING_PER_TOL = 40 * EPSILON
_ORDINARY = 1e-3  # However small tol is, centring gains little where residuals are of this share.
_EXACT = 1e-12  # Residuals of this share of the predictions' spread are rounding error.
_DIGITS = 16  # The bits in each of the leading parts of the coefficients.


def with_centred_response(
    problem: Problem, found: Solution, solve: Callable[[Problem, Floats], Solution]
) -> Solution:
    """Return a solution or, if its predictions dwarf its residuals, ``solve`` about them."""
    if not (loss := found.loss).of_residual:
        return found
    size = problem.prediction_size(found.coef)
    share = min(_ROUNDING_PER_TOL / problem.tol, _ORDINARY)
    if problem.penalty.lasso and not found.converged:  # A weak lasso's gap magnifies rounding.
        share = _ORDINARY
    if not found.objective < problem.loss_of_noise(loss, share * size):
        return found
    original = _unpenalised_part(problem, found)
    centre = problem.basis.from_original(original)
    spread = problem.prediction_size(found.coef - centre)
    exact = min(problem.last_place(found.coef), _EXACT * spread)
    if found.objective <= problem.loss_of_noise(loss, exact):
        return found
    if not (problem.penalty or problem.penalty.lasso):
        centre, original = found.coef, problem.to_original @ found.coef
    elif problem.prediction_size(centre) <= spread:  # The rest would change the penalty.
        return found
    parts, noise = _by_digits(problem, centre, size), problem.resolution(found.coef)

    def residuals(block: Block) -> Floats:
        y = block.y
        for part in parts:
            y = y - block.matvec(part)
        return y

    remembered = problem.rows.remember(residuals)
    centred = problem.with_response(remembered)
    rest = solve(centred, found.coef - centre)
    if not rest.converged and found.objective <= problem.loss_of_noise(loss, noise):
        return found  # What was left to fit was rounding error.
    original = original + centred.coefficients(rest)
    return replace(rest, coef=centre + rest.coef, original=original, duals=None)


def _unpenalised_part(problem: Problem, found: Solution) -> Floats:
    """Return a fit's absorbed effects, with the intercept that gives them its mean prediction."""
    basis, first = problem.basis, np.zeros(len(problem.penalised))
    first[0] = problem.rows.schema.intercept
    effects = np.where(problem.penalised, 0.0, problem.coefficients(found)) * (1 - first)
    rest = basis.gram @ (found.coef - basis.from_original(effects))
    return effects + first * (basis.from_original(first) @ rest) / basis.total_weight


def _by_digits(problem: Problem, coef: Floats, size: float) -> list[Floats]:
    """Split coefficients into a sum of parts, of which the first holds only the huge terms.

    Subtracted in turn, they keep small terms from being rounded to the last place of large ones.
    """
    columns = np.sqrt(problem.basis.gram.diagonal() / problem.basis.total_weight)
    parts, grid = [], np.ldexp(1.0, np.frexp(size / columns)[1])
    for _ in range(2):
        grid = np.ldexp(grid, -_DIGITS)
        parts.append(np.rint(coef / grid) * grid)
        coef = coef - parts[-1]
    return [*parts, coef]
