"""Bootstrap draws of a piecewise linear loss, from one shared band.

At the table's optimum every draw has the same residuals, so all share their first screen: the same
sample, and for the other rows a gradient that one matrix product gives for many draws. One more
pass certifies them all. A draw whose optimum lies beyond the band goes on as any fit does.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.regression.many._sharing import run_together, with_rows
from rowsift.regression.many._weights import DrawWeights
from rowsift.regression.methods import Screen, Screening
from rowsift.rows import Block, run_in_order
from rowsift.sampling import Sample

_TRIAL_DRAWS = 6  # They show how far a draw moves, which clusters and weights can multiply.
_MARGIN = 1.5  # The band's size, over what a typical trial needed.


def band_draws(
    problem: Problem, loss: Loss, coef: Floats, weights: DrawWeights, max_passes: int
) -> tuple[Floats, Flags]:
    """Return each draw's coefficients, and whether they are certified."""
    screening = Screening(problem, loss)
    screen = screening.screen(coef, screening.pilot(), screening.safe_band(problem.rows.n_rows))
    found = _Band(problem, loss, screen, weights[:_TRIAL_DRAWS]).fits(max_passes)
    if len(weights) > _TRIAL_DRAWS:
        needed = float(np.median([_band_needed(screen, one.coef) for one in found]))
        screen = screening.screen(coef, screen.sample, screening.affordable(_MARGIN * needed))
        found += _Band(problem, loss, screen, weights[_TRIAL_DRAWS:]).fits(max_passes)
    return np.array([one.coef for one in found]), np.array([one.converged for one in found])


def _band_needed(screen: Screen, coef: Floats) -> float:
    """Estimate the size of the least band that holds all rows that change sides on the way here."""
    block, probabilities = screen.sample.block, screen.sample.probabilities
    scales = np.sqrt(screen.norms + 1e-300)
    moves = np.abs(block.matvec(coef - screen.coef)) / scales
    # Few of the sampled rows cross, so the longest move of any shows more than they do.
    longest = moves[probabilities < 1].max(initial=0.0)
    return float((np.abs(screen.residual) <= longest * scales) @ (1 / probabilities))


class _Band:
    """Some draws, and the screen from which they start."""

    def __init__(self, problem: Problem, loss: Loss, screen: Screen, weights: DrawWeights) -> None:
        self.problem, self.loss, self.screen, self.weights = problem, loss, screen, weights
        self._sides = partial(_sides, loss, screen.coef, screen.jitter.applied)
        self.totals, self.gradients = self._sums()

    def fits(self, max_passes: int) -> list[Solution]:
        problem, screening = self.problem, Screening(self.problem, self.loss)
        proposals: list[tuple[Floats, float] | None] = []
        run_in_order(
            lambda draw: screening.propose(self._screen(draw)), len(self.weights), proposals.append
        )
        found = self._certified({draw: one for draw, one in enumerate(proposals) if one})
        left = [draw for draw in range(len(proposals)) if draw not in found]
        fits = [partial(self._go_on, draw) for draw in left]
        found.update(zip(left, run_together(problem, fits, max_passes), strict=True))
        return [found[draw] for draw in range(len(proposals))]

    def _sums(self) -> tuple[Floats, Floats]:
        """Make a pass for each draw's total, tangent and rounding error, and its gradient."""
        weights, sides, rank = self.weights, self._sides, self.problem.rank

        def sums(block: Block) -> tuple[Floats, Floats]:
            residual, duals, other = sides(block)
            terms = np.array([residual, residual, np.copysign(block.y, duals)])
            totals, gradients = np.empty((len(weights), 3)), np.empty((len(weights), rank))
            for draws in weights.chunks(block):
                drawn = weights[draws].times(block, duals)
                totals[draws], gradients[draws] = (terms @ drawn).T, block.rmatmul(drawn).T
            if (misplaced := (excess := (other - duals) * residual) > 0).any():  # By the jitter.
                totals[:, 0] += weights.of(block.take(misplaced)) @ excess[misplaced]
            return totals, gradients

        return self.problem.rows.reduce(sums)

    def _screen(self, draw: int) -> Screen:
        sample, (total, tangent, dual_size) = self.screen.sample, self.totals[draw]
        return replace(
            self.screen,
            total=total,
            tangent=tangent,
            rounding=rounding_error(dual_size),
            negative_gradient=self.gradients[draw],
            sample=Sample(self.weights.reweigh(draw, sample.block), sample.probabilities),
        )

    def _certified(self, proposals: dict[int, tuple[Floats, float]]) -> dict[int, Solution]:
        """Make a pass for the proposals' objectives, and return those that close their gaps.

        An objective is the tangent, plus what the rows that change sides add. By Cauchy and
        Schwarz, only rows near the kink for their exact leverage can.
        """
        if not proposals:
            return {}
        problem, sides, metric = self.problem, self._sides, self.problem.basis.metric
        numbers, jitter = np.array(list(proposals)), self.screen.jitter.size
        steps = np.array([coef for coef, _ in proposals.values()]) - self.screen.coef
        weights, longest = self.weights[numbers], max(map(problem.length, steps))
        longest *= np.sqrt(problem.rank) * (1 + 1e-6)  # With room for the norms' rounding errors.

        def excesses(block: Block) -> Floats:
            residual, duals, other = sides(block)
            near = np.abs(residual) <= longest * np.sqrt(block.row_norms(metric)) + jitter
            rows, change, found = block.take(near), (other - duals)[near], np.zeros(len(steps))
            for draws in weights.chunks(rows) if rows.n_rows else ():
                moved = residual[near, None] - rows.matmul(steps[draws].T)
                moved *= weights[draws].times(rows, change)
                found[draws] = np.ones(rows.n_rows) @ np.maximum(moved, 0.0, out=moved)
            return found

        totals = self.totals[numbers, 1] + problem.rows.reduce(excesses)
        totals -= np.einsum("ij,ij->i", self.gradients[numbers], steps)
        found = {}
        for (draw, (coef, lower)), total in zip(proposals.items(), totals, strict=True):
            objective = total + problem.penalty.value(coef)
            rounding = rounding_error(self.totals[draw, 2])
            found[draw] = problem.solution(self.loss, coef, objective, objective - lower, rounding)
        return {draw: one for draw, one in found.items() if one.converged}

    def _go_on(self, draw: int, problem: Problem) -> Solution:
        rows = problem.rows.transformed(partial(self.weights.reweigh, draw))
        return Screening(with_rows(problem, rows), self.loss).run(self._screen(draw))


def _sides(
    loss: Loss, coef: Floats, jittered: Callable[[Block, Floats], Floats], block: Block
) -> tuple[Floats, Floats, Floats]:
    """Return the residuals as a screen sees them, and the slopes of their own and other sides."""
    residual, (least, greatest) = loss._sweep(block, coef).t, loss.gradient_range(block.y)
    above = jittered(block, residual) > 0
    return residual, np.where(above, -least, -greatest), np.where(above, -greatest, -least)
