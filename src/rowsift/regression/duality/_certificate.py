"""The duality gap of a smooth convex loss.

At any coefficients the rows' slopes would be a dual point, if only their duals balanced. A
sample of the rows takes up the imbalance, so the bound costs no pass over the table, and only
those rows add to the gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import SmoothLoss
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.regression.duality._feasibility import balance
from rowsift.rows import Block
from rowsift.sampling import Sample
from rowsift.solvers import Minimum


def survey_block(
    loss: SmoothLoss, block: Block, coef: Floats
) -> tuple[Floats, float, float, Floats]:
    """Return a block's t, its loss, the rounding error of that, and its summed duals."""
    t, total, dual_size, pull = loss._sweep(block, coef)
    return t, total, rounding_error(dual_size), pull


@dataclass(frozen=True)
class Survey:
    """What one pass found at some coefficients.

    Attributes
    ----------
    coef, objective, rounding
    pull : ndarray
        The summed duals of all rows, and any linear term.
    descent : ndarray
        Minus the objective's gradient.
    sample : Sample
    t : ndarray
        The sample's arguments of the loss, as the pass saw them. Computed again, they could
        differ in their last bits, and at a sharp bend give other duals than are in ``pull``.
    """

    coef: Floats
    objective: float
    rounding: float
    pull: Floats
    descent: Floats
    sample: Sample
    t: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        coef: Floats,
        totals: tuple[float, float, Floats],
        linear: Floats | None,
        sample: Sample,
        t: Floats,
    ) -> Survey:
        objective, rounding, pull = totals
        objective += problem.penalty.value(coef)
        if linear is not None:
            objective, pull = objective - float(linear @ coef), pull + linear
        descent = pull - problem.penalty.gradient(coef)
        return cls(coef, objective, rounding, pull, descent, sample, t)

    @property
    def overflowed(self) -> bool:
        return not (np.isfinite(self.objective) and np.isfinite(self.pull).all())


def certify(problem: Problem, loss: SmoothLoss, survey: Survey, minimum: Minimum) -> Solution:
    """Bound the gap at the surveyed coefficients, from the duals of their model's minimum."""
    sample, probabilities, weighted = (
        survey.sample.block,
        survey.sample.probabilities,
        survey.sample.weighted,
    )
    penalty, own, t = problem.penalty, loss._on(sample), survey.t
    values, before = own._value_and_derivative(t)
    held = own._oriented(sample, sample.weights * before)
    if loss.classifies and (np.abs(minimum.duals) < 0.5 * np.abs(held) / probabilities).any():
        # A huge row is still sliding down the tail, and its force may drown all the others.
        return problem.solution(loss, survey.coef, survey.objective, np.inf, survey.rounding)
    ends = [own._oriented(sample, sample.weights * end) for end in own._slope_range]
    dual = balance(
        problem,
        loss,
        weighted,
        outside=survey.pull - sample.rmatvec(held),
        duals=held + (minimum.duals - held / probabilities),
        bounds=(np.minimum(*ends), np.maximum(*ends)),
        working_weights=minimum.working_weights,
        coef=minimum.coef,
        t=t,
        objective=survey.objective,
    )
    slopes = own._oriented(sample, dual.duals) / sample.weights
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.maximum(values + own._conjugate(slopes) - slopes * t, 0.0)
        excess = float(sample.weights @ gaps) + penalty.value(dual.coef - survey.coef)
    excess += dual.hidden
    found = problem.solution(loss, survey.coef, survey.objective, excess, survey.rounding)
    coef, patched, patch = survey.coef, sample.index, dual.duals

    def duals(block: Block) -> Floats:
        own_slopes = loss._on(block)._derivative(loss._argument(block, coef))
        values = loss._oriented(block, block.weights * own_slopes)
        stretch, positions = block.locate(patched)
        values[positions] = patch[stretch]
        return values

    return replace(found, duals=duals)
