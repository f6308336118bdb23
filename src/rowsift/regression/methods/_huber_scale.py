"""Huber fits whose threshold comes from their own residuals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.losses import Huber, Lp
from rowsift.regression._order_statistics import weighted_median, weighted_quantile
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._kinked import solve_kinked
from rowsift.regression.methods._quasi_newton import from_afar, is_wide
from rowsift.regression.methods._refinement import Refiner, first_pilot, sample_size, solve_block
from rowsift.rows import Block
from rowsift.solvers import Model, median_abs, newton

#: 95% efficiency at the normal distribution, whose median absolute value is 0.6745.
THRESHOLD_PER_MEDIAN = 1.345 / 0.6744897501960817
_SETTLED = 1e-7  # The relative change below which the threshold is final,
_SETTLED_ON_TABLE = 1e-6  # or, where each change costs two passes, this one.
_SETTLED_ON_PILOT = 0.02  # About a pilot's own sampling error.
_BLOCK_TOL, _PILOT_TOL = 1e-10, 1e-5  # Of the fits behind those changes.
# The band in which a median is looked for, relative to its guess. A miss costs another pass.
PILOT_MARGIN, _MARGINS = 0.1, (2e-3, 0.5)
_FLOOR_PLACES, _NOISE_PLACES = 64, 4  # The least threshold and the least change, in y's last place.
_EXACT_ERRORS, _EXACT_FLOORS = 8, 1e3  # Rows fit exactly within so many rounding errors, or floors.
_CONTRACTING = 0.7  # Rounds are trusted while each change is below this share of the last.
_MAX_ITERATIONS, _LONGEST_SECANT, _DEEPEST_CUT = 200, 30.0, 0.1  # Guards on the secant method.


def solve_with_own_scale(problem: Problem, loss: Huber, start: Floats | None = None) -> Solution:
    """Find coefficients and a threshold that each imply the other. The start is not used."""
    size, p = sample_size(problem), loss.p
    pilot = None if size is None else first_pilot(problem, size)
    block = problem.whole if pilot is None else pilot.weighted
    coef = problem.least_squares(block)
    # Below this the residuals are rounding error: more than half of the rows fit exactly.
    floor = _FLOOR_PLACES * EPSILON * (median_abs(block.y[block.y != 0]) or 1.0)

    quick = size is None and is_wide(problem)
    last: Solution | None = None

    def implied_by_block(delta: float) -> float:
        nonlocal coef, quick, last
        if quick and delta < np.inf:
            last = from_afar(problem, Huber(delta, p), coef)
            coef, quick = (last.coef, True) if last else (coef, False)
        if not quick and delta < np.inf:
            rtol = _PILOT_TOL if size else _BLOCK_TOL
            model = Model(block, problem.penalty, coef)
            coef = newton(model, Huber(delta, p), rtol=rtol, smoothing=delta).coef
        implied = threshold_of(block, coef)
        return implied if implied > _EXACT_ERRORS * problem.resolution(coef) else 0.0

    first, rtol = implied_by_block(np.inf), _SETTLED_ON_PILOT if size else _SETTLED
    delta, settled = fixed_point(implied_by_block, first, rtol, floor, lambda: False)
    if delta <= floor and (found := _zero_scale(problem, p, floor)) is not None:
        return found
    if last is not None and settled and delta > floor:
        return last
    if size is None or pilot is None:
        found = solve_block(problem, Huber(max(delta, floor), p), block, coef)
        return replace(found, converged=found.converged and settled)
    return _refine(problem, Refiner(problem, pilot, size), p, coef, max(delta, floor), floor)


def threshold_of(block: Block, coef: Floats) -> float:
    """Return the threshold that a block's residuals imply."""
    sizes = np.abs(block.y - block.matvec(coef))
    if (block.weights == 1).all():  # Then no sort is needed.
        lower, upper = (len(sizes) - 1) // 2, len(sizes) // 2
        sizes.partition((lower, upper))
        return THRESHOLD_PER_MEDIAN * float(sizes[lower] + sizes[upper]) / 2
    return THRESHOLD_PER_MEDIAN * weighted_quantile(sizes, block.weights, 0.5)


def table_threshold(problem: Problem, coef: Floats, guess: float, margin: float) -> float:
    """Return the threshold that all residuals imply, given a guess and its relative error."""
    middle = guess / THRESHOLD_PER_MEDIAN
    return THRESHOLD_PER_MEDIAN * weighted_median(
        problem.rows,
        lambda block: np.abs(block.y - block.matvec(coef)),
        problem.basis.total_weight,
        middle,
        margin * middle,
    )


def _refine(
    problem: Problem, refiner: Refiner, p: float, coef: Floats, delta: float, floor: float
) -> Solution:
    """Alternate one round of refinement, or a whole fit if that is too rough, with one median."""
    margin, last_change, trusted = PILOT_MARGIN, np.inf, True

    def implied_by_table(delta: float) -> float:
        nonlocal coef, margin, last_change, trusted
        loss = Huber(delta, p)
        coef = refiner.advance(loss, coef) if trusted else refiner.run(loss, coef).coef
        implied = table_threshold(problem, coef, delta, margin)
        change = abs(implied / delta - 1)
        # Steps taken on trust can overshoot for ever, as when most responses are zero.
        trusted &= change < max(_CONTRACTING * last_change, _SETTLED_ON_PILOT)
        margin, last_change = float(np.clip(change, *_MARGINS)), change
        return implied

    # The first rounds move the coefficients so far that they say little about the threshold.
    delta = implied_by_table(delta)
    while True:
        delta, _ = fixed_point(
            implied_by_table, delta, _SETTLED_ON_TABLE, floor, lambda: problem.out_of_passes
        )
        if delta <= floor and (found := _zero_scale(problem, p, floor)) is not None:
            return found
        found = refiner.run(Huber(max(delta, floor), p), coef)
        if np.array_equal(found.coef, coef) and not problem.out_of_passes and delta > floor:
            return found
        coef = found.coef
        implied = table_threshold(problem, coef, max(delta, floor), margin)
        settled = abs(implied - delta) <= _SETTLED_ON_TABLE * delta + floor
        if settled or problem.out_of_passes:
            return replace(found, converged=found.converged and settled)
        delta = implied


def fixed_point(
    implied: Callable[[float], float],
    delta: float,
    rtol: float,
    floor: float,
    give_up: Callable[[], bool],
) -> tuple[float, bool]:
    """Iterate ``delta = implied(delta)`` with secant steps; tell whether it settled."""
    last: tuple[float, float] | None = None
    for _ in range(_MAX_ITERATIONS):
        if delta <= floor:
            return 0.0, True
        if give_up():
            break
        change = implied(delta) - delta
        if abs(change) <= rtol * delta + floor * _NOISE_PLACES / _FLOOR_PLACES:
            return delta, True
        stretch = 1.0
        if last is not None and change != last[1]:
            secant = (last[0] - delta) / (change - last[1])
            stretch = min(secant, _LONGEST_SECANT) if secant > 0 else 1.0
        last = delta, change
        # A deeper cut is made only where the residuals themselves imply it.
        delta = max(delta + stretch * change, min(_DEEPEST_CUT * delta, delta + change))
    return delta, False


def _zero_scale(problem: Problem, p: float, floor: float) -> Solution | None:
    """Return the limit of a vanishing threshold, the ℓp fit, if it does fit half the rows."""
    loss = Huber(floor, p)
    if p == 1 and not problem.penalty:
        found = solve_kinked(problem, Lp(1))
        noise = _EXACT_FLOORS * floor + _EXACT_ERRORS * problem.resolution(found.coef)
        if table_threshold(problem, found.coef, noise, 1.0) <= noise:
            return replace(found, loss=loss, objective=problem.objective(loss, found.coef))
    return None
