"""The duality gap of a smooth convex loss.

At any coefficients the rows' slopes would be a dual point, if only they summed to the penalty's
gradient. A sample of the rows makes up the difference, so the bound costs no pass over the table,
and only those rows add to the gap.
"""

from dataclasses import replace

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.duality._feasibility import make_feasible
from rowsift.regression.duality._survey import Survey
from rowsift.rows import Block
from rowsift.solvers import Minimum, still_receding


def certify(
    problem: Problem, loss: Loss, survey: Survey, minimum: Minimum, hessian: Cholesky | None = None
) -> Solution:
    """Bound the gap at the surveyed coefficients, from the duals of their model's minimum.

    A likelihood's ``hessian`` at the minimum's working weights saves forming one.
    """
    sample, probabilities = survey.sample.block, survey.sample.probabilities
    penalty, own, t = problem.penalty, loss._on(sample), survey.t
    held = own._oriented(sample, sample.weights * own._derivative(t))
    rounding = survey.rounding
    if not loss.of_residual:  # All that is left of a saturated model's loss.
        rounding += minimum.working_weights.sum() * (problem.resolution(survey.coef) + EPSILON) ** 2
    if still_receding(loss.recession(sample.y), held / probabilities, minimum.duals):
        return problem.solution(loss, survey.coef, survey.objective, np.inf, survey.rounding)
    ends = [own._oriented(sample, sample.weights * end) for end in own._slope_range]
    dual = make_feasible(
        problem,
        loss,
        survey.sample.weighted,
        outside=survey.dual_sum - sample.rmatvec(held),
        duals=held + (minimum.duals - held / probabilities),
        bounds=(np.minimum(*ends), np.maximum(*ends)),
        working_weights=minimum.working_weights,
        coef=minimum.coef,
        t=t,
        objective=survey.objective,
        hessian=hessian,
    )
    slopes = own._oriented(sample, dual.duals) / sample.weights
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = own._fenchel_gap(t, np.clip(slopes, *own._slope_range))
        excess = float(sample.weights @ gaps) + penalty.value(dual.coef - survey.coef)
    excess += dual.allowance
    found = problem.solution(loss, survey.coef, survey.objective, excess, rounding)
    coef, patched, patch = survey.coef, sample.index, dual.duals

    def duals(block: Block) -> Floats:
        own_slopes = loss._on(block)._derivative(loss._argument(block, coef))
        values = loss._oriented(block, block.weights * own_slopes)
        stretch, positions = block.locate(patched)
        values[positions] = patch[stretch]
        return values

    return replace(found, duals=duals)
