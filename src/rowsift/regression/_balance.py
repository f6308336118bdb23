"""Making forces balance, so that they are a feasible dual point."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.regression._problem import Problem
from rowsift.rows import Block


@dataclass(frozen=True)
class Balance:
    """Forces on some rows that, with those of all others, equal the penalty's gradient at ``coef``.

    ``hidden`` bounds what the imbalance that is left could hide from a duality gap. That bound
    presumes that the optimum is near, and is infinite if the imbalance is too large for that.
    """

    forces: Floats
    coef: Floats
    hidden: float


def balance(
    problem: Problem,
    block: Block,
    *,
    outside: Floats,
    forces: Floats,
    bounds: tuple[Floats, Floats],
    stiffness: Floats,
    coef: Floats,
    t: Floats,
    objective: float,
) -> Balance:
    """Adjust a block's forces, within their bounds and in proportion to their stiffness.

    ``outside`` is the summed force of all other rows. The block is weighted to stand for the
    table, and t holds its arguments of the loss near the optimum.
    """
    penalty = problem.penalty
    # An imbalance e hides e @ (the way to the optimum). That way moves the predictions by less
    # than the size of t, and costs less penalty than the whole objective.
    size, whitener = dnrm2(np.sqrt(block.weights) * t), problem.basis.whitener
    if penalty and 0 < (ratio := size * size / (4 * objective + 1e-300)) < 1e200:
        whitener = Cholesky(problem.basis.gram + ratio * penalty.matrix).whitener()
    best = Balance(forces, coef, np.inf)
    for _ in range(8):
        bounded = np.minimum(np.maximum(forces, bounds[0]), bounds[1])
        imbalance = outside + block.rmatvec(bounded) - penalty.gradient(coef)
        hidden = float(dnrm2(imbalance @ whitener) * size)
        if hidden < best.hidden:
            best = Balance(bounded, coef, hidden)
        if not hidden > 0.01 * problem.tol * abs(objective) or hidden > 1e3 * best.hidden:
            break
        # Rows that have hit a bound can give no more; the others share the rest.
        stiffness = np.where(bounded == forces, stiffness, 0.0)
        hessian = block.gram(stiffness)
        step = Cholesky(hessian + penalty.matrix if penalty else hessian).solve(imbalance)
        forces, coef = bounded - stiffness * block.matvec(step), coef + step
    near = best.hidden <= max(problem.tol, 1e-6) * abs(objective)
    return best if near else Balance(best.forces, best.coef, np.inf)
