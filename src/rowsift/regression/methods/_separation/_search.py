"""The search for a separating direction, or for proof that there is none."""

from typing import NamedTuple

import numpy as np

from rowsift._typing import Flags, Floats, Integers
from rowsift.linalg import Cholesky, plus_diagonal
from rowsift.losses import Logistic, Loss
from rowsift.regression._problem import Problem
from rowsift.regression.methods._refinement import sample_size
from rowsift.regression.methods._separation._error import separation_error
from rowsift.regression.methods._separation._program import sparse_direction
from rowsift.regression.methods._separation._sides import ON_THE_PLANE, Plane, rows_a_round
from rowsift.rows import Block, stack
from rowsift.solvers import Model, newton, still_receding

_STEPS, _BATCHES = 10, 3  # Newton steps between two looks at a fit, and the number of looks.
_ROUGH = 1e-5  # The tolerance of that fit.
_FLATTEST = 1e8  # A direction with this much less curvature than most proves nothing.
_PERFECT = 1e-4  # A row whose slope has shrunk to this share of a typical one may be separated.
_SHIFT, _PROJECTIONS = 1e-10, 4  # Each projection leaves about that share of what it should remove.
_MAX_ROUNDS = 12  # Of correcting a guess at the separated rows, or of adding rows to a sample.
_WIDEST_TO_NAME = 100  # Up to this rank, a linear program finds the fewest columns to blame.


class Finding(NamedTuple):
    """A separating direction, or else perhaps a sample's fit, which is a place to start."""

    plane: Plane | None
    coef: Floats | None = None


def may_separate(problem: Problem, loss: Loss) -> bool:
    """Tell whether separation has to be looked for: a penalty stops all but what it leaves free."""
    if problem.overlaps or not loss.separable:
        return False
    if not (problem.penalty.alpha or problem.penalty.lasso):
        return True
    # An intercept alone cannot separate two labels, which are both there. All counts may be 0.
    harmless = problem.rows.schema.intercept and loss.of_margin
    return bool(np.count_nonzero(~problem.penalised) > harmless)


def _pilot(problem: Problem) -> Block:
    size = sample_size(problem)
    return problem.whole if size is None else problem.pilot(size / 2).weighted


def require_overlap(problem: Problem, loss: Loss, sample: Block | None = None) -> Floats | None:
    """Raise `SeparationError` if a direction separates; see `find_separation`."""
    sample = sample or _pilot(problem)
    plane, coef = find_separation(problem, loss, sample)
    if plane is None:
        return coef
    separated = separated_rows(problem, plane)
    if problem.rank <= _WIDEST_TO_NAME and not (problem.penalty or problem.penalty.lasso):
        plane = sparse_direction(problem, loss, sample) or plane
    raise separation_error(problem, plane, len(separated))


def find_separation(problem: Problem, loss: Loss, sample: Block | None = None) -> Finding:
    """Decide whether a direction that the penalty leaves free separates the table's rows.

    What overlaps in a sample overlaps in the table, and the sample's fit shows that at no cost.
    If that fit runs away, its direction is tried on the table, and the rows that it gets wrong
    join the sample. A linear program settles what this leaves open.
    """
    # The hinge separates as the logistic loss does, which Newton's method can fit.
    likelihood, sample = loss if loss.smooth else Logistic(), sample or _pilot(problem)
    if problem.penalty.lasso and not problem.penalty:  # A ridge leaves the same directions free.
        problem = Problem(problem.basis, problem.rng, alpha=1.0)
    for _ in range(_MAX_ROUNDS):
        # Among many levels some nearly always separate, and finding them takes no fit.
        plane = _one_sided(problem, likelihood, sample) if problem.basis.has_levels else None
        found = Finding(plane) if plane else _examine(problem, likelihood, sample)
        if found.coef is not None:
            return found
        if found.plane is None:
            break
        if sample.n_rows == problem.rows.n_rows:
            return found
        wrong = found.plane.most_wrong(problem.rows, rows_a_round(problem))
        if not wrong.n_rows:
            return found
        sample = stack([sample, wrong])
    if problem.penalty or problem.basis.has_levels:  # Then the fit's own gap has the last word.
        return Finding(None)
    return Finding(sparse_direction(problem, loss, sample))


def overlapping_fit(problem: Problem, loss: Loss, sample: Block) -> Floats | None:
    """Return a sample's fit, if a few steps show that it has one."""
    if _one_sided(problem, loss, sample):
        return None
    return _examine(problem, loss, sample, batches=1).coef


def _one_sided(problem: Problem, loss: Loss, sample: Block) -> Plane | None:
    """Return the direction of the unpenalised dummies whose rows all recede the same way."""
    counts, signed = (sample.rmatvec(v) for v in (np.ones(sample.n_rows), loss.recession(sample.y)))
    direction = np.sign(signed) * (np.abs(signed) == counts)
    if problem.penalty:
        direction[problem.penalty.matrix.diagonal() != 0] = 0.0
    if not direction.any():
        return None
    plane = Plane(loss, direction, ON_THE_PLANE * np.abs(direction))
    return plane if (plane.sides(sample) >= 0).all() else None  # They need not be dummies.


def _examine(problem: Problem, loss: Loss, sample: Block, batches: int = _BATCHES) -> Finding:
    """Fit a sample until it shows overlap or a separating direction."""
    own = loss._on(sample)
    coef = start = problem.cold_start(loss, sample)
    for _ in range(batches):
        coef = newton(Model(sample, problem.penalty, coef), own, rtol=_ROUGH, max_steps=_STEPS).coef
        _, slopes, curvatures = own._expansion(own._argument(sample, coef), 0.0)
        if _shows_overlap(problem, own, sample, coef, slopes, curvatures):
            return Finding(None, coef)
        first_slopes = own._derivative(own._argument(sample, start))
        typical = np.average(np.abs(first_slopes), 0, sample.weights)
        perfect = (np.abs(slopes) <= _PERFECT * typical) & (loss.recession(sample.y) != 0)
        if plane := _runaway(problem, loss, sample, coef, perfect):
            return Finding(plane)
    return Finding(None)


def _shows_overlap(
    problem: Problem, loss: Loss, sample: Block, coef: Floats, slopes: Floats, curvatures: Floats
) -> bool:
    """Look for feasible duals that keep their signs, which by Stiemke's lemma rule it out."""
    hessian = sample.gram_on_threads(sample.weights * curvatures)
    system = Cholesky(hessian + problem.penalty.matrix if problem.penalty else hessian)
    if not spans(problem, system, sample.weights @ curvatures / sample.weights.sum()):
        return False
    descent = sample.rmatvec(loss._oriented(sample, sample.weights * slopes))
    step = system.solve(descent - problem.penalty.gradient(coef))
    feasible = slopes - curvatures * loss._oriented(sample, sample.matvec(step))
    return not still_receding(loss.recession(sample.y), slopes, feasible)


def spans(problem: Problem, hessian: Cholesky, mean_curvature: float) -> bool:
    """Tell whether a Hessian has enough curvature in every direction to be trusted."""
    if hessian.shifted:
        return False
    flatness = hessian.trace_of_solve(problem.basis.gram) * mean_curvature
    return bool(flatness < _FLATTEST or problem.penalty)


def _runaway(
    problem: Problem, loss: Loss, sample: Block, coef: Floats, perfect: Flags
) -> Plane | None:
    """Return the part of the coefficients that moves only perfect rows, if it separates."""
    for _ in range(_MAX_ROUNDS):
        if not perfect.any():
            break
        direction = _null_part(problem, sample, ~perfect, coef)
        plane = Plane(loss, direction, ON_THE_PLANE * np.abs(direction))
        sides = plane.sides(sample)
        if (sides[~perfect] < 0).any() or not (sides > 0).any():
            break
        if (sides >= 0).all():
            return plane
        perfect = perfect & (sides >= 0)
    return None


def _null_part(problem: Problem, sample: Block, fixed: Flags, coef: Floats) -> Floats:
    """Project coefficients on the directions that change neither some rows nor the penalty."""
    weights, penalty = fixed.astype(np.float64), problem.penalty
    gram = sample.gram_on_threads(weights)
    gram = gram + penalty.matrix if penalty else gram
    system = Cholesky(plus_diagonal(gram, _SHIFT * gram.diagonal()))
    for _ in range(_PROJECTIONS):
        image = sample.rmatvec(weights * sample.matvec(coef)) + penalty.gradient(coef)
        coef = coef - system.solve(image)
    sizes = np.abs(coef) * np.sqrt(problem.basis.gram.diagonal())
    return np.where(sizes > ON_THE_PLANE * sizes.max(), coef, 0.0)


def separated_rows(problem: Problem, plane: Plane) -> Integers:
    """Make a pass for the numbers of the rows that a direction moves."""
    return np.concatenate(problem.rows.reduce(lambda block: [block.index[plane.sides(block) > 0]]))
