"""The duality gap of a smooth convex loss.

At any coefficients the rows' slopes would be a dual point, if only their forces balanced. A
sample of the rows takes up the imbalance, so the bound costs no pass over the table, and only
those rows add to the gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses._base import SmoothLoss
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.rows import Block
from rowsift.sampling import Sample
from rowsift.solvers._model import Minimum


def survey_block(
    loss: SmoothLoss, block: Block, coef: Floats
) -> tuple[Floats, float, float, Floats]:
    """Return a block's t, its loss, the rounding error of that, and its summed forces."""
    t = loss._argument(block, coef)
    with np.errstate(over="ignore", invalid="ignore"):
        values, slopes = loss._on(block)._value_and_derivative(t)
        forces = loss._oriented(block, block.weights * slopes)
        total = float(block.weights @ values)
        return t, total, rounding_error(block, forces), block.rmatvec(forces)


@dataclass(frozen=True)
class Survey:
    """What one pass found at some coefficients.

    Attributes
    ----------
    coef, objective, rounding
    pull : ndarray
        The summed forces of all rows, and any linear term.
    descent : ndarray
        Minus the objective's gradient.
    sample : Sample
    """

    coef: Floats
    objective: float
    rounding: float
    pull: Floats
    descent: Floats
    sample: Sample

    @classmethod
    def of(
        cls,
        problem: Problem,
        coef: Floats,
        totals: tuple[float, float, Floats],
        linear: Floats | None,
        sample: Sample,
    ) -> Survey:
        objective, rounding, pull = totals
        objective += problem.penalty.value(coef)
        if linear is not None:
            objective, pull = objective - float(linear @ coef), pull + linear
        descent = pull - problem.penalty.gradient(coef)
        return cls(coef, objective, rounding, pull, descent, sample)

    @property
    def overflowed(self) -> bool:
        return not (np.isfinite(self.objective) and np.isfinite(self.pull).all())


def certify(problem: Problem, loss: SmoothLoss, survey: Survey, minimum: Minimum) -> Solution:
    """Bound the gap at the surveyed coefficients, from the forces of their model's minimum."""
    sample, chances, weighted = survey.sample.block, survey.sample.chances, survey.sample.weighted
    penalty, own = problem.penalty, loss._on(sample)
    t = own._argument(sample, survey.coef)
    values, before = own._value_and_derivative(t)
    wanted = own._oriented(sample, minimum.forces) / sample.weights
    wanted += before * (1 - 1 / chances)
    stiffness, dual_coef = minimum.stiffness / chances, minimum.coef
    for _ in range(8):
        slopes = np.clip(wanted, *own._slope_range)
        change = own._oriented(sample, sample.weights * (slopes - before))
        imbalance = survey.pull + sample.rmatvec(change) - penalty.gradient(dual_coef)
        hidden = problem.imbalance_cost(imbalance, weighted, t, survey.objective)
        if hidden <= 1e-3 * problem.tol * abs(survey.objective) + survey.rounding:
            break
        # Rows that have hit the end of their range can give no more; the others share the rest.
        stiffness = np.where(slopes == wanted, stiffness, 0.0)
        hessian = sample.gram(sample.weights * stiffness)
        step = Cholesky(hessian + penalty.matrix if penalty else hessian).solve(imbalance)
        wanted = slopes - stiffness * own._oriented(sample, sample.matvec(step))
        dual_coef = dual_coef + step
    else:
        hidden = hidden if hidden <= problem.tol * abs(survey.objective) else np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.maximum(values + own._conjugate(slopes) - slopes * t, 0.0)
        excess = float(sample.weights @ gaps) + penalty.value(dual_coef - survey.coef) + hidden
    found = problem.solution(loss, survey.coef, survey.objective, excess, survey.rounding)
    return replace(found, patch=(sample.index, own._oriented(sample, sample.weights * slopes)))
