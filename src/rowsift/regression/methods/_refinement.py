"""Exact fits for smooth convex losses, by sparsified iterative refinement.

After Jambulapati, Lee, Liu and Sidford (2024), Lemma 1.10 and Theorem 1.2. Each round takes the
exact gradient in one pass, and minimises it plus the Bregman divergence of a sample of the rows.

Departures: the divergence is sparsified at one scale, that of the expected step, by each row's
leverage in the curvature at that scale. The full step is taken in place of the paper's safe
fraction, with a line search on the true objective when that is too far.
"""

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Floats
from rowsift.linalg import Cholesky
from rowsift.losses import Loss, RoundedLp
from rowsift.regression._problem import DEFAULT_TOL, Problem, Solution
from rowsift.regression.duality import Survey, certify, survey_block, survey_drawing, survey_keeping
from rowsift.regression.methods._line_search import best_on_segment
from rowsift.rows import Block, RowFunction
from rowsift.sampling import Sample
from rowsift.solvers import Minimum, Model, median_abs, newton, resists_outliers, robust_total

# A round cuts the error by about rank / size. By experiment, this many times sqrt(n rank) rows
# balance the passes against the work on the samples.
_ROWS_PER_ROOT, _ROWS_PER_COLUMN, _LEAST_ROWS = 2, 60, 2000
_PLAIN_ROWS_PER_COLUMN = 20  # Sampled by plain leverage, so that no direction goes unseen.
_PILOT_TOL = 1e-4  # Well under a pilot's own sampling error.
_BLOCK_SHARE = 1 / 30  # Of tol, for Newton on a whole table, where the last digits cost one step.
_STEP_TOL, _MAX_STEPS = 1e-3, 40  # A round's model is no more exact than that.
_PILOT_DAMPING, _STEP_DAMPING = 1e-3, 5e-3  # A sample's model may have no minimum.
_SHARP_POWER = 1.4  # Below this growth, the rows near the bend change from round to round.
_GOOD_ROUND, _POOR_ROUND = 0.03, 0.5  # Ratios of gains: to keep a sample, and to enlarge it
_AFTER_POOR, _AFTER_OVERSHOOT = 1.3, 1.5  # by these factors.
_MAX_IDLE_ROUNDS = 4  # Rounds whose gain is rounding error, and has stopped shrinking.
_NEXT_MOVE = 0.1  # A step is expected to be this share of the last.
_SIMILAR = 1.5  # Row norms are kept while the Hessian's eigenvalues change by about equal factors.
_LEAST_CURVATURE = 1e-3  # Of the median; it stands in where a sample sees none.
_UNSEEN = 1e-15  # A gain of this share of the objective cannot show in it.
_STILL_SHRINKING = 1 / 3  # A gain below this share of the last one is not rounding error.
_OVERSHOT = 0.5  # A step went too far if it ends uphill by this share of its first slope.
_HIDDEN, _WIDEST_NOISE = 0.1, 30  # A rounded tip hides this share of tol, and spans so many errors.
_SAMPLING_SLACK = 10  # A sample is not short of a total by this factor.
_HUGE = 1e250  # Stands for a curvature that overflowed.


def sample_size(problem: Problem) -> float | None:
    """Return how many rows a round should sample, or None if the table is too small for that."""
    size = _ROWS_PER_ROOT * np.sqrt(problem.rows.n_rows * problem.rank)
    size = max(size, _ROWS_PER_COLUMN * problem.rank, _LEAST_ROWS)
    return max(size, problem.n_kept_rows) if problem.sampling_pays(size) else None


def first_pilot(problem: Problem, size: float) -> Sample:
    """Return a pilot for rounds of this size, if possible without a pass."""
    return problem.kept_pilot(size) or problem.pilot(size / 2)


def is_sharp(loss: Loss, move: float) -> bool:
    """Tell whether a move of this size changes which rows hold the curvature."""
    return move > loss._bend and loss.growth[0] < _SHARP_POWER


def without_outliers(objective: float, loss: Loss, sample: Block, coef: Floats) -> float:
    """Return an objective's size, or less if a sample shows that outliers make up most of it."""
    if not resists_outliers(loss):
        return objective
    total = robust_total(loss._on(sample), sample.weights, loss._argument(sample, coef))
    return min(objective, _SAMPLING_SLACK * total)


def rough_fit(problem: Problem, loss: Loss, pilot: Block, start: Floats | None) -> Floats:
    """Fit a pilot sample, about as accurately as it can tell."""
    start = problem.cold_start(loss, pilot) if start is None else start
    damping = _PILOT_DAMPING if loss.separable else 0.0
    model = Model(pilot, problem.penalty, start)
    return newton(model, loss._on(pilot), rtol=_PILOT_TOL, damping=damping).coef


def solve_smooth(
    problem: Problem, loss: Loss, start: Floats | None = None, linear_term: Floats | None = None
) -> Solution:
    """Minimise a smooth convex loss, less ``linear_term @ coef``, which needs a ``start``."""
    size = sample_size(problem)
    if size is None or not loss.smooth:  # No sample stands for the rows on a kink.
        return solve_block(problem, loss, problem.whole, start, linear_term)
    pilot = first_pilot(problem, size)
    if linear_term is None or start is None:
        start = rough_fit(problem, loss, pilot.weighted, start)
    refiner = Refiner(problem, pilot, size)
    found = refiner.run(loss, start, linear_term)
    if found.converged or problem.out_of_passes or loss.power is None or loss.power >= 2:
        return found
    # Many rows fit exactly, and their slopes are noise. Round the tip off, with half of tol.
    mean_loss = abs(found.objective) / problem.basis.total_weight
    radius = (_HIDDEN * min(problem.tol, DEFAULT_TOL) * mean_loss) ** (1 / loss.power)
    noise = problem.resolution(found.coef)
    stand_in = RoundedLp(loss.power, max(radius, _WIDEST_NOISE * noise))
    rounded = Refiner(problem, pilot, size).run(stand_in, found.coef, linear_term, share=0.5)
    objective = problem.objective(loss, rounded.coef)
    objective -= 0.0 if linear_term is None else float(linear_term @ rounded.coef)
    excess = objective - rounded.objective + rounded.gap * abs(rounded.objective)
    rounding = problem.basis.total_weight * noise**loss.power
    found = problem.solution(loss, rounded.coef, objective, excess, rounding)
    return replace(found, duals=rounded.duals)


def solve_block(
    problem: Problem,
    loss: Loss,
    block: Block,
    start: Floats | None,
    linear_term: Floats | None = None,
) -> Solution:
    """Minimise over one block, which is the whole table or stands for it."""
    start = problem.cold_start(loss, block) if start is None else start
    model = Model(block, problem.penalty, start, linear_term)
    minimum = newton(model, loss._on(block), rtol=_BLOCK_SHARE * min(problem.tol, DEFAULT_TOL))
    swept, sample = survey_block(loss, block, minimum.coef), Sample(block, np.ones(block.n_rows))
    survey = Survey.of(problem, minimum.coef, swept[1:], linear_term, sample, swept[0])
    return certify(problem, loss, survey, minimum)


@dataclass(frozen=True)
class _Steering:
    """Row norms in the metric of a Hessian, of which `hessian` is the multiple ``scale``."""

    hessian: Floats
    norms: RowFunction
    scale: float = 1.0


class Refiner:
    """Rounds of refinement. It keeps its sample and its sense of scale from one to the next."""

    def __init__(self, problem: Problem, pilot: Sample, size: float) -> None:
        self.problem, self.size = problem, size
        self._sample = pilot
        self._steering = _Steering(problem.basis.gram, problem.norms)
        self._last_step: Floats | None = None
        self._resample = True
        self._last_gain = np.inf

    def run(
        self, loss: Loss, coef: Floats, linear_term: Floats | None = None, share: float = 1.0
    ) -> Solution:
        """Refine until the gap meets that share of the tolerance, or progress or passes end."""
        problem, idle_rounds = self.problem, 0
        survey = self.survey(loss, coef, linear_term)
        if survey.overflowed and not loss.of_residual:  # In a row that the pilot did not have.
            coef = best_on_segment(problem, loss, problem.cold_start(loss), coef)
            survey = self.survey(loss, coef)
        while True:
            if linear_term is None:  # No loss is negative, which is proof enough for an exact fit.
                found = problem.solution(
                    loss, survey.coef, survey.objective, np.inf, survey.rounding
                )
                if found.gap == 0:
                    return found
            last_gain = self._last_gain
            minimum, gain = self.step(loss, survey)
            stop = problem.out_of_passes or idle_rounds >= _MAX_IDLE_ROUNDS
            scale, noise = self._yardsticks(loss, survey)
            if stop or gain <= problem.tol * scale + noise:
                found = certify(problem, loss, survey, minimum)
                if found.gap <= share * problem.tol or stop:
                    return found
            following = self.survey(loss, minimum.coef, linear_term)
            step = minimum.coef - survey.coef
            # Slopes decide too, since an outlier can bury the objective in rounding error.
            overshot = following.descent @ step < -_OVERSHOT * (survey.descent @ step)
            if not following.objective <= survey.objective and (overshot or following.overflowed):
                self._resample, self.size = True, _AFTER_OVERSHOOT * self.size
                coef = best_on_segment(problem, loss, survey.coef, minimum.coef, linear_term)
                following = self.survey(loss, coef, linear_term)
            tiny = gain <= _UNSEEN * scale + noise
            idle_rounds += bool(tiny and not 0 < gain < _STILL_SHRINKING * last_gain)
            survey = following

    def advance(self, loss: Loss, coef: Floats) -> Floats:
        """Make one round and take its step on trust."""
        return self.step(loss, self.survey(loss, coef))[0].coef

    def step(self, loss: Loss, survey: Survey) -> tuple[Minimum, float]:
        """Minimise a survey's model. Return the minimum and the gain that it promises."""
        sample, t = survey.sample.weighted, survey.t
        own = loss._on(sample)
        linear_term = survey.dual_sum - sample.rmatvec(
            own._oriented(sample, sample.weights * own._derivative(t))
        )
        model = Model(sample, self.problem.penalty, survey.coef, linear_term)
        smoothing = median_abs(self._reach(own, sample, t))
        minimum = newton(
            model,
            own,
            of_progress=_STEP_TOL,
            smoothing=smoothing,
            damping=_STEP_DAMPING,
            max_steps=_MAX_STEPS,
        )
        self._last_step = minimum.coef - survey.coef
        gain = float(survey.descent @ self._last_step) / 2
        # A sample is kept while it serves. Near a sharp bend the rows that matter keep changing.
        sharp = is_sharp(loss, smoothing)
        self._resample = sharp or not gain < _GOOD_ROUND * self._last_gain < np.inf
        if _POOR_ROUND * self._last_gain < gain:
            self.size *= _AFTER_POOR
        self._last_gain = gain
        return minimum, gain

    def survey(self, loss: Loss, coef: Floats, linear_term: Floats | None = None) -> Survey:
        """Make one pass for the objective, its gradient and, if one is due, a new sample."""
        problem = self.problem
        if not self._resample:
            return survey_keeping(problem, loss, coef, self._sample, linear_term)
        steering, move = self._steer(loss, coef)
        norms, plain_norms = steering.norms, problem.norms
        per_leverage = self.size / problem.rank / steering.scale

        def rates(block: Block, t: Floats) -> Floats:
            squares = norms(block)
            curved = loss._on(block)._secant(t, move * np.sqrt(squares)) * (per_leverage * squares)
            plain = squares if norms is plain_norms else plain_norms(block)
            return (curved + _PLAIN_ROWS_PER_COLUMN * plain) * block.weights

        found = survey_drawing(problem, loss, coef, rates, linear_term)
        if not found.overflowed:
            self._sample = found.sample
        return found

    def _reach(self, loss: Loss, sample: Block, t: Floats) -> Floats:
        """Guess how far the next step will move each of the sample's rows."""
        if self._last_step is None:
            size = median_abs(t) if loss.of_residual else 1.0
            return np.full(sample.n_rows, size * np.sqrt(self.problem.rank / sample.n_rows))
        moves = np.abs(sample.matvec(self._last_step))
        return _NEXT_MOVE * (moves + median_abs(moves))

    def _steer(self, loss: Loss, coef: Floats) -> tuple[_Steering, float]:
        """Return row norms that suit the Hessian here, and the expected move per unit of norm."""
        problem, sample = self.problem, self._sample.weighted
        own = loss._on(sample)
        t = own._argument(sample, coef)
        reach = self._reach(own, sample, t)
        with np.errstate(over="ignore", invalid="ignore"):
            curvatures = np.nan_to_num(own._secant(t, reach), posinf=_HUGE).clip(0.0, _HUGE)
        least = _LEAST_CURVATURE * (median_abs(curvatures) or curvatures.mean() or 1.0)
        hessian = sample.gram_on_threads(sample.weights * curvatures) + least * problem.basis.gram
        if problem.penalty:
            hessian += problem.penalty.matrix
        system, old = Cholesky(hessian), self._steering.hessian
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = Cholesky(old).trace_of_solve(hessian) / problem.rank
            similar = ratio * system.trace_of_solve(old) / problem.rank <= _SIMILAR
        if similar:
            self._steering = replace(self._steering, scale=float(ratio))
        else:
            metric = problem.sketched(system.whitener())
            norms = problem.rows.remember(lambda block: block.row_norms(metric))
            self._steering = _Steering(hessian, norms)
        typical_norm = np.sqrt(median_abs(self._steering.norms(sample)))
        return self._steering, median_abs(reach) / (typical_norm or 1.0)

    def _yardsticks(self, loss: Loss, survey: Survey) -> tuple[float, float]:
        """Return the objective's size, and the gain that rounding error alone can promise.

        Neither grows with an outlier, which would hide a poor fit. Gains come from slopes,
        so they stay accurate far below the rounding error of the objective.
        """
        scale, sample = abs(survey.objective), survey.sample.weighted
        if not loss.of_residual:
            return scale, survey.rounding
        own, error = loss._on(sample), self.problem.last_place(survey.coef)
        scale = without_outliers(scale, loss, sample, survey.coef)
        with np.errstate(over="ignore", invalid="ignore"):
            noise = float(sample.weights @ own._secant(survey.t, error)) * error * error
        return scale, noise if noise < survey.rounding else survey.rounding
