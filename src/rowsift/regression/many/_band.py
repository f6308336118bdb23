"""Bootstrap draws of a piecewise linear loss, from one shared band.

At the table's optimum every draw has the same residuals, so all share their first screen: the same
sample, and for the other rows a gradient that one matrix product gives for many draws. A draw
whose optimum lies beyond the band goes on as any fit does.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, Solution, rounding_error
from rowsift.regression.many._sharing import run_together, with_rows
from rowsift.regression.many._weights import DrawWeights
from rowsift.regression.methods import Screen, Screening
from rowsift.rows import Block
from rowsift.sampling import Sample

_TRIAL_DRAWS = 8  # They show how far a draw moves, which clusters and weights can multiply.
_MARGIN = 1.5  # The band's width, over the distance of the furthest row that crossed in a trial.


def band_draws(
    problem: Problem, loss: Loss, coef: Floats, weights: DrawWeights, max_passes: int
) -> tuple[Floats, Flags]:
    """Return each draw's coefficients, and whether they are certified."""
    screening = Screening(problem, loss)
    pilot = screening.pilot()
    screen = screening.screen(coef, pilot, screening.safe_band(problem.rows.n_rows))
    found = _fits(problem, loss, screen, weights[:_TRIAL_DRAWS], max_passes)
    if len(weights) > _TRIAL_DRAWS:
        crossing = np.median([_reach(screen, one.coef) for one in found])
        screen = screening.screen(coef, screen.sample, screening.affordable(_MARGIN * crossing))
        found += _fits(problem, loss, screen, weights[_TRIAL_DRAWS:], max_passes)
    return np.array([one.coef for one in found]), np.array([one.converged for one in found])


def _reach(screen: Screen, coef: Floats) -> float:
    """Estimate the size of the least band that holds all rows that change sides on the way here."""
    block, probabilities = screen.sample.block, screen.sample.probabilities
    scales = np.sqrt(screen.norms + 1e-300)
    moves = np.abs(block.matvec(coef - screen.coef)) / scales
    # Few of the sampled rows cross, so the longest move of any shows more than they do.
    longest = moves[probabilities < 1].max(initial=0.0)
    return float((np.abs(screen.residual) <= longest * scales) @ (1 / probabilities))


def _fits(
    problem: Problem, loss: Loss, screen: Screen, weights: DrawWeights, max_passes: int
) -> list[Solution]:
    coef, jitter = screen.coef, screen.jitter

    def sums(block: Block) -> tuple[Floats, Floats]:
        residual = loss._sweep(block, coef).t
        low, high = loss.gradient_range(block.y)
        duals = np.where(jitter.applied(block, residual) > 0, -low, -high)
        losses = np.maximum(-low * residual, -high * residual)
        terms = np.array([losses, duals * residual, np.abs(duals * block.y)])
        totals, gradients = np.empty((len(weights), 3)), np.empty((len(weights), len(coef)))
        for draws, drawn in weights.chunks(block):
            totals[draws] = drawn @ terms.T
            gradients[draws] = block.rmatmul(np.multiply(drawn, duals, out=drawn).T).T
        return totals, gradients

    def fit(draw: int, own: Problem) -> Solution:
        reweigh, (total, tangent, dual_size) = partial(weights.reweigh, draw), totals[draw]
        first = replace(
            screen,
            total=total,
            tangent=tangent,
            rounding=rounding_error(dual_size),
            negative_gradient=gradients[draw],
            sample=Sample(reweigh(screen.sample.block), screen.sample.probabilities),
        )
        return Screening(with_rows(own, own.rows.transformed(reweigh)), loss).run(first)

    totals, gradients = problem.rows.reduce(sums)
    return run_together(problem, [partial(fit, draw) for draw in range(len(weights))], max_passes)
