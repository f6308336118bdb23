"""Exact fits of smooth losses by L-BFGS on all rows, preconditioned by a sample's Hessian.

A step costs one plain pass. The sample, drawn by curvature times leverage, makes each step cut the
error by about rank / size, and then takes up the rest of the gradient for the duality gap. Until
the optimum is near enough to draw it, the table's Gram matrix is the preconditioner.

It presumes that the curvature changes slowly, and gives up where it does not.
"""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss
from rowsift.regression._problem import DEFAULT_TOL, Problem, Solution
from rowsift.regression.duality import Survey, certify, survey_drawing, survey_keeping
from rowsift.regression.methods._refinement import is_sharp, sample_size, without_outliers
from rowsift.regression.methods._separation import spans
from rowsift.rows import Block
from rowsift.sampling import Sample
from rowsift.solvers import InverseHessian, Minimum, median_abs

# Newton's method forms about ten Hessians, each of which costs as much as rank / 20 passes over
# its rows. Above these sizes that is more than the passes that it saves.
_WIDE_RANK, _WIDE_WORK = 100, 1e9
_GLIMPSE = 2000  # Rows that tell a mean curvature.
_BLUNT = 0.2  # A bend must be as wide as this share of a typical residual.
_ROWS_PER_ROOT = 6  # A sample has this many times sqrt(n rank) rows, set by experiment,
_ROWS_PER_PASS = 64  # but no more than this times n / rank, whose Gram matrix costs three passes,
_ROWS_PER_COLUMN = 12  # and no fewer than give a useful Hessian.
_PLAIN_SHARE = 0.1  # Of the sample, drawn by leverage alone so that no direction goes unseen.
_EVEN = 1.0  # Where leverages have less relative variance, more rows cost less than finding them.
_NEAR = 3e-3  # The sample is drawn once a step promises less than this share of the objective,
_MAX_ROUGH_STEPS = 10  # or after so many steps.
_MAX_STEPS, _MAX_HESSIANS = 40, 6  # A well-behaved problem takes under half as many.
_MAX_CUTS, _DEEPEST_CUT = 4, 0.1  # Of a step that raised the objective.
_FLAT = 1e-6  # A row with this share of the mean curvature is left out of the Hessian.
# The coefficients of a rate or a cost are quoted to many digits, and in memory three more digits of
# the gap cost only two quick passes. A classifier is judged by its predictions.
_FINE_TOL = 1e-12
_NOISE = 100 * EPSILON  # Of the objective.


@dataclass(frozen=True)
class _Hessian:
    """A sample's Hessian, with the t and the weighted curvatures behind it."""

    factor: Cholesky
    t: Floats
    working_weights: Floats


def is_wide(problem: Problem) -> bool:
    """Tell whether many plain passes cost less than Newton's method."""
    rank, work = problem.rank, problem.rows.n_rows * problem.rank**2
    if rank < _WIDE_RANK or work < _WIDE_WORK or problem.basis.has_levels:
        return False
    return problem.rows.in_memory or sample_size(problem) is None  # A file's passes are dear.


def from_afar(problem: Problem, loss: Loss, start: Floats | None) -> Solution | None:
    """Descend without fitting a pilot first; return None on giving up."""
    start = problem.cold_start(loss) if start is None else start
    pilot = problem.pilot(_GLIMPSE).weighted
    if loss.of_residual and is_sharp(loss, _BLUNT * median_abs(loss._argument(pilot, start))):
        return None
    found = quasi_newton(problem, loss, pilot, start, is_near=False)
    # Where the passes have run out, Newton's method on the whole table needs no more.
    return found if found and (found.converged or sample_size(problem)) else None


def quasi_newton(
    problem: Problem, loss: Loss, pilot: Block, coef: Floats, is_near: bool
) -> Solution | None:
    """Minimise from a start, which may be near the optimum; return None on giving up.

    A converged result also shows that no direction separates the rows.
    """
    empty = Sample(pilot.take(np.arange(0)), np.empty(0))
    here = _survey(problem, loss, coef, pilot if is_near else empty)
    hessian, inverse, n_hessians = None, None, 0
    is_deviance = not (loss.of_margin or loss.of_residual)
    fine = is_deviance and problem.rows.in_memory and problem.tol <= DEFAULT_TOL
    tol = min(problem.tol, _FINE_TOL) if fine else problem.tol
    for number in range(_MAX_STEPS):
        if here.overflowed:
            return None
        if len(here.t) and _is_stale(problem, loss, hessian, here):
            hessian, n_hessians = _sample_hessian(problem, loss, here), n_hessians + 1
            if hessian is None or n_hessians > _MAX_HESSIANS:
                return None
            inverse = InverseHessian(hessian.factor)
        inverse = inverse or InverseHessian(_scaled_gram(problem, loss, pilot, coef))
        step = inverse @ here.descent
        gain = float(step @ here.descent) / 2
        # The gap exceeds the gain by about the ratio of the rows to the sampled ones.
        share = len(here.t) / problem.rows.n_rows
        scale = without_outliers(here.objective, loss, pilot, here.coef)
        if problem.out_of_passes or gain <= 2 * share * tol * scale:
            found = _certified(problem, loss, here, hessian)
            if found.converged or problem.out_of_passes:
                return found
        draw = hessian is None and (gain <= _NEAR * scale or number >= _MAX_ROUGH_STEPS)
        following = _search(problem, loss, here, step, pilot if draw else here.sample)
        if following is None:
            return None
        inverse.learn(following.coef - here.coef, here.descent - following.descent)
        here = following
    return None


def _search(
    problem: Problem, loss: Loss, here: Survey, step: Floats, rows: Block | Sample
) -> Survey | None:
    """Take a step, shortened until it lowers the objective."""
    for _ in range(_MAX_CUTS):
        there = _survey(problem, loss, here.coef + step, rows)
        rise, slope = there.objective - here.objective, float(step @ here.descent)
        if rise <= _NOISE * here.objective:
            return there
        step = step * np.fmax(slope / (rise + slope) / 2, _DEEPEST_CUT)  # A parabola's minimum.
    return None


def _survey(problem: Problem, loss: Loss, coef: Floats, rows: Block | Sample) -> Survey:
    """Make a pass that keeps a sample, or that draws one with the help of a pilot."""
    if isinstance(rows, Sample):
        return survey_keeping(problem, loss, coef, rows)
    pilot, n_rows, rank, norms = rows, problem.rows.n_rows, problem.rank, problem.norms
    size = min(_ROWS_PER_ROOT * np.sqrt(n_rows * rank), _ROWS_PER_PASS * n_rows / rank)
    size = max(size, _ROWS_PER_COLUMN * rank, problem.n_kept_rows)
    lengths, total = norms(pilot), problem.basis.total_weight
    variance = np.average((lengths * total / rank - 1) ** 2, weights=pilot.weights)
    if even := variance < _EVEN and rank <= _ROWS_PER_PASS:
        size *= 1 + variance
    with np.errstate(all="ignore"):
        curvatures = loss._on(pilot)._curvature(loss._argument(pilot, coef))
        per_curvature = size * (1 - _PLAIN_SHARE) / (pilot.weights * lengths @ curvatures)

    def rates(block: Block, t: Floats) -> Floats:
        shares = per_curvature * loss._on(block)._curvature(t) + size * _PLAIN_SHARE / rank
        return shares * (rank / total if even else norms(block)) * block.weights

    return survey_drawing(problem, loss, coef, rates)


def _scaled_gram(problem: Problem, loss: Loss, pilot: Block, coef: Floats) -> Cholesky:
    curvatures = loss._on(pilot)._curvature(loss._argument(pilot, coef))
    guess = np.average(curvatures, weights=pilot.weights) * problem.basis.gram
    return Cholesky(guess + problem.penalty.matrix if problem.penalty else guess)


def _is_stale(problem: Problem, loss: Loss, hessian: _Hessian | None, here: Survey) -> bool:
    """Tell whether the curvatures have changed by more than a sample errs."""
    if hessian is None:
        return True
    moved = np.average((here.t - hessian.t) ** 2, weights=hessian.working_weights)
    unit = median_abs(here.t) if loss.of_residual else 1.0
    return bool(moved > 2 * problem.rank / len(here.t) * unit * unit)


def _sample_hessian(problem: Problem, loss: Loss, here: Survey) -> _Hessian | None:
    sample = here.sample.weighted
    curvatures = loss._on(sample)._curvature(here.t)
    mean = np.average(curvatures, weights=sample.weights)
    # Far down a tail, the curvature of one step says nothing of the next one's.
    working_weights = np.where(curvatures > _FLAT * mean, sample.weights * curvatures, 0.0)
    matrix = sample.gram_on_threads(working_weights)
    factor = Cholesky(matrix + problem.penalty.matrix if problem.penalty else matrix)
    usable = mean > 0 and spans(problem, factor, mean)
    return _Hessian(factor, here.t, working_weights) if usable else None


def _certified(problem: Problem, loss: Loss, here: Survey, hessian: _Hessian | None) -> Solution:
    """Bound the gap with the duals that the sample would have after a Newton step."""
    if hessian is None:
        return problem.solution(loss, here.coef, here.objective, np.inf, here.rounding)
    if loss.of_residual and hessian.t is not here.t:  # Some rows may have crossed a bend.
        hessian = _sample_hessian(problem, loss, here) or hessian
    sample, step = here.sample.weighted, hessian.factor.solve(here.descent)
    duals = loss._oriented(sample, sample.weights * loss._on(sample)._derivative(here.t))
    duals -= hessian.working_weights * sample.matvec(step)
    minimum = Minimum(here.coef + step, duals, hessian.working_weights)
    return certify(problem, loss, here, minimum, None if loss.of_residual else hessian.factor)
