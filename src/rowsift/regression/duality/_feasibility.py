"""Making duals balance, so that they are a feasible dual point."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.rows import Block


@dataclass(frozen=True)
class Balance:
    """Forces on some rows that, with those of all others, equal the penalty's gradient at ``coef``.

    ``hidden`` bounds what the imbalance that is left could hide from a duality gap. That bound
    presumes that the optimum is near, and is infinite if the imbalance is too large for that.
    """

    duals: Floats
    coef: Floats
    hidden: float


def balance(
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
) -> Balance:
    """Adjust a block's duals, within their bounds and in proportion to their working_weights.

    ``outside`` is the summed force of all other rows. The block is weighted to stand for the
    table, and t holds its arguments of the loss near the optimum.
    """
    penalty = problem.penalty
    best = Balance(duals, coef, np.inf)
    for _ in range(8):
        bounded = np.minimum(np.maximum(duals, bounds[0]), bounds[1])
        imbalance = outside + block.rmatvec(bounded) - penalty.gradient(coef)
        label_forces = bounded if loss.classifies else None
        hidden = _hidden(problem, block, imbalance, t, objective, label_forces)
        if hidden < best.hidden:
            best = Balance(bounded, coef, hidden)
        if not hidden > 0.01 * problem.tol * abs(objective) or hidden > 1e3 * best.hidden:
            break
        # Rows that have hit a bound can give no more; the others share the rest.
        working_weights = np.where(bounded == duals, working_weights, 0.0)
        hessian = block.gram(working_weights)
        step = Cholesky(hessian + penalty.matrix if penalty else hessian).solve(imbalance)
        duals, coef = bounded - working_weights * block.matvec(step), coef + step
    near = best.hidden <= max(problem.tol, 1e-6) * abs(objective)
    return best if near else Balance(best.duals, best.coef, np.inf)


def _hidden(
    problem: Problem,
    block: Block,
    imbalance: Floats,
    t: Floats,
    objective: float,
    label_forces: Floats | None,
) -> float:
    """Bound ``imbalance @ (the way to the optimum)``, which is what a gap leaves out.

    That way is presumed to move the predictions by less than the size of t, and it costs less
    penalty than the whole objective. A classifier's rows count by their duals, since a row on
    its right side can move any distance for nothing.
    """
    gram, whitener = problem.basis.gram, problem.basis.whitener
    if label_forces is None:
        size = dnrm2(np.sqrt(block.weights) * t)
    else:
        weights = np.abs(label_forces)
        size = dnrm2(np.sqrt(weights) * (1 + np.abs(t)))
        gram = block.gram(weights * (weights > 1e-9 * weights.mean()))
    if problem.penalty and 0 < (ratio := size * size / (4 * objective + 1e-300)) < 1e200:
        gram = gram + ratio * problem.penalty.matrix
    if gram is not problem.basis.gram:
        whitener = Cholesky(gram).whitener()
    return float(dnrm2(imbalance @ whitener) * size)
