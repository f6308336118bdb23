"""Fits of smooth convex losses: a quick method where one applies, and a sure one behind it."""

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._quasi_newton import from_afar, is_wide, quasi_newton
from rowsift.regression.methods._refinement import (
    Refiner,
    rough_fit,
    sample_size,
    solve_block,
    solve_smooth,
)
from rowsift.regression.methods._separation import may_separate, overlapping_fit, require_overlap


def solve_residual(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a convex loss of the residual."""
    quick = loss.smooth and is_wide(problem) and sample_size(problem) is None
    return (quick and from_afar(problem, loss, start)) or solve_smooth(problem, loss, start)


def solve_likelihood(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a smooth loss that is not one of the residual, or raise `SeparationError`."""
    size = sample_size(problem)
    if is_wide(problem):
        found = from_afar(problem, loss, start)
    else:
        found = None if size is None else _from_plain_sample(problem, loss, size)
    if found is not None:
        return found
    pilot = None if size is None else problem.pilot(size / 2)
    block = problem.whole if pilot is None else pilot.weighted
    fitted = require_overlap(problem, loss, block) if may_separate(problem, loss) else None
    if size is None or pilot is None:
        return solve_block(problem, loss, block, start if fitted is None else fitted)
    if fitted is None:
        fitted = rough_fit(problem, loss, block, start)
    found = quasi_newton(problem, loss, block, fitted, is_near=True)
    return found or Refiner(problem, pilot, size).run(loss, fitted)


def _from_plain_sample(problem: Problem, loss: Loss, size: float) -> Solution | None:
    """Save the pass for the leverages, unless some columns rest on rare rows."""
    if (kept := problem.kept_pilot(size)) is not None:
        sample = kept.weighted
    elif problem.rows.in_memory and not problem.basis.has_levels:
        sample = problem.pilot(size, by_leverage=False).weighted
        if not problem.is_spanned_by(sample):
            return None
    else:
        return None
    start = overlapping_fit(problem, loss, sample)
    return None if start is None else quasi_newton(problem, loss, sample, start, is_near=True)
