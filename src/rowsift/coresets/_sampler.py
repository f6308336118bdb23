"""Drawing samples of one table, of a given size or of a given distortion."""

from dataclasses import dataclass, replace

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.coresets._calibrate import Optimum, calibrated_weights
from rowsift.coresets._draw import draw_sample, essential_rows, pool_for
from rowsift.coresets._methods import METHODS, Options, with_calibration, with_rank
from rowsift.coresets._pool import every_row
from rowsift.coresets._problem import Problem
from rowsift.coresets._result import Distortion
from rowsift.coresets.distortion import Gauge
from rowsift.rows import Block

_MARGIN = 0.85  # Of eps: the search gives a lower estimate, so it has to come out below.
_CALIBRATION_ATTEMPTS = 3


@dataclass(frozen=True)
class Drawn:
    """Weighted rows of ``problem.basis.rows``, and what is known of them."""

    sample: Block
    calibrated: bool = False
    distortion: Distortion | None = None


def whole_table(problem: Problem) -> Drawn:
    """Return every row that has weight. Its optimum is the table's as it stands."""
    return Drawn(every_row(problem.basis.rows), calibrated=True)


class Sampler:
    """Holds the work that samples of any size share."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        options: Options,
        keep_rank: bool,
        optimum: Optimum | None,
    ) -> None:
        self._problem, self._rng, self._optimum = problem, options.rng, optimum
        self._keep_rank, self._balance = keep_rank, method != "uniform"
        plan = METHODS[method](problem, options)
        if keep_rank and method == "uniform":
            plan = with_rank(problem, plan)
        self._plan = plan if optimum is None else with_calibration(problem, plan, optimum)

    def _certain(self, pool: Block) -> Flags:
        priority: Floats = 1 + self._rng.random(pool.n_rows)
        if self._optimum is not None and self._optimum.kink is not None:
            return essential_rows(self._problem, pool, priority, self._optimum.on_kink(pool))
        if self._keep_rank:
            return essential_rows(self._problem, pool, priority)
        return np.zeros(pool.n_rows, bool)

    def of_size(self, size: int) -> Drawn:
        """Draw ``size`` rows, or all of them if there are no more."""
        problem, plan, optimum = self._problem, self._plan, self._optimum
        pool = pool_for(problem, plan, size, self._rng)
        if size >= pool.n_rows:  # The pool is only this small if it is the table.
            return Drawn(pool, calibrated=True)
        for _ in range(_CALIBRATION_ATTEMPTS):
            sample = draw_sample(
                problem,
                plan,
                pool,
                size,
                self._certain(pool),
                self._rng,
                balance=self._balance,
                pilot=None if optimum is None else optimum.pilot,
            )
            if optimum is None:
                break
            if (weights := calibrated_weights(problem, optimum, sample)) is not None:
                return Drawn(sample.replace(weights=weights), calibrated=True)
        return Drawn(sample)

    def within(self, eps: float) -> Drawn:
        """Draw ever larger samples until the measured distortion is within ``eps``."""
        problem, gauge = self._problem, Gauge(self._problem, self._rng)
        rank = max(problem.basis.rank, 1)
        size = max(0.25 * rank / max(eps, 1e-9) ** 2, 4 * rank + 16)
        while size < problem.rows.n_rows:
            drawn = self.of_size(int(size))
            if drawn.sample.n_rows < int(size):
                break
            if self._optimum is not None and not drawn.calibrated:
                size *= 2
                continue
            found = gauge.measure(drawn.sample)
            goal = eps if found.exact else _MARGIN * eps
            if found.worst <= goal:
                return replace(drawn, distortion=found)
            # A balanced draw's error falls about as the size to the power 2/3. Whole steps of √2
            # keep the last digits of the measurement from changing the size.
            steps = np.clip(np.ceil(3 * np.log2(found.worst / goal)), 1, 6)
            size *= 2 ** (steps / 2)
        drawn = whole_table(problem)
        return replace(drawn, distortion=gauge.of_whole_table())
