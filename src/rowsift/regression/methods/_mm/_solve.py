"""From the search on a sample to the MM-estimate of all rows."""

from dataclasses import replace

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses import Loss
from rowsift.messages import Message
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._local import descend_from
from rowsift.regression.methods._mm._scale import Estimate, ScaleEquation
from rowsift.regression.methods._mm._starts import starts
from rowsift.rows import Block
from rowsift.sampling import Sample
from rowsift.solvers import median_abs

_SAMPLE_SIZE = 4000  # The sample then has a share of bad rows within 2 points of the table's.
# More rows for each column, so that outliers are seldom the majority of a category by chance; or
# at least the fewer, where the sample would have too many entries.
_ROWS_PER_COLUMN, _LEAST_PER_COLUMN, _MOST_ENTRIES = 100, 20, 10_000_000
_SAMPLE_STEPS = 200
_SAMPLE_RTOL, _RTOL = 1e-5, 1e-8  # Of the scale, which moves the coefficients by far less.
_PASS_SHARE = 0.4  # Of the passes that are left, for each descent of the scale on all rows.
_ZERO_SCALE = 1e-11  # Of a typical response.
_LEAST_SCALE = 1e-150  # Its square does not underflow.


def solve_mm(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Descend on a bounded loss from the S-estimate, whose scale sets any missing threshold.

    The start is not used, since the optimum that is reached would depend on it.
    """
    size = _sample_size(problem)
    if is_whole := problem.rows.n_rows <= 2 * size:
        sample = Sample(problem.whole, np.ones(problem.whole.n_rows))
    else:
        sample = problem.pilot(size)
    found = _s_estimate(problem, sample, is_whole)
    if loss.lacks_threshold:
        if problem.penalty and found.scale <= 2 * _floor(problem, sample.block, found.coef):
            raise InputError(
                Message(
                    "Half of the rows or more lie exactly on a plane, so their scale is 0, and any "
                    "penalty would make outliers of them all. Pass {$alpha=0}."
                )
            )
        loss = loss.with_threshold(loss.threshold * found.scale)
    solution = descend_from(problem, loss, found.coef)
    return replace(solution, converged=solution.converged and found.converged)


def _sample_size(problem: Problem) -> float:
    rank, basis = problem.rank, problem.basis
    width = rank - len(basis.gram.counts) + 1 if basis.has_levels else rank
    affordable = max(_MOST_ENTRIES / width, _LEAST_PER_COLUMN * rank)
    return _SAMPLE_SIZE + min(_ROWS_PER_COLUMN * rank, affordable)


def _s_estimate(problem: Problem, sample: Sample, is_whole: bool) -> Estimate:
    """Polish the best starts on the sample, and those that stay apart on all rows."""
    block = sample.weighted
    # The fit takes a degree of freedom for each coefficient, and can pass through as many rows.
    n_observations = _n_observations(problem, sample.block.weights, is_whole)
    share = max(n_observations - problem.rank, 0.5) / n_observations / 2

    def floor(coef: Floats) -> float:
        return _floor(problem, block, coef)

    equation = ScaleEquation(lambda function: function(block), share * block.weights.sum(), floor)
    rtol = _RTOL if is_whole else _SAMPLE_RTOL
    rough = starts(block, problem.rows.schema.intercept, share, problem.rng)
    polished = [equation.descend(one, rtol, _SAMPLE_STEPS) for one in rough]
    best, *others = sorted(polished, key=lambda one: one.scale)
    if is_whole:
        return best
    equation = ScaleEquation(problem.rows.reduce, share * problem.basis.total_weight, floor)
    rivals = [one.coef for one in others if one.scale > best.scale * (1 + 10 * rtol)]
    while True:
        allowed = int(_PASS_SHARE * (problem.max_passes - problem.rows.counter.n_passes))
        best = equation.descend(best, _RTOL, allowed)
        if not (rivals := rivals and equation.improves_on(best.scale, rivals)):
            return best
        best = Estimate(rivals.pop(0), best.scale)


def _n_observations(problem: Problem, weights: Floats, is_whole: bool) -> float:
    """Count the rows, or the repeated rows if these weights are whole multiples of some unit."""
    for unit in 1.0, weights.min():
        counts = weights / unit
        if counts.max() < 1e9 and np.allclose(counts, np.rint(counts), rtol=1e-13, atol=0):
            return problem.basis.total_weight / unit
    return len(weights) if is_whole else problem.n_weighted_rows


def _floor(problem: Problem, block: Block, coef: Floats) -> float:
    """Return the scale that stands for 0: that of the rounding error in the rows that fit."""
    typical = median_abs(block.y[block.y != 0])
    return max(2 * problem.resolution(coef), _ZERO_SCALE * typical, _LEAST_SCALE)
