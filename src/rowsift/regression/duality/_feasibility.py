"""Adjusting dual variables until they are feasible."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.rows import Block

_MAX_ROUNDS = 8  # Each frees the others of the rows that have reached a bound.
_ENOUGH = 0.01  # An allowance of this share of the tolerance needs no more work.
_DIVERGING = 1e3  # A round that multiplies the allowance by this ends the attempt.
_NEAR = 1e-6  # Up to this share of the objective, an allowance shows that the optimum is near.
_WEIGHTLESS = 1e-9  # A dual of this share of the mean is a row's that has stopped mattering.


@dataclass(frozen=True)
class DualPoint:
    """Duals of some rows that, with those of all others, give the penalty's gradient at ``coef``.

    ``allowance`` bounds what the infeasibility that is left could hide from a duality gap. That
    bound presumes that the optimum is near, and is infinite if too much is left for that.
    """

    duals: Floats
    coef: Floats
    allowance: float


def make_feasible(
    problem: Problem,
    loss: Loss,
    block: Block,
    *,
    outside: Floats,
    duals: Floats,
    bounds: tuple[Floats, Floats],
    working_weights: Floats,
    coef: Floats,
    t: Floats,
    objective: float,
    hessian: Cholesky | None = None,
) -> DualPoint:
    """Adjust a block's duals, within their bounds and in proportion to their working weights.

    ``outside`` is ``A.T @ duals`` over all other rows. The block is weighted to stand for the
    table, and t holds its arguments of the loss near the optimum. A likelihood's
    ``hessian``, from the working weights and the penalty, saves forming one.
    """
    penalty = problem.penalty
    if hessian is None and not (loss.of_residual or loss.of_margin):
        hessian = _factored(problem, block, working_weights)
    best = DualPoint(duals, coef, np.inf)
    for _ in range(_MAX_ROUNDS):
        bounded = np.minimum(np.maximum(duals, bounds[0]), bounds[1])
        residual = outside + block.rmatvec(bounded) - penalty.gradient(coef)
        if hessian is None:
            allowance = _allowance(problem, loss, block, residual, bounded, t, objective)
        else:  # A longer way to the optimum would gain more than the whole objective.
            allowance = 2 * np.sqrt(abs(residual @ hessian.solve(residual))) * abs(objective) ** 0.5
        if allowance < best.allowance:
            best = DualPoint(bounded, coef, allowance)
        enough = _ENOUGH * problem.tol * abs(objective)
        if not allowance > enough or allowance > _DIVERGING * best.allowance:
            break
        # Rows that have hit a bound can give no more; the others share the rest.
        working_weights = np.where(bounded == duals, working_weights, 0.0)
        step = _factored(problem, block, working_weights).solve(residual)
        duals, coef = bounded - working_weights * block.matvec(step), coef + step
    near = best.allowance <= max(problem.tol, _NEAR) * abs(objective)
    return best if near else DualPoint(best.duals, best.coef, np.inf)


def _factored(problem: Problem, block: Block, working_weights: Floats) -> Cholesky:
    weighted = np.flatnonzero(working_weights)
    if 2 * len(weighted) < block.n_rows:  # Then a copy costs less than the rows that add nothing.
        block, working_weights = block.take(weighted), working_weights[weighted]
    hessian = block.gram_on_threads(working_weights)
    return Cholesky(hessian + problem.penalty.matrix if problem.penalty else hessian)


def _allowance(
    problem: Problem,
    loss: Loss,
    block: Block,
    residual: Floats,
    duals: Floats,
    t: Floats,
    objective: float,
) -> float:
    """Bound ``residual @ (the way to the optimum)``, which is what a gap leaves out.

    That way is presumed to move the predictions by less than the size of t, and it costs less
    penalty than the whole objective. A classifier's rows count by their duals, since a row on
    its right side can move any distance for nothing.
    """
    if loss.of_margin:
        weights = np.abs(duals)
        gram = block.gram_on_threads(weights * (weights > _WEIGHTLESS * weights.mean()))
        distance = dnrm2(np.sqrt(weights) * (1 + np.abs(t)))
    else:
        gram, distance = problem.basis.gram, dnrm2(np.sqrt(block.weights) * t)
    if problem.penalty and 0 < (ratio := distance * distance / (4 * objective + 1e-300)) < 1e200:
        gram = gram + ratio * problem.penalty.matrix
    whitener = problem.basis.whitener if gram is problem.basis.gram else Cholesky(gram).whitener()
    return float(dnrm2(residual @ whitener) * distance)
