"""Drawing samples of one table, of a given size or of a given distortion."""

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.coresets._calibrate import Optimum, calibrated_weights
from rowsift.coresets._candidates import Candidates
from rowsift.coresets._draw import draw_sample, essential_rows
from rowsift.coresets._methods import METHODS, Options, with_calibration, with_rank
from rowsift.coresets._pilot import pilot_fit
from rowsift.coresets._pool import every_row, pool_size
from rowsift.coresets._problem import Problem
from rowsift.coresets._result import Distortion
from rowsift.coresets.distortion import Gauge
from rowsift.rows import Block

# Of eps. The search gives a lower estimate, and a looser one where the loss has local minima.
_MARGIN, _MARGIN_IF_NOT_CONVEX = 0.85, 0.75
_CALIBRATION_ATTEMPTS = 3  # Draws from one pool. If all fail, the size is the cause.
_FIRST_ROWS = 0.25  # Times d / eps²: what the easiest tables need.
_LEAST_POOL, _SPARE_ROWS = 1.5, 200  # Times the size, and more: a pool then surely exceeds it.
_MOST_STEPS = 6  # Of √2, by which the size grows in a round.


@dataclass(frozen=True)
class Drawn:
    """Weighted rows of ``problem.rows``, and what is known of them."""

    sample: Block
    calibrated: bool = False
    distortion: Distortion | None = None


def whole_table(problem: Problem) -> Drawn:
    """Return every row that has weight. Its optimum is the table's as it stands."""
    return Drawn(every_row(problem.rows), calibrated=True)


def first_size(problem: Problem, eps: float) -> int:
    """Return a size that is seldom more than this distortion needs."""
    dimension = max(problem.dimension, 1)
    return int(max(_FIRST_ROWS * dimension / max(eps, 1e-9) ** 2, 4 * dimension + 16))


class Sampler:
    """Holds the work that samples of any size share."""

    def __init__(
        self,
        candidates: Candidates,
        method: str,
        options: Options,
        keep_rank: bool,
        optimum: Optimum | None,
    ) -> None:
        self._candidates, self._problem = candidates, candidates.problem
        self._rng, self._optimum = options.rng, optimum
        self._keep_rank, self._balance = keep_rank, method != "uniform"
        plan = METHODS[method](candidates, options)
        if keep_rank and method == "uniform":
            plan = with_rank(self._problem, plan)
        self._plan = plan if optimum is None else with_calibration(self._problem, plan, optimum)

    def _certain(self, pool: Block) -> Flags:
        priority: Floats = 1 + self._rng.random(pool.n_rows)
        if self._optimum is not None and self._problem.loss.piecewise_linear:
            return essential_rows(self._problem, pool, priority, self._optimum.on_kink(pool))
        if self._keep_rank:
            return essential_rows(self._problem, pool, priority)
        return np.zeros(pool.n_rows, bool)

    def of_size(self, size: int) -> Drawn:
        """Draw ``size`` rows, or all of them if there are no more."""
        problem, plan, optimum = self._problem, self._plan, self._optimum
        expected, at_least = pool_size(problem.dimension, size), _LEAST_POOL * size + _SPARE_ROWS
        pool = self._candidates.pool(plan.share, expected, at_least, plan.by_lewis)
        if size >= pool.n_rows:  # The pool is only this small if it is the table.
            return Drawn(pool, calibrated=True)
        scores, lewis, pilot = plan.score(pool), None, optimum.pilot if optimum else None
        if self._balance and problem.dimension:
            lewis = self._candidates.lewis(plan.power)
            if pilot is None and problem.has_optimum and size >= 2 * problem.dimension:
                pilot = pilot_fit(problem, pool)
        for _ in range(_CALIBRATION_ATTEMPTS):
            certain = self._certain(pool)
            sample = draw_sample(problem, pool, scores, size, certain, self._rng, lewis, pilot)
            if optimum is None:
                break
            if (weights := calibrated_weights(problem, optimum, sample)) is not None:
                return Drawn(sample.replace(weights=weights), calibrated=True)
        return Drawn(sample)

    def within(self, eps: float) -> Drawn:
        """Draw ever larger samples until the measured distortion is within ``eps``."""
        problem = self._problem
        gauge, size = Gauge(problem, self._candidates, self._rng), first_size(problem, eps)
        margin = _MARGIN if problem.loss.convex else _MARGIN_IF_NOT_CONVEX
        while size < problem.rows.n_rows:
            drawn = self.of_size(size)
            if drawn.sample.n_rows < size:
                break
            if self._optimum is not None and not drawn.calibrated:
                size *= 2
                continue
            found = gauge.measure(drawn.sample)
            goal = eps if found.exact else margin * eps
            if found.worst <= goal:
                return replace(drawn, distortion=found)
            # A balanced draw's error falls about as the size to the power 2/3. Whole steps of √2
            # keep the last digits of the measurement from changing the size.
            steps = np.clip(np.ceil(3 * np.log2(found.worst / goal)), 1, _MOST_STEPS)
            size = int(size * 2 ** (steps / 2))
        return replace(whole_table(problem), distortion=gauge.of_whole_table())
