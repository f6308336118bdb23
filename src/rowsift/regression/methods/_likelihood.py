"""Fits of the logistic loss and of the deviances."""

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._refinement import Refiner, rough_fit, sample_size, solve_block
from rowsift.regression.methods._separation import may_separate, require_overlap


def solve_likelihood(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a smooth loss that is not one of the residual, or raise `SeparationError`."""
    size = sample_size(problem)
    pilot = None if size is None else problem.pilot(size / 2)
    block = problem.whole if pilot is None else pilot.weighted
    fitted = require_overlap(problem, loss, block) if may_separate(problem, loss) else None
    if size is None or pilot is None:
        return solve_block(problem, loss, block, start if fitted is None else fitted)
    if fitted is None:
        fitted = rough_fit(problem, loss, block, start)
    return Refiner(problem, pilot, size).run(loss, fitted)
