"""One pass of screening, and the small model that it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem, rounding_error
from rowsift.regression.methods._kinked._bound import lower_bound
from rowsift.regression.methods._kinked._rows import absolute_rows, joined, rounding_at_kink, slopes
from rowsift.regression.methods._strata import Strata
from rowsift.rows import Block, new_seed
from rowsift.sampling import Sample
from rowsift.solvers import KinkedRows, Minimum

_EXTREME_QUANTILE = 0.005  # Caps how much more a row counts on the steep side of the kink.
_OVERSHOOT = 1e-3  # Of its range: how far a dual may stray, and still be put right.


@dataclass(frozen=True)
class Jitter:
    """Moves each response by at most ``size``, the same way in every pass."""

    size: float = 0.0
    seed: int = 0

    def applied(self, block: Block, residual: Floats) -> Floats:
        return residual + self.size * (2 * block.uniforms(self.seed) - 1) if self.size else residual


@dataclass(frozen=True)
class Screen:
    """What one pass found at some coefficients, with each row's side set by the jitter.

    Attributes
    ----------
    coef : ndarray
    total : float
        The sum of the rows' losses.
    tangent : float
        That sum if each row's loss were linear, with the slope of its side.
    rounding : float
    negative_gradient : ndarray
        The sum of the rows, each times the slope of its side.
    sample : Sample
    residual, norms : ndarray
        The sample's, as the pass saw them. Computed again, a residual at the kink could change
        sides.
    band_width : float
    jitter : Jitter
    """

    coef: Floats
    total: float
    tangent: float
    rounding: float
    negative_gradient: Floats
    sample: Sample
    residual: Floats
    norms: Floats
    band_width: float
    jitter: Jitter

    @classmethod
    def of(
        cls, problem: Problem, loss: Loss, coef: Floats, strata: Strata, jitter: Jitter
    ) -> Screen:
        """Make the pass."""
        norms, seed = problem.norms, new_seed(problem.rng)
        jitter = jitter if strata.band_width < np.inf else Jitter()
        # A row on the steep side of an extreme quantile holds the fit up, and counts for more.
        level = loss.quantile_level or 0.5
        emphasis = 0.5 / (level + _EXTREME_QUANTILE), 0.5 / (1 - level + _EXTREME_QUANTILE)

        def screen_block(block: Block) -> tuple[Floats, Floats, list, list, list]:
            residual, total, dual_size, negative_gradient = loss._sweep(block, coef)
            gaps, tangent, squares = jitter.applied(block, residual), total, norms(block)
            if jitter.size:
                duals = np.where(gaps > 0, *slopes(loss, block)[::-1])
                tangent, negative_gradient = float(duals @ residual), block.rmatvec(duals)
            sample = strata.draw(block, gaps, squares, seed, emphasis)
            drawn = sample.block.index - block.start
            sums = np.array([total, tangent, rounding_error(dual_size)])
            return sums, negative_gradient, [sample], [residual[drawn]], [squares[drawn]]

        (total, tangent, rounding), gradient, samples, *values = problem.rows.reduce(screen_block)
        drawn = Sample.joined(samples), np.concatenate(values[0]), np.concatenate(values[1])
        rounding += rounding_at_kink(loss, drawn[0].block, drawn[1])
        return cls(coef, total, tangent, rounding, gradient, *drawn, strata.band_width, jitter)


class BandModel:
    """A screen's sample, then any rows that are always kept, and a linear term for all others.

    Attributes
    ----------
    rows : KinkedRows
        With their residuals as the response, and weighted to stand for the table. Their slopes
        are their own.
    probabilities, norms : ndarray
    jittered : ndarray
        The residuals under the screen's jitter.
    held : ndarray
        The duals with which the rows are in the screen's sums.
    n_kept : int
    """

    def __init__(self, problem: Problem, loss: Loss, screen: Screen, kept: Block | None) -> None:
        self.problem, self.loss, self.screen = problem, loss, screen
        sample, residual = screen.sample, screen.residual
        low, high = slopes(loss, sample.block)
        self.rows = KinkedRows(sample.weighted.replace(y=residual, vectors={}), low, high)
        self.probabilities, self.norms = sample.probabilities, screen.norms
        self.jittered = screen.jitter.applied(sample.block, residual)
        self.held, self.n_kept = np.where(self.jittered > 0, high, low), 0
        if kept is not None:
            extra = kept.replace(y=kept.y - kept.matvec(screen.coef))
            self.rows, self.n_kept = joined([self.rows, absolute_rows(extra)]), kept.n_rows
            self.probabilities = np.append(self.probabilities, np.ones(kept.n_rows))
            self.norms = np.append(self.norms, problem.norms(kept.take(np.arange(kept.n_rows))))
            self.jittered = np.append(self.jittered, extra.y)
            self.held = np.append(self.held, np.zeros(kept.n_rows))

    def linear_term(self) -> Floats:
        """Return what makes the model's gradient the table's, for steps from the screen."""
        screen, in_sample = self.screen, self.rows.block.rmatvec(self.held / self.probabilities)
        return screen.negative_gradient - in_sample - self.problem.penalty.gradient(screen.coef)

    def lower_bound(self, minimum: Minimum, objective: float) -> float:
        """Bound the table's optimum from below by the duals of the model's minimum.

        Rows outside the sample keep their duals. A sampled row takes the whole change that the
        model gave it, which it can bear only if it is in the band or stayed on its side.
        """
        screen, (block, low, high), held = self.screen, self.rows, self.held
        wanted = held + (minimum.duals - held / self.probabilities)
        if (np.maximum(wanted - high, low - wanted) > _OVERSHOOT * (high - low)).any():
            return -np.inf
        return lower_bound(
            self.problem,
            self.loss,
            self.rows,
            Minimum(minimum.coef, wanted, minimum.working_weights),
            at=screen.coef,
            objective=objective,
            outside=screen.negative_gradient - block.rmatvec(held),
            outside_value=screen.tangent - float(held @ block.y),
        )
