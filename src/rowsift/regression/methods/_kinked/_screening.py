"""Exact fits for losses with one kink, by sampling and screening.

Away from its kink such a loss is linear, so a row matters only if its residual may change sign.
Each round makes one pass. It keeps the band of rows that lie near the current fit for their
leverage, samples the others ever more thinly with distance, and sums the exact gradient of all.
The small model that this gives is solved in memory. Once no row outside the band changes sign,
the model's optimum is the table's, and its duals prove it.

The band is the preprocessing of Portnoy and Koenker (1997). The thin sample beyond it sparsifies
the Bregman divergence (Jambulapati, Lee, Liu and Sidford 2024, Lemma 1.10), so a round whose band
is wrong still moves toward the optimum.

When more rows tie at the kink than a band holds, the responses are jittered a little. That
ranks the tied rows and spreads duals over them; the gap is still that of the true responses.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution
from rowsift.regression.methods._kinked._resolution import resolution_for
from rowsift.regression.methods._kinked._rows import (
    absolute_rows,
    joined,
    kinked_rows,
    slopes,
    total_loss,
)
from rowsift.regression.methods._kinked._screen import BandModel, Jitter, Screen
from rowsift.regression.methods._kinked._whole import solve_whole
from rowsift.regression.methods._kinked._working_set import TallModel
from rowsift.regression.methods._strata import Strata
from rowsift.rows import Block, new_seed
from rowsift.sampling import Sample
from rowsift.solvers import Minimum, Model, interior_point, median_abs

_BAND = 1.2  # Times sqrt(rows * columns); it balances the passes against the models.
_BAND_PER_COLUMN, _LEAST_BAND = 25, 300  # Fewer rows would not determine a model.
_BAND_GROWTH, _PATIENCE = 1.6, 4  # After this many rounds, even a rough one widens the band.
_SAFE_BAND = 9  # Standard errors of a row's rank, on both sides together: hardly any row leaves it.
_BAND_BYTES = 120 << 20  # The most that a band may take, to save a pass over a file.
_DEAR_ENTRIES = 1 << 23  # A pass over a smaller file costs no more than a wide band's solve.
_SOLVED_WHOLE = 8000  # Rows; with fewer, the calls of several rounds cost more than they save.
_TIE, _LAST_BITS = 1e-10, 100 * EPSILON  # A tie, beside the mean residual or the median response.
_JITTER = 1e3  # Times a tie: enough to rank tied rows, and far below any real residual.
_JITTER_DECAY = 100  # For a jitter that kept the gap from closing.
_NEAR_MISS = 0.3  # A sampled row that comes this close to the kink stands for some that crossed.
_RESOLVED = 0.15  # A rough step is known once the gap is this share of its mean size.
_MOVE_DECAY = 4  # About how much shorter each round's step is than the last.
_RESOLVED_BANDS = 3  # A rough solve may leave the rows of this many bands in doubt.
_LENGTHS = np.array([0.7, 0.5, 0.35, 0.2, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 0.0])


def solve_kinked(
    problem: Problem, loss: Loss, start: Floats | None = None, *, kept: Block | None = None
) -> Solution:
    """Minimise a piecewise linear loss.

    Parameters
    ----------
    problem, loss
    start : ndarray, optional
        Saves work if it is near the optimum.
    kept : Block, optional
        Rows that are never screened out, in the problem's basis and with a stored intercept. They
        add ``sum(weights * |y - prediction|)`` to the objective, as a lasso penalty does.
    """
    if problem.rows.n_rows < _SOLVED_WHOLE or not screening_pays(problem):
        return solve_whole(problem, loss, start, kept)
    screening = Screening(problem, loss, kept)
    return screening.run(screening.first_screen(start))


def screening_pays(problem: Problem) -> bool:
    """Tell whether rounds of screening beat solving all rows at once."""
    return problem.sampling_pays(_band_size(problem))


def _band_size(problem: Problem) -> float:
    usual = _BAND * np.sqrt(problem.rows.n_rows * problem.rank)
    return max(usual, _BAND_PER_COLUMN * problem.rank, _LEAST_BAND)


class Screening:
    """The rounds of one fit.

    Attributes
    ----------
    band_size : float
        About how many rows the next band will hold.
    """

    def __init__(self, problem: Problem, loss: Loss, kept: Block | None = None) -> None:
        self.problem, self.loss, self.kept = problem, loss, kept
        self.band_size = _band_size(problem)
        self._jitter = Jitter()

    def first_screen(self, start: Floats | None = None) -> Screen:
        """Fit a pilot sample, and screen the table there."""
        pilot = self.pilot()
        coef = self.fit_pilot(pilot, start)
        rows = self.problem.rows
        if rows.in_memory or rows.is_remote or rows.n_rows * self.problem.rank < _DEAR_ENTRIES:
            return self.screen(coef, pilot)
        # Passes are dear, so keep all the rows that the pilot leaves in doubt.
        return self.screen(coef, pilot, self.safe_band(pilot.block.n_rows))

    def pilot(self) -> Sample:
        """Return a sample from which to start and to place the first band."""
        problem, size = self.problem, 2 * self.band_size
        uniform = problem.basis.sample
        if uniform is None or uniform.n_rows < size:
            return problem.pilot(size)
        return Sample(uniform, np.full(uniform.n_rows, uniform.n_rows / problem.rows.n_rows))

    def safe_band(self, n_fitted: float) -> float:
        """Return the size of a band that holds the optimum, around a fit to so many random rows."""
        n_rows, level = self.problem.rows.n_rows, self.loss.quantile_level or 0.5
        error = n_rows * np.sqrt(level * (1 - level) * self.problem.rank / max(n_fitted, 1))
        return self.affordable(_SAFE_BAND * error)

    def affordable(self, band_size: float) -> float:
        """Limit a band to what memory allows, but let it be no smaller than the usual one."""
        return max(min(band_size, _BAND_BYTES / (8 * (self.problem.rank + 8))), self.band_size)

    def fit_pilot(self, pilot: Sample, start: Floats | None = None) -> Floats:
        """Fit a sample, about as accurately as it can tell."""
        problem, rows = self.problem, kinked_rows(self.loss, pilot.weighted)
        start = problem.least_squares(rows.block) if start is None else start
        if self.kept is not None:
            rows = joined([rows, absolute_rows(self.kept)])
        if resolution := resolution_for(rows.block, problem.rank):
            norms, n_kept = problem.norms(rows.block), rows.block.n_rows - pilot.block.n_rows
            model = TallModel(problem, resolution, *rows, norms, np.zeros(problem.rank), n_kept)
            if near := model.approach(start, lambda _: True):
                return near.coef
        resolved = self._resolves_the_band(pilot.probabilities)
        plain = Model(rows.block, problem.penalty, start)
        return interior_point(plain, rows.low, rows.high, 1e-12, good_enough=resolved).coef

    def screen(self, coef: Floats, known: Sample, band_size: float | None = None) -> Screen:
        """Make a pass, with strata placed by the known rows. Jitter if the band is all ties."""
        problem, block, band_size = self.problem, known.block, band_size or self.band_size
        residual = block.y - block.linear_predictor(coef)
        typical = median_abs(block.y[block.y != 0]) or 1.0
        tie = max(_TIE * min(float(np.abs(residual).mean()), typical), _LAST_BITS * typical)
        n_tied = (1 / known.probabilities) @ (np.abs(residual) <= tie)
        if not self._jitter.size and n_tied > 2 * self.band_size:
            self._jitter = Jitter(_JITTER * tie, new_seed(problem.rng))
        gaps, thinning = self._jitter.applied(block, residual), self.band_size / band_size
        strata = Strata.estimate(
            known, gaps, problem.norms(block), band_size, problem.rank, thinning
        )
        return Screen.of(problem, self.loss, coef, strata, self._jitter)

    def run(self, screen: Screen) -> Solution:
        """Go on from a screen until the gap closes or the passes run out."""
        problem, self._jitter = self.problem, screen.jitter
        objective = screen.total + self._penalties(screen.coef)
        lower, expected_move, n_rounds = 0.0, _MOVE_DECAY * screen.band_width, 0
        last_move, shrinking = np.inf, True
        while objective > screen.rounding:
            model = BandModel(problem, self.loss, screen, self.kept)
            minimum, exact = self.minimise(model, model.jittered, expected_move, rough=shrinking)
            coef, complete = minimum.coef, screen.band_width == np.inf
            bound = model.lower_bound(minimum, objective) if exact else -np.inf
            if bound > -np.inf:
                lower = max(lower, bound)
                found = self._best_candidate(model, coef, lower)
                if found.converged or (complete and found.objective <= objective):
                    return found
                self._jitter = Jitter(self._jitter.size / _JITTER_DECAY, self._jitter.seed)
            if problem.out_of_passes or complete:
                break
            # When progress is slow the band grows, in the end to the whole table.
            n_rounds += 1
            self.band_size *= _BAND_GROWTH if exact or n_rounds > _PATIENCE else 1.0
            following = self._advance(screen, objective, coef)
            move = problem.length(following.coef - screen.coef)
            expected_move = max(move, following.band_width) / _MOVE_DECAY
            # Rough solves only creep toward a corner where many rows tie; a full one lands on it.
            last_move, shrinking = move, move < last_move / 2
            screen, objective = following, following.total + self._penalties(following.coef)
        excess = objective - lower
        return problem.solution(self.loss, screen.coef, objective, excess, screen.rounding)

    def propose(self, screen: Screen) -> tuple[Floats, float] | None:
        """Return the model's minimum and a lower bound, if it stays in the band."""
        model = BandModel(self.problem, self.loss, screen, self.kept)
        minimum, exact = self.minimise(model, model.jittered, screen.band_width, rough=True)
        objective = screen.total + self._penalties(screen.coef)
        lower = model.lower_bound(minimum, objective) if exact else -np.inf
        return (self._candidates(model, minimum.coef)[-1], lower) if lower > -np.inf else None

    def minimise(
        self, model: BandModel, residual: Floats, expected_move: float, rough: bool
    ) -> tuple[Minimum, bool]:
        """Solve a model with these residuals, and tell whether that was to full accuracy.

        A step that leaves the band only leads to the next round, so it may be ``rough``.
        """
        problem, probabilities, origin = self.problem, model.probabilities, model.screen.coef
        # The model is in the step from the screen, which keeps tiny residuals exact.
        block, start = model.rows.block.replace(y=residual), np.zeros(problem.rank)
        low, high = model.rows.low / probabilities, model.rows.high / probabilities
        linear_term, rtol = model.linear_term(), min(problem.tol, 1e-9) / 10
        outside = np.flatnonzero(probabilities < 1)

        def leaves_the_band(now: Floats) -> bool:
            # A near miss is worth another pass only where passes are cheap.
            margins = _NEAR_MISS * problem.rows.in_memory * np.abs(residual[outside])
            return bool((now[outside] * np.sign(residual[outside]) < margins).any())

        step, exact = None, True
        if resolution := resolution_for(block, problem.rank):
            terms = model.norms, linear_term, model.n_kept
            tall = TallModel(problem, resolution, block, low, high, *terms)
            if near := tall.approach(start, leaves_the_band if rough else None):
                if rough and leaves_the_band(near.residual):
                    return Minimum(origin + near.coef, np.empty(0), np.empty(0)), False
                step = tall.finish(near, rtol)
        if step is None:
            resolved = self._resolves_the_band(model.screen.sample.probabilities)

            def good_enough(now: Floats, gap: float) -> bool:
                nonlocal exact
                known = gap < _RESOLVED * np.abs(now - residual).mean() and resolved(now, gap)
                exact = not (known and leaves_the_band(now))
                return not exact

            spread = 2 * expected_move * np.sqrt(problem.rank / problem.basis.total_weight)
            # A band that reaches rows of zeros is infinitely wide, and says nothing of the step.
            is_known = spread < np.abs(residual).max()
            step = interior_point(
                Model(block, problem.penalty, start, linear_term),
                low,
                high,
                rtol,
                spread=spread if is_known else None,
                good_enough=good_enough if rough else None,
            )
        return Minimum(origin + step.coef, step.duals, step.working_weights), exact

    def _advance(self, screen: Screen, objective: float, coef: Floats) -> Screen:
        """Screen at a model's minimum or, if the table is worse off there, on the way to it."""
        following = self.screen(coef, screen.sample)
        slack = screen.rounding + 10 * EPSILON * objective
        slack += self._jitter.size * self.problem.basis.total_weight
        if following.total + self._penalties(coef) <= objective + slack:
            return following
        self.band_size *= _BAND_GROWTH
        return self.screen(self._best_on_segment(screen.coef, coef), following.sample)

    def _best_on_segment(self, start: Floats, end: Floats) -> Floats:
        loss, step = self.loss, end - start

        def changes(block: Block) -> Floats:
            residual, moved = block.y - block.linear_predictor(start), block.matvec(step)
            low, high = slopes(loss, block)
            # Row by row, since an outlier would drown a difference of sums in rounding error.
            before = np.maximum(low * residual, high * residual)
            trials = (residual - length * moved for length in _LENGTHS)
            with np.errstate(over="ignore", invalid="ignore"):
                return np.array([(np.maximum(low * r, high * r) - before).sum() for r in trials])

        points = start + np.outer(_LENGTHS, step)
        totals = self.problem.rows.reduce(changes) + [self._penalties(point) for point in points]
        return points[np.nanargmin(totals)]

    def _candidates(self, model: BandModel, coef: Floats) -> list[Floats]:
        """Return a model's minimiser and, under jitter, also that for the true responses."""
        screen = model.screen
        if not screen.jitter.size:
            return [coef]
        return [coef, self.minimise(model, model.rows.block.y, screen.band_width, False)[0].coef]

    def _best_candidate(self, model: BandModel, coef: Floats, lower: float) -> Solution:
        loss, screen, candidates = self.loss, model.screen, self._candidates(model, coef)
        totals = self.problem.rows.reduce(
            lambda block: np.array(
                [block.weights @ loss._value(loss._argument(block, at)) for at in candidates]
            )
        )
        totals += [self._penalties(at) for at in candidates]
        coef, objective = candidates[totals.argmin()], totals.min()
        return self.problem.solution(loss, coef, objective, objective - lower, screen.rounding)

    def _penalties(self, coef: Floats) -> float:
        """Return the part of the objective that is not the table's."""
        value = self.problem.penalty.value(coef)
        if self.kept is None:
            return value
        block, low, high = absolute_rows(self.kept)
        return value + total_loss(low, high, block.y - block.matvec(coef))

    def _resolves_the_band(self, probabilities: Floats) -> Callable[[Floats, float], bool]:
        """Return a test of whether a sample's solve is accurate enough to place the next band."""
        counts, most = 1 / probabilities, _RESOLVED_BANDS * self.band_size
        return lambda residual, gap: bool(
            counts @ (np.abs(residual[: len(counts)]) < 2 * gap) <= most
        )
