"""Exact fits for losses with one kink (quantile, ℓ1, hinge), by sampling and screening.

Away from its kink such a loss is linear, so a row matters only if its residual may change sign.
Each round makes one pass. It keeps the band of rows that lie near the current fit for their
leverage, samples the others ever more thinly with distance, and sums the exact gradient of all.
The small model that this gives is solved by interior point. Once no row outside the band changes
sign, the model's optimum is the table's, and its duals prove it.

The band is the preprocessing of Portnoy and Koenker (1997). The thin sample beyond it sparsifies
the Bregman divergence (Jambulapati, Lee, Liu and Sidford 2024, Lemma 1.10), so a round whose band
is wrong still moves toward the optimum.

When more rows tie at the kink than a band holds, the responses are jittered a little. That
ranks the tied rows and spreads duals over them; the gap is still that of the true responses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rowsift._typing import EPSILON, Floats
from rowsift.losses import Loss, Quantile
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.regression.duality import balance
from rowsift.regression.methods._line_search import best_on_segment
from rowsift.regression.methods._strata import Strata
from rowsift.rows import Block, new_seed
from rowsift.sampling import Sample
from rowsift.solvers import Minimum, Model, interior_point, median_abs


def solve_kinked(problem: Problem, loss: Loss, start: Floats | None = None) -> Solution:
    """Minimise a loss with one kink. A ``start`` near the optimum saves work."""
    n_rows, rank = problem.rows.n_rows, problem.rank
    band_size = max(1.2 * np.sqrt(n_rows * rank), 25 * rank, 300)
    if not problem.sampling_pays(band_size):
        return _solve_whole(problem, loss, start)
    return _Screening(problem, loss, band_size).run(start)


def _solve_whole(problem: Problem, loss: Loss, start: Floats | None) -> Solution:
    block = problem.whole
    model = Model(block, problem.penalty, problem.least_squares(block) if start is None else start)
    low, high = _slopes(loss, block)
    minimum = interior_point(model, low, high, rtol=min(problem.tol / 30, 3e-12))
    coef, sweep = minimum.coef, loss._sweep(block, minimum.coef)
    objective, pull = sweep.total + problem.penalty.value(coef), sweep.negative_gradient
    sample, rounding = Sample(block, np.ones(block.n_rows)), rounding_error(sweep.dual_size)
    screen = _Screen(coef, objective, objective, rounding, pull, sample, sweep.t, np.inf, _Jitter())
    excess = objective - _lower_bound(problem, loss, screen, minimum)
    return problem.solution(loss, coef, objective, excess, rounding)


def _slopes(loss: Loss, block: Block) -> tuple[Floats, Floats]:
    slopes = loss._kink(block)
    assert slopes is not None
    return slopes


@dataclass(frozen=True)
class _Jitter:
    """Moves each response by at most ``size``, the same way in every pass."""

    size: float = 0.0
    seed: int = 0

    def applied(self, block: Block, residual: Floats) -> Floats:
        return residual + self.size * (2 * block.uniforms(self.seed) - 1) if self.size else residual


@dataclass(frozen=True)
class _Screen:
    """What one pass found at some coefficients, with each row's side set by the jitter."""

    coef: Floats
    objective: float
    tangent: float  # The objective if each row's loss were linear, with the slope of its side.
    rounding: float
    pull: Floats  # The duals of all rows, summed.
    sample: Sample
    # The sample's, as the pass saw them: computed again, one at the kink could change sides.
    residual: Floats
    band_width: float
    jitter: _Jitter


class _Screening:
    """The rounds of one fit."""

    def __init__(self, problem: Problem, loss: Loss, band_size: float) -> None:
        self.problem, self.loss, self.band_size = problem, loss, band_size
        self.jitter = _Jitter()

    def run(self, start: Floats | None) -> Solution:
        problem, loss = self.problem, self.loss
        screen = self._screen(*self._pilot_fit(start))
        lower, expected_move, slow_rounds = 0.0, 4 * screen.band_width, -4
        last_move, shrinking = np.inf, True
        while screen.objective > screen.rounding:
            minimum, exact = self._solve_model(
                screen, screen.jitter, expected_move, rough=shrinking
            )
            coef, complete = minimum.coef, screen.band_width == np.inf
            bound = _lower_bound(problem, loss, screen, minimum) if exact else -np.inf
            if bound > -np.inf:
                lower = max(lower, bound)
                found = self._best_candidate(screen, coef, lower)
                if found.converged or (complete and found.objective <= screen.objective):
                    return found
                self.jitter = _Jitter(self.jitter.size / 100, self.jitter.seed)
            if problem.out_of_passes or complete:
                break
            # When progress is slow the band grows, in the end to the whole table.
            slow_rounds += 1
            self.band_size *= 1.6 if exact or slow_rounds > 0 else 1.0
            following = self._screen(coef, screen.sample)
            slack = screen.rounding + 10 * EPSILON * screen.objective
            slack += self.jitter.size * problem.basis.total_weight
            if not following.objective <= screen.objective + slack:
                self.band_size *= 1.6
                coef = best_on_segment(problem, loss, screen.coef, coef)
                following = self._screen(coef, following.sample)
            move = problem.length(coef - screen.coef)
            expected_move = max(move, following.band_width) / 4
            # Rough solves only creep toward a corner where many rows tie; a full one lands on it.
            last_move, shrinking = move, move < last_move / 2
            screen = following
        excess = screen.objective - lower
        return problem.solution(loss, screen.coef, screen.objective, excess, screen.rounding)

    def _best_candidate(self, screen: _Screen, coef: Floats, lower: float) -> Solution:
        """Evaluate a model's minimiser; under jitter, also that for the true responses."""
        problem, candidates = self.problem, [coef]
        if screen.jitter.size:
            candidates.append(
                self._solve_model(screen, _Jitter(), screen.band_width, rough=False)[0].coef
            )
        objective, coef = min(
            ((problem.objective(self.loss, at), at) for at in candidates), key=lambda pair: pair[0]
        )
        return problem.solution(self.loss, coef, objective, objective - lower, screen.rounding)

    def _pilot_fit(self, start: Floats | None) -> tuple[Floats, Sample]:
        problem = self.problem
        pilot = problem.pilot(2 * self.band_size)
        block = pilot.weighted
        start = problem.least_squares(block) if start is None else start
        resolved = self._resolves_the_band(pilot)
        model, slopes = Model(block, problem.penalty, start), _slopes(self.loss, block)
        return interior_point(model, *slopes, 1e-12, good_enough=resolved).coef, pilot

    def _resolves_the_band(self, sample: Sample) -> Callable[[Floats, float], bool]:
        """Return a test of whether a solve is accurate enough to place the next band."""
        counts, most = 1 / sample.probabilities, 3 * self.band_size
        return lambda residual, gap: bool(counts @ (np.abs(residual) < 2 * gap) <= most)

    def _strata(self, coef: Floats, known: Sample) -> Strata:
        """Place the strata by the rows at hand, and start to jitter if the band is all ties."""
        problem, block = self.problem, known.block
        norms, residual = problem.norms(block), block.y - block.matvec(coef)
        typical = median_abs(block.y[block.y != 0]) or 1.0
        noise, finest = min(float(np.abs(residual).mean()), typical), 100 * EPSILON * typical
        tied = np.abs(residual) <= max(1e-10 * noise, finest)
        if not self.jitter.size and (1 / known.probabilities) @ tied > 2 * self.band_size:
            self.jitter = _Jitter(max(1e-7 * noise, 1e3 * finest), new_seed(problem.rng))
        gaps = self.jitter.applied(block, residual)
        return Strata.estimate(known, gaps, norms, self.band_size, problem.rank)

    def _screen(self, coef: Floats, known: Sample) -> _Screen:
        problem, loss, strata = self.problem, self.loss, self._strata(coef, known)
        norms, seed = problem.norms, new_seed(problem.rng)
        jitter = self.jitter if strata.band_width < np.inf else _Jitter()

        # A row on the steep side of an extreme quantile holds the fit up, and counts for more.
        q = loss.q if isinstance(loss, Quantile) else 0.5
        emphasis = 1 / (2 * q + 0.01), 1 / (2 * (1 - q) + 0.01)

        def screen_block(block: Block) -> tuple[Floats, Floats, list[Sample], list[Floats]]:
            residual, total, dual_size, pull = loss._sweep(block, coef)
            gaps, tangent = jitter.applied(block, residual), total
            if jitter.size:
                duals = np.where(gaps > 0, *_slopes(loss, block)[::-1])
                tangent, pull = float(duals @ residual), block.rmatvec(duals)
            sample = strata.draw(block, gaps, norms(block), seed, emphasis)
            totals = np.array([total, tangent, rounding_error(dual_size)])
            return totals, pull, [sample], [residual[sample.block.index - block.start]]

        totals, pull, samples, residuals = problem.rows.reduce(screen_block)
        objective, tangent = totals[:2] + problem.penalty.value(coef)
        drawn = Sample.joined(samples), np.concatenate(residuals)
        return _Screen(coef, objective, tangent, totals[2], pull, *drawn, strata.band_width, jitter)

    def _solve_model(
        self, screen: _Screen, jitter: _Jitter, expected_move: float, rough: bool
    ) -> tuple[Minimum, bool]:
        """Solve a screen's model under a jitter, and tell whether that was to full accuracy.

        A step that leaves the band only leads to the next round, so it may be ``rough``.
        """
        problem, block = self.problem, screen.sample.weighted
        residual, (low, high) = screen.residual, _slopes(self.loss, block)
        sides = screen.jitter.applied(block, residual) > 0
        pull = screen.pull - block.rmatvec(np.where(sides, high, low))
        residual = jitter.applied(block, residual)
        outside = np.flatnonzero(screen.sample.probabilities < 1)
        margins = 0.3 * np.abs(residual[outside])
        resolved, exact = self._resolves_the_band(screen.sample), True

        def leaves_the_band(now: Floats, gap: float) -> bool:
            nonlocal exact
            change = now - residual
            if gap < 0.15 * np.abs(change).mean() and resolved(now, gap):
                # Few rows outside the band are in the sample, so a near miss counts as well.
                exact = not (now[outside] * np.sign(residual[outside]) < margins).any()
            return not exact

        # The model is in the step from here, which keeps tiny residuals exact.
        pull -= problem.penalty.gradient(screen.coef)
        model = Model(block.replace(y=residual), problem.penalty, np.zeros(problem.rank), pull)
        spread = 2 * expected_move * np.sqrt(problem.rank / problem.basis.total_weight)
        step = interior_point(
            model,
            low,
            high,
            min(problem.tol, 1e-9) / 10,
            spread=spread if spread < np.inf else None,
            good_enough=leaves_the_band if rough else None,
        )
        return Minimum(screen.coef + step.coef, step.duals, step.working_weights), exact


def _lower_bound(problem: Problem, loss: Loss, screen: _Screen, minimum: Minimum) -> float:
    """Bound the optimum from below by a model's duals.

    Rows outside the sample keep their duals. A sampled row takes the whole change that the model
    gave it, which it can bear only if it is in the band or stayed on its side.
    """
    block, probabilities = screen.sample.block, screen.sample.probabilities
    residual, (low, high) = screen.residual, _slopes(loss, block)
    held = np.where(screen.jitter.applied(block, residual) > 0, high, low)
    wanted = held + (minimum.duals - held / probabilities)
    if (np.maximum(wanted - high, low - wanted) > 1e-3 * (high - low)).any():
        return -np.inf
    dual = balance(
        problem,
        loss,
        screen.sample.weighted,
        outside=screen.pull - block.rmatvec(held),
        duals=wanted,
        bounds=(low, high),
        working_weights=minimum.working_weights,
        coef=minimum.coef,
        t=residual,
        objective=screen.objective,
    )
    step_penalty = problem.penalty.value(dual.coef - screen.coef)
    return screen.tangent + float((dual.duals - held) @ residual) - step_penalty - dual.hidden
