"""One pass at some coefficients: the objective, its gradient, and a sample of the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, rounding_error
from rowsift.rows import Block, new_seed
from rowsift.sampling import Sample

#: Gives the rows of a block their inclusion probabilities, from their arguments of the loss.
Rates = Callable[[Block, Floats], Floats]


def survey_block(loss: Loss, block: Block, coef: Floats) -> tuple[Floats, float, float, Floats]:
    """Return a block's t, its loss, the rounding error of that, and ``A.T @ duals``."""
    t, total, dual_size, dual_sum = loss._sweep(block, coef)
    return t, total, rounding_error(dual_size), dual_sum


@dataclass(frozen=True)
class Survey:
    """What one pass found at some coefficients.

    Attributes
    ----------
    coef, objective, rounding
    dual_sum : ndarray
        ``A.T @ duals`` over all rows, plus any linear term.
    descent : ndarray
        Minus the objective's gradient.
    sample : Sample
        It may have no rows.
    t : ndarray
        The sample's arguments of the loss, as the pass saw them. Computed again, they could
        differ in their last bits, and at a sharp bend give other duals than are in ``dual_sum``.
    """

    coef: Floats
    objective: float
    rounding: float
    dual_sum: Floats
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
        objective, rounding, dual_sum = totals
        objective += problem.penalty.value(coef)
        if linear is not None:
            objective, dual_sum = objective - float(linear @ coef), dual_sum + linear
        descent = dual_sum - problem.penalty.gradient(coef)
        return cls(coef, objective, rounding, dual_sum, descent, sample, t)

    @property
    def overflowed(self) -> bool:
        return not (np.isfinite(self.objective) and np.isfinite(self.dual_sum).all())


def survey_keeping(
    problem: Problem, loss: Loss, coef: Floats, sample: Sample, linear: Floats | None = None
) -> Survey:
    """Make a pass that keeps a sample."""
    index = sample.block.index

    def survey(block: Block) -> tuple[tuple, list[Floats]]:
        t, *totals = survey_block(loss, block, coef)
        return tuple(totals), [t[block.locate(index)[1]]]

    with np.errstate(over="ignore", invalid="ignore"):
        totals, ts = problem.rows.reduce(survey)
    return Survey.of(problem, coef, totals, linear, sample, np.concatenate(ts))


def survey_drawing(
    problem: Problem, loss: Loss, coef: Floats, rates: Rates, linear: Floats | None = None
) -> Survey:
    """Make a pass that draws a new sample."""
    seed = new_seed(problem.rng)

    def survey(block: Block) -> tuple[tuple, list[Sample], list[Floats]]:
        t, *totals = survey_block(loss, block, coef)
        with np.errstate(over="ignore", invalid="ignore"):
            sample = Sample.of(block, rates(block, t), seed)
        return tuple(totals), [sample], [t[sample.block.index - block.start]]

    with np.errstate(over="ignore", invalid="ignore"):
        totals, samples, ts = problem.rows.reduce(survey)
    return Survey.of(problem, coef, totals, linear, Sample.joined(samples), np.concatenate(ts))
