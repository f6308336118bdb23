"""Fits of the logistic loss and of the deviances: a quick method, and a sure one behind it."""

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._quasi_newton import quasi_newton
from rowsift.regression.methods._refinement import Refiner, rough_fit, sample_size, solve_block
from rowsift.regression.methods._separation import may_separate, overlapping_fit, require_overlap

# Newton's method forms about ten Hessians, each of which costs as much as rank / 20 passes over
# its rows. Above these sizes that is more than the passes that it saves.
_WIDE_RANK, _WIDE_WORK = 100, 1e9
_GLIMPSE = 2000  # Rows that tell a mean curvature.


def solve_likelihood(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a smooth loss that is not one of the residual, or raise `SeparationError`."""
    size = sample_size(problem)
    if _is_wide(problem):
        found = _from_afar(problem, loss, start)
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


def _is_wide(problem: Problem) -> bool:
    rank, work = problem.rank, problem.rows.n_rows * problem.rank**2
    return rank >= _WIDE_RANK and work >= _WIDE_WORK and not problem.basis.has_levels


def _from_afar(problem: Problem, loss: Loss, start: Floats | None) -> Solution | None:
    """Descend without fitting a pilot first."""
    start = problem.cold_start(loss) if start is None else start
    return quasi_newton(problem, loss, problem.pilot(_GLIMPSE).weighted, start, is_near=False)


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
