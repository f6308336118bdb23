"""Local optima of the losses that are not convex: Tukey, and γ_p with p < 1.

Both are concave in the squared residual, so a reweighted least-squares step cannot raise the
objective. Such steps creep, mostly because rows keep crossing the threshold. Each pass therefore
also samples the rows near the threshold, and many steps are tried on them before the next pass.
"""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss, Lp
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._huber_scale import PILOT_MARGIN, table_threshold, threshold_of
from rowsift.regression.methods._kinked import solve_kinked
from rowsift.regression.methods._refinement import without_outliers
from rowsift.regression.methods._strata import Strata
from rowsift.rows import Block, new_seed
from rowsift.sampling import Sample

_STEPS_PER_PASS = 100
_ROWS_PER_ROOT, _ROWS_PER_COLUMN, _LEAST_ROWS = 3, 50, 2000  # A sample's size; see `sample_size`.
_GROWTH = 1.5  # Of a sample whose steps raised the objective.
_NEGLIGIBLE = 1e-3  # Of tol. The steps creep, so a small gain may be followed by many more.
_INNER_SHARE = 0.1  # Steps on the sample go on to this share of such a gain, to save a pass.
_FOR_ZERO = 1e-200  # A residual far within any threshold, by which one can divide.
_TINY = 1e-150  # Stands for a threshold of zero. Its square is still a float64.


@dataclass(frozen=True)
class _Majoriser:
    """The quadratic that touches the objective at ``coef`` and lies above it elsewhere."""

    coef: Floats
    objective: float
    descent: Floats
    hessian: Floats
    sample: Sample


def solve_local(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Descend from the ℓ1 fit to a stationary point.

    A threshold that is not given comes from the ℓ1 fit's residuals, and then stays fixed.
    The start is not used, since the optimum that is reached would depend on it.
    """
    return descend_from(problem, loss, solve_kinked(problem, Lp(1)).coef)


def descend_from(problem: Problem, loss: Loss, coef: Floats) -> Solution:
    """Descend to a stationary point of a loss that is concave in the squared residual."""
    size = _ROWS_PER_ROOT * np.sqrt(problem.rows.n_rows * problem.rank)
    size = max(size, _ROWS_PER_COLUMN * problem.rank, _LEAST_ROWS)
    pilot = problem.pilot(size)
    if loss.lacks_threshold:
        guess = threshold_of(pilot.weighted, coef)
        threshold = table_threshold(problem, coef, guess, PILOT_MARGIN)
        loss = loss.with_threshold(max(threshold, _TINY))
    here = _majorise(problem, loss, coef, pilot, size)
    while True:
        system = Cholesky(here.hessian)
        safe_step = system.solve(here.descent)
        negligible = _negligible_gain(problem, loss, here)
        converged = bool(safe_step @ here.descent <= 2 * negligible)
        converged |= problem.solution(loss, here.coef, here.objective, np.inf, 0.0).converged
        if converged or problem.out_of_passes:
            return Solution(here.coef, here.objective, np.inf, converged, loss)
        step = _sampled_descent(loss, here, system, _INNER_SHARE * negligible)
        following = _majorise(problem, loss, here.coef + step, here.sample, size)
        if not following.objective <= here.objective * (1 + 4 * EPSILON):
            size *= _GROWTH
            following = _majorise(problem, loss, here.coef + safe_step, here.sample, size)
        here = following


def _negligible_gain(problem: Problem, loss: Loss, here: _Majoriser) -> float:
    """Return a gain that is far below the tolerance, outliers aside, or is rounding error."""
    block = here.sample.weighted
    own, t = loss._on(block), loss._argument(block, here.coef)
    scale = without_outliers(here.objective, loss, block, here.coef)
    curvature = float(block.weights @ _reweights(own, t))
    return _NEGLIGIBLE * problem.tol * scale + curvature * problem.last_place(here.coef) ** 2


def _reweights(loss: Loss, t: Floats) -> Floats:
    off_zero = np.where(t == 0, _FOR_ZERO, t)
    return loss._derivative(off_zero) / off_zero


def _gaps(loss: Loss, block: Block, t: Floats) -> Floats:
    return np.abs(t) - loss._on(block).threshold


def _majorise(problem: Problem, loss: Loss, coef: Floats, known: Sample, size: float) -> _Majoriser:
    norms, seed = problem.norms, new_seed(problem.rng)
    gaps = _gaps(loss, known.block, loss._argument(known.block, coef))
    strata = Strata.estimate(known, gaps, norms(known.block), size, 0)

    def totals(block: Block) -> tuple[float, Floats, Floats, list[Sample]]:
        own, t = loss._on(block), loss._argument(block, coef)
        weights = block.weights * _reweights(own, t)
        sample = strata.draw(block, _gaps(loss, block, t), norms(block), seed)
        total = float(block.weights @ own._value(t))
        return total, block.rmatvec(weights * t), block.gram(weights), [sample]

    total, dual_sum, gram, samples = problem.rows.reduce(totals)
    penalty = problem.penalty
    return _Majoriser(
        coef=coef,
        objective=total + penalty.value(coef),
        descent=dual_sum - penalty.gradient(coef),
        hessian=gram + penalty.matrix if penalty else gram,
        sample=Sample.joined(samples),
    )


def _sampled_descent(loss: Loss, here: _Majoriser, system: Cholesky, negligible: float) -> Floats:
    """Descend on the majoriser plus the sample's estimate of how the objective differs from it."""
    block = here.sample.weighted
    own, first = loss._on(block), loss._argument(block, here.coef)
    reweights, first_values = _reweights(own, first), own._value(first)

    def model(step: Floats) -> tuple[float, Floats]:
        t, bent = first - block.matvec(step), here.hessian @ step
        difference = own._value(t) - first_values - reweights * (t * t - first * first) / 2
        duals = block.weights * (own._derivative(t) - reweights * t)
        value = block.weights @ difference + step @ (bent / 2 - here.descent)
        return float(value), here.descent - bent + block.rmatvec(duals)

    step, value, descent = np.zeros(len(here.coef)), 0.0, here.descent
    for _ in range(_STEPS_PER_PASS):
        move = system.solve(descent)
        trial_value, trial_descent = model(step + move)
        if step.any() and not (move @ descent > negligible and trial_value < value):
            break
        step, value, descent = step + move, trial_value, trial_descent
    return step
